"""Charge, spin and moments, and where each came from."""

import numpy as np
import pytest
from ase import Atoms

from gfjax import GfjaxWarning
from gfjax.geometry import load_molecule


def pair(moments):
    return Atoms("HXH", [(0, 0, 0), (1, 0, 0), (0, 0, 2)], magmoms=moments)[::2]


def test_antiparallel_moments_are_kept_until_the_spin_overrides_them():
    molecule = load_molecule(pair([1, 0, -1]))
    assert (molecule.spin, molecule.moments) == (0, (1, -1))
    assert load_molecule(molecule, spin=0).moments == (1, -1)
    assert load_molecule(molecule, spin=2).moments is None
    assert load_molecule(pair([0, 0, 0])).moments is None
    assert load_molecule("O2").moments is load_molecule("Fe").moments is None


def test_vector_moments_must_be_collinear():
    moments = load_molecule(pair([(0, 0.6, 0.8), (0, 0, 0), (0, -0.6, -0.8)])).moments
    np.testing.assert_allclose(sorted(moments), [-1, 1])
    with pytest.warns(GfjaxWarning, match="not collinear"):
        assert load_molecule(pair([(0, 0, 3), (0, 0, 0), (0, 4, 0)])).moments is None


def test_sources_survive_a_second_load(tmp_path):
    (path := tmp_path / "a.xyz").write_text("2\ncharge=-1\nO 0 0 0\nH 0 0 1\n")
    molecule = load_molecule(path)
    expected = {"formula": "the file", "charge": "the comment line", "spin": "the default"}
    assert molecule.formula == "HO"
    assert molecule.sources == load_molecule(molecule).sources == expected
    assert load_molecule(molecule, spin=2).sources == expected | {"spin": "the option"}
