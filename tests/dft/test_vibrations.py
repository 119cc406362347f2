"""Frequencies and intensities, against PySCF's analytic Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.hessian import thermo
from scipy.spatial.transform import Rotation

import gfjax
from gfjax.dft.vibrations import _internal_motions

WATER = "O 0 0 0.1272; H 0 0.7581 -0.5086; H 0 -0.7581 -0.5086"  # relaxed in HF/STO-3G


def test_water():
    mf = scf.RHF(gto.M(atom=WATER, verbose=0))
    found = gfjax.vibrations(gfjax.from_pyscf(mf))
    hessian = mf.run(conv_tol=1e-12).Hessian().kernel()
    np.testing.assert_allclose(found.hessian, hessian.transpose(0, 2, 1, 3), atol=1e-4)
    expected = thermo.harmonic_analysis(mf.mol, hessian)
    np.testing.assert_allclose(found.frequencies, expected["freq_wavenumber"], atol=0.3)
    np.testing.assert_allclose(np.abs(found.modes), np.abs(expected["norm_mode"]), atol=1e-4)

    def debye(shift):  # the shift in ångström
        moved = mf.mol.set_geom_(mf.mol.atom_coords("angstrom") + shift, inplace=False)
        return scf.RHF(moved).run(conv_tol=1e-13).dip_moment(verbose=0)

    slopes = np.array([debye(1e-3 * m) - debye(-1e-3 * m) for m in expected["norm_mode"]]) / 2e-3
    # 1 (D/Å)²/amu is 42.256 km/mol.
    np.testing.assert_allclose(found.intensities, 42.256 * np.sum(slopes**2, axis=1), rtol=1e-3)


def test_a_line_has_one_more_mode_and_isotopes_shift_it():
    mol = gto.M(atom="H 0 0 0; H 0.3 0.4 0.5072; ghost-H 0 0 9", verbose=0)
    problem = gfjax.gaussian_problem(mol, xc="hf")
    light, heavy = (gfjax.vibrations(problem, masses=[m, m, 1]) for m in (1, 2))
    assert light.frequencies.shape == (1,) and not light.modes[:, 2].any()
    assert light.frequencies / heavy.frequencies == pytest.approx(2**0.5)
    assert light.intensities < 1e-6


def test_doubtful_results_are_flagged():
    problem = gfjax.gaussian_problem("H2", "6-31g", "hf").with_positions([[0, 0, 0], [0, 0, 4]])
    with pytest.warns(gfjax.GfjaxWarning, match="not relaxed"):
        found = gfjax.vibrations(problem, project=False)
    assert len(found.frequencies) == 6 and found.frequencies[0] < -500
    with pytest.warns(gfjax.ConvergenceWarning):
        assert np.isnan(gfjax.vibrations(problem, tol=0.0).frequencies).all()
    with pytest.raises(gfjax.InputError, match="masses"):
        gfjax.vibrations(problem, masses=[1])


def test_a_slightly_bent_line_keeps_both_bends():
    def beryllium_hydride(offset):  # relaxed in HF/STO-3G if the offset is zero
        return scf.RHF(gto.M(atom=f"H 0 0 -1.2906; Be {offset} 0 0; H 0 0 1.2906", verbose=0))

    found = gfjax.vibrations(gfjax.from_pyscf(beryllium_hydride(0.015)))
    line = beryllium_hydride(0).run(conv_tol=1e-12)
    expected = thermo.harmonic_analysis(line.mol, line.Hessian().kernel())["freq_wavenumber"]
    np.testing.assert_allclose(found.frequencies, expected, atol=2)


def springs(positions, least_cosine, stiffness):
    """Two bonds of 2 bohr. The angle rests at `least_cosine`, or on the line if that is -1."""
    first, centre, last = positions.reshape(3, 3)
    lengths = jnp.linalg.norm(jnp.array([first - centre, last - centre]), axis=1)
    excess = (first - centre) @ (last - centre) / lengths.prod() - least_cosine
    squared_sine = jnp.where(least_cosine == -1, 1, 1 - least_cosine**2)
    bend = jnp.where(least_cosine == -1, excess, excess**2 / (2 * squared_sine))
    return 0.25 * jnp.sum((lengths - 2) ** 2) + stiffness * bend


derivatives = jax.jit(lambda *args: (jax.grad(springs)(*args), jax.hessian(springs)(*args)))


def curvatures(bend, rest, masses=(1, 14, 12), stiffness=0.05):
    """Of the modes of `springs`. `bend` and `rest` are degrees off the line."""
    arm = Rotation.from_euler("x", bend, degrees=True).apply([0, 0, 2])
    positions = Rotation.from_rotvec([1, 2, 3]).apply([[0, 0, -2], [0, 0, 0], arm]) + 5
    slope, hessian = derivatives(positions.ravel(), -np.cos(np.radians(rest)), stiffness)
    weights = np.sqrt(np.repeat(masses, 3))
    hessian = np.asarray(hessian) / np.outer(weights, weights)
    basis = _internal_motions(positions, weights, np.asarray(slope) / weights, hessian)
    return np.linalg.eigvalsh(basis.T @ hessian @ basis)


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
@pytest.mark.parametrize("masses", [(1, 14, 12), (127, 1, 127), (1, 200, 1), (80, 200, 80)])
@pytest.mark.parametrize("stiffness", [0.05, 0.002, -0.05])  # the last is a saddle
def test_the_potential_tells_a_line_from_a_bent_molecule(masses, stiffness):
    # Wilson's G matrix element for the bend of a line.
    expected = stiffness * np.dot([1, 4, 1], 1 / np.array(masses)) / 4
    for bend in (0, 0.01, 0.25, 1, 3, 8):
        found = curvatures(bend, 0, masses, stiffness)
        assert len(found) == 4
        if bend <= 1:
            assert np.sum(np.abs(found / expected - 1) < 0.05) >= 2
    for bend, rest in [(3, 3), (3.3, 3), (10, 10), (9, 10), (75, 75)]:
        assert len(curvatures(bend, rest, masses, stiffness)) == 3


def test_between_a_line_and_a_bent_minimum_it_warns():
    with pytest.warns(gfjax.GfjaxWarning, match="to tell whether it is linear"):
        curvatures(4, 6)


@pytest.mark.parametrize(("masses", "modes"), [([4], 0), ([1, 127], 1), ([1, 1e9], 1)])
def test_atoms_and_pairs(masses, modes):
    positions, weights = np.outer(range(len(masses)), [1, 2, 3]), np.sqrt(np.repeat(masses, 3))
    basis = _internal_motions(positions, weights, 0 * weights, np.eye(len(weights)))
    assert basis.shape == (len(weights), modes)
