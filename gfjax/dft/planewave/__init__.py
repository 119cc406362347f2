"""Plane waves at the Γ point, with GTH pseudopotentials."""
