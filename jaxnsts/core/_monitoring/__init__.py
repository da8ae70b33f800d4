"""Monitoring: evidence of a change, gathered a row at a time in a state of fixed size."""
