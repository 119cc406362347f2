"""Norm-conserving pseudopotentials, and what the discretisations that use them share."""
