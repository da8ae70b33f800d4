"""Kernels, local fits and their bandwidths."""
