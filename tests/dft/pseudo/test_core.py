"""The warning for a core density that the discretisation cannot hold."""

import re

import jax
import numpy as np
import pytest
from pyscf.dft import libxc

from gfjax._support.held import HeldFile
from gfjax._support.warn import collected_warnings
from gfjax.dft.planewave.build import build_plane_wave_problem
from gfjax.dft.realspace.build import build_real_space_problem
from gfjax.geometry.molecule import Molecule
from tests.dft.pseudo.files import upf_text

SIDE = 7.0


def sharp(r):
    return 3 * np.exp(-12 * r**2)


SHARP = HeldFile("Si.upf", upf_text("Si", 2, core=True, density=sharp))
SOFT = HeldFile("Si.upf", upf_text("Si", 2, core=True))


def built(build, cell, **settings):
    atom = Molecule(("Si",), np.full((1, 3), SIDE / 2), (False,), cell=cell)
    with collected_warnings() as caught:
        return build(atom, **settings), [text for text in caught if "core density of Si" in text]


def in_plane_waves(**settings):
    return built(build_plane_wave_problem, SIDE * np.eye(3), **settings)


def error_of_the_core(problem):
    """libxc's energy with the core that the plane waves hold, less that with the Gaussian."""
    x = np.moveaxis(np.indices(problem.basis.grid), 0, -1) * SIDE / problem.basis.grid[0]
    r = np.linalg.norm(x - SIDE / 2, axis=-1)
    valence = 4 * (0.3 / np.pi) ** 1.5 * np.exp(-0.3 * r**2)
    held = jax.tree.map(np.asarray, problem)
    held = held.ions.core_density(held.basis, held.positions)
    rho = [np.maximum(valence + core, 0).ravel() for core in (held, sharp(r))]
    ours, exact = (n @ libxc.eval_xc("lda,vwn", n)[0] for n in rho)
    return abs(ours - exact) * float(problem.basis.volume_element)


def test_a_sharp_core_warns_and_the_advised_cutoff_resolves_it():
    problem, (message,) = in_plane_waves(ecut=10, pseudo=SHARP)
    assert 3e-4 < error_of_the_core(problem) < float(re.search(r"about (\S+) Ha", message)[1])
    advised = int(re.search(r"raise ecut to (\d+)", message)[1])
    problem, caught = in_plane_waves(ecut=advised, pseudo=SHARP)
    assert not caught and error_of_the_core(problem) < 1e-4
    _, (message,) = in_plane_waves(ecut=advised, fft_shape=21, pseudo=SHARP)
    assert "drop fft_shape" in message


def test_a_soft_core_does_not_warn():
    assert not in_plane_waves(ecut=5, pseudo=SOFT)[1]


@pytest.mark.parametrize("pseudo, warns", [(SHARP, 1), (SOFT, 0)], ids=["sharp", "soft"])
def test_the_grid_warns_alike(pseudo, warns):
    _, caught = built(build_real_space_problem, None, spacing=0.5, radius=3, pseudo=pseudo)
    assert ["lower spacing to 0." in message for message in caught] == [True] * warns
