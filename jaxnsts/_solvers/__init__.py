"""Losses and exact fits."""
