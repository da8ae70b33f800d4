"""Coefficients that change smoothly."""
