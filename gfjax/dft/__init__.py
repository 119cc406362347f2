"""Kohn-Sham energies: the discretisations, and the functionals and potentials that they share."""
