"""Means, variances and autocovariances of one series."""
