"""Quantile regression's linear program."""
