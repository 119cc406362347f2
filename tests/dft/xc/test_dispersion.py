import sys

import numpy as np
import pytest
from pyscf import gto

from gfjax._support.errors import InputError
from gfjax.dft.xc import Functional

WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59; "
DIMER = WATER + "O 2.9 0 0; H 3.3 0.76 0.4; H 3.3 -0.76 0.4"
# What PySCF 2.15.1 gives for the dimer with its own package, pyscf-dispersion.
PYSCF = {
    ("b3lyp-d3bj", 0): -0.001991996327,
    ("b3lyp-d3bjatm", 0): -0.001990964607,
    ("m06-2x-d3zero", 0): -0.000039767014,
    ("cam-b3lyp-d3bj", 0): -0.000884974120,
    ("pbe-d3op", 0): -0.000568499939,
    ("wb97m-d3bj", 0): -0.002217827654,
    ("pbe0-d4", 0): -0.000820891019,
    ("pbe0-d4", 1): -0.000595282761,
    ("r2scan-d4", 0): -0.000272429676,
    ("coach", 0): 0.000000068661,
    ("cf22d", 0): -0.000078068256,
}


@pytest.mark.parametrize("name, charge", PYSCF)
def test_energy_is_pyscfs(name, charge):
    mol = gto.M(atom=DIMER, charge=charge, spin=charge)
    energy, _ = Functional(name).dispersion.evaluate(mol)
    assert energy == pytest.approx(PYSCF[name, charge], abs=1e-10)


@pytest.mark.parametrize("name", ["pbe-d3bj", "pbe-d4"])
def test_ghosts_take_no_part_and_the_gradient_is_the_energys(name):
    dispersion = Functional(name).dispersion
    mol = gto.M(atom="ghost-O 0 3 0; " + DIMER)
    energy, gradient = dispersion.evaluate(mol)
    assert energy == pytest.approx(dispersion.evaluate(gto.M(atom=DIMER))[0], abs=1e-14)
    step = 1e-4 * np.random.default_rng(0).normal(size=gradient.shape)
    ahead, behind = (
        dispersion.evaluate(mol.set_geom_(mol.atom_coords() + x, "Bohr", inplace=False))[0]
        for x in (step, -step)
    )
    assert np.vdot(gradient, step) == pytest.approx((ahead - behind) / 2, rel=1e-5)


def test_a_core_potential_leaves_the_element_as_it_is():
    dispersion, atoms = Functional("pbe-d4").dispersion, "I 0 0 0; H 0 0 1.6"
    with_core = gto.M(atom=atoms, basis="def2-svp", ecp={"I": "def2-svp"})
    assert dispersion.evaluate(with_core)[0] == pytest.approx(
        dispersion.evaluate(gto.M(atom=atoms, basis="3-21g"))[0], abs=1e-14
    )


def test_disp_overrides_the_name():
    assert Functional("b3lyp-d3bj", disp=False).dispersion is None
    assert Functional("b3lyp-d3bj", disp="d4:pbe").description.endswith(" + d4:pbe")
    assert not Functional("wb97m-d3bj").has_vv10
    with pytest.raises(InputError, match="disp='d3bj:pbe'"):
        Functional(lambda up, down: up, disp="d3bj")
    with pytest.raises(InputError, match="no parameters for 'lda_x'"):
        Functional("lda_x", disp="d4")


@pytest.mark.parametrize("name, package", [("b3lyp-d3bj", "dftd3"), ("pbe0-d4", "dftd4")])
def test_a_missing_package_gives_the_command_that_installs_it(name, package, monkeypatch):
    monkeypatch.setitem(sys.modules, f"{package}.interface", None)
    with pytest.raises(InputError, match=f"pip install {package}"):
        Functional(name)
