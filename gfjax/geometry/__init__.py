"""Geometries from files, built-in names, and ASE and PySCF objects."""

from gfjax.geometry.load import load_frames, load_molecule

__all__ = ["load_frames", "load_molecule"]
