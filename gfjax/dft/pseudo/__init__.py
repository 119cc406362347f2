"""Pseudopotentials, for any discretisation."""
