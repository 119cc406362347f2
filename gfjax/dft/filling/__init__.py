"""ROHF and smearing, as weights on the orbitals, over any discretisation."""
