"""Plane waves at the Γ point, with norm-conserving pseudopotentials."""
