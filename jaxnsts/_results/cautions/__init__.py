"""Cheap checks, in NumPy, of what the procedures assume of the data."""
