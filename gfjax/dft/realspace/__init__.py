"""Isolated molecules on a uniform grid, with finite differences and pseudopotentials."""
