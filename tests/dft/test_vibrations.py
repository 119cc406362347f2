"""Frequencies and intensities, against PySCF's analytic Hessian."""

import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.hessian import thermo

import gfjax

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
