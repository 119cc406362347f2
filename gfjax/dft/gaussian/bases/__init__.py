"""Bases, core potentials and fitting bases: finding them, and checking that they go together."""
