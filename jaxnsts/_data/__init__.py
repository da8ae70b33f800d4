"""From a table to a checked design."""
