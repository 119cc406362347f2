"""Gaussian bases: PySCF builds the arrays, JAX does the rest."""
