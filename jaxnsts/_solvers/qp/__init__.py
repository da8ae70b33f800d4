"""Projections onto a polyhedron."""
