"""What analysts call, a folder for each family."""
