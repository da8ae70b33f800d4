"""Fits, intervals and tests of coefficients."""
