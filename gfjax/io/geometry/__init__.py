"""Geometries from files, built-in names, and ASE and PySCF objects."""

from gfjax.io.geometry.load import load_frames, load_molecule

__all__ = ["load_frames", "load_molecule"]
