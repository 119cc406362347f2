"""PySCF in and out, the ASE calculator, Molden and cube files."""
