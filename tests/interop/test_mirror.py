"""from_pyscf gives the energy that the object itself gives, or refuses it by name."""

import numpy as np
import pytest
from pyscf import df, dft, gto, qmmm, scf, sgx
from pyscf.dft import rkspu
from pyscf.pbc import gto as pbc

import gfjax
from gfjax._support.compiling import jit

WATER = "O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.76 -0.47"
energy_and_density = jit(
    lambda p: (p.energy(p.initial_orbitals), p.density_matrix(p.initial_orbitals))
)


def water(**settings):
    return gto.M(**{"atom": WATER, "basis": "sto-3g", "verbose": 0} | settings)


def lda(kind=dft.RKS, **grid):
    mf = kind(water(), xc="lda")
    mf.grids.set(**{"level": 0} | grid)
    return mf


def with_hand_made_grid():
    mf, rng = lda(), np.random.default_rng(0)
    mf.grids.coords, mf.grids.weights = rng.normal(size=(504, 3)), rng.uniform(0, 0.02, 504)
    return mf


def with_fitting_switched_off():
    return scf.RHF(water()).density_fit().set(with_df=None)


class Shifted(scf.hf.RHF):
    def get_hcore(self, mol=None):
        return super().get_hcore(mol) + 1


class OpenShifted(scf.rohf.ROHF):
    def get_hcore(self, mol=None):
        return super().get_hcore(mol) + 1


def with_a_potential_for_each_spin():
    mf = scf.UHF(water(charge=1, spin=1))
    core, z = mf.get_hcore(), mf.mol.intor("int1e_r")[2]
    return mf.set(get_hcore=lambda *_: np.array([core + 0.1 * z, core - 0.2 * z]))


MIRRORED = {
    "rohf": lambda: scf.RHF(water(spin=2)),
    "roks with symmetry": lambda: dft.RKS(water(spin=2, symmetry=True), xc="hf").density_fit(),
    "rohf with nelec, x2c and newton": lambda: scf.ROHF(water()).x2c().newton().set(nelec=(6, 4)),
    "rohf subclass": lambda: OpenShifted(water(spin=2)),
    "no smearing": lambda: scf.addons.smearing(scf.RHF(water()), sigma=0),
    "x2c": lambda: lda().x2c().density_fit("weigend"),
    "point charges": lambda: qmmm.mm_charge(scf.RHF(water()), [[0, 0, 3]], [1.0], radii=[0.5]),
    "x2c, charges and newton": lambda: qmmm.mm_charge(lda().x2c(), [[0, 1, 3]], [-1]).newton(),
    "subclass with its own hcore": lambda: Shifted(water()),
    "own energy_nuc": lambda: scf.RHF(water()).set(energy_nuc=lambda: 1.0),
    "hcore for each spin": with_a_potential_for_each_spin,
    "nelec after newton": lambda: scf.UHF(water()).newton().set(nelec=(6, 4)),
    "atom_grid": lambda: lda(atom_grid={"O": (14, 26), "H": (8, 14)}, prune=None),
    "hand-made grid": with_hand_made_grid,
    "thinned grid": lambda: lda(dft.UKS).set(small_rho_cutoff=0.1, init_guess_breaksym=False),
    "auxbasis": lambda: scf.RHF(water()).density_fit("weigend"),
    "already run": lambda: scf.RHF(water()).density_fit("weigend").run(),
    "only_dfj": lambda: lda().density_fit("weigend", only_dfj=True),
    "fitting off": with_fitting_switched_off,
    "nelec": lambda: scf.UHF(water()).set(nelec=(4, 5)),
    "newton": lambda: scf.RHF(water()).newton().run(),
    "fitted newton step": lambda: scf.RHF(water()).newton().density_fit(),
    "symmetry": lambda: scf.RHF(water(symmetry=True)).run(),
    "scanner": lambda: scf.RHF(water()).as_scanner(),
    "finite nuclei": lambda: scf.RHF(water(nucmod="G")),
    "gth and ghost": lambda: scf.RHF(
        water(atom=WATER + "; X-H 0 0 2", basis="gth-szv", pseudo="gth-pade")
    ),
    "bond functions": lambda: scf.RHF(
        water(atom=WATER + "; X 0 0 2", basis={"O": "sto-3g", "H": "sto-3g", "X": [[0, [1.0, 1]]]})
    ),
}


def state(mf):
    parts = [mf, mf.mol, *(getattr(mf, name, None) for name in ("grids", "with_df", "_numint"))]
    return [{key: id(value) for key, value in vars(part).items()} for part in parts if part]


@pytest.mark.parametrize("name", MIRRORED)
def test_the_energy_is_the_objects_own(name):
    mf = MIRRORED[name]()
    mf.mol.enuc  # noqa: B018  (PySCF fills this cache on any look)
    before = state(mf)
    problem = gfjax.from_pyscf(mf)
    assert state(mf) == before
    energy, density = map(np.asarray, energy_and_density(problem))
    model = getattr(mf, "_scf", mf)
    if hasattr(model, "grids"):
        model.initialize_grids(dm=model.get_init_guess())  # as its own run would begin
    assert energy == pytest.approx(model.energy_tot(density), abs=1e-9)
    electrons = np.einsum("...ij,ji->...", density, mf.get_ovlp())
    np.testing.assert_allclose(electrons, getattr(mf, "nelec", mf.mol.nelectron))


def test_later_changes_to_the_object_do_not_reach_the_problem():
    mf = lda(atom_grid={"O": (14, 26)}).density_fit({"default": "weigend"})
    kept = gfjax.from_pyscf(mf).origin.mean_field
    mf.grids.atom_grid["O"], mf.with_df.auxbasis["H"], mf.omega = (20, 50), "sto-3g", 0.3
    mf.mol.set_geom_(2 * mf.mol.atom_coords())
    assert kept.grids.atom_grid == {"O": (14, 26)} and kept.auxbasis == {"default": "weigend"}
    assert not kept.omega and kept.chkfile != mf.chkfile
    np.testing.assert_array_equal(kept.mol.atom_coords(), water().atom_coords())


class Unscreened(scf.hf.RHF):
    def get_veff(self, *_):
        return 0


def changed(mf, part, **attributes):
    vars(getattr(mf, part)).update(attributes)
    return mf


def registered():
    dft.libxc.register_custom_functional_("mine", "pbe", ext_params={101: np.array([0.9, 0.2])})
    return lda().set(xc="mine")


REFUSED = [
    ("not a Mole", water),
    ("frozen solvent", lambda: lda().PCM(dm=np.eye(water().nao))),
    ("solvent", lambda: lda().ddCOSMO().newton()),
    ("mu0", lambda: scf.addons.smearing(lda(), sigma=0.01, mu0=0.0)),
    ("smeared or not", lambda: scf.addons.smearing(scf.ROHF(water(spin=2)), sigma=0.01)),
    ("frac_occ", lambda: scf.addons.frac_occ(lda())),
    ("float_occ", lambda: scf.addons.float_occ(scf.UHF(water()))),
    ("dispersion", lambda: lda().set(disp="d3bj:no-such")),
    ("dispersion", lambda: lda().set(xc="b3lyp-d2")),
    ("nlc", lambda: lda().set(nlc="rvv10")),
    ("ROHF", lambda: scf.hf.RHF(water(spin=2))),
    ("GHF", lambda: dft.GKS(water())),
    ("four-component", lambda: scf.DHF(water())),
    ("GHF", lambda: scf.GHF(water()).x2c1e()),
    ("X2C needs all", lambda: scf.RHF(water(basis="gth-szv", pseudo="gth-pade")).x2c()),
    ("x2c was set after newton", lambda: lda().newton().x2c()),
    ("mm_mol was set after newton", lambda: qmmm.mm_charge(lda().newton(), [[0, 0, 3]], [1.0])),
    ("SGX", lambda: sgx.sgx_fit(scf.RHF(water()))),
    ("omega = 0", lambda: lda().set(xc="camb3lyp", omega=0)),
    ("not range-separated", lambda: lda().set(omega=0.3)),
    ("range separation", lambda: scf.RHF(water().set(omega=0.3))),
    ("Laplacian", lambda: lda().set(xc="scanl")),
    ("define_xc_", lambda: lda().define_xc_("pbe")),
    ("register_custom", registered),
    ("other than libxc", lambda: changed(lda(), "_numint", libxc=np)),
    ("replaced get_ovlp", lambda: lda().set(get_ovlp=lambda *_: np.eye(7))),
    ("Unscreened, which replaces get_veff", lambda: Unscreened(water())),
    ("get_hcore gives the shape", lambda: lda().set(get_hcore=lambda *_: np.eye(6))),
    ("complex or unsymmetric", lambda: lda().set(get_hcore=lambda *_: 1j * np.eye(7))),
    ("complex or unsymmetric", lambda: lda().set(get_hcore=lambda *_: np.tri(7))),
    ("mo_coeff has the shape", lambda: lda().set(mo_coeff=np.eye(6), mo_occ=np.ones(6))),
    ("initial density", lambda: lda().set(init_guess=np.eye(6))),
    ("fractional", lambda: lda().newton().set(mo_coeff=np.eye(7), mo_occ=np.full(7, 10 / 7))),
    ("custom density fitting", lambda: changed(lda().density_fit(), "with_df", get_jk=print)),
    ("only_dfj", lambda: scf.RHF(water()).density_fit(only_dfj=True)),
    ("no fitting basis", lambda: lda().density_fit("nonsense")),
    ("irrep_nelec", lambda: scf.RHF(water(symmetry=True)).set(irrep_nelec={"A1": 4})),
    ("after newton", lambda: lda().newton().set(xc="pbe")),
    ("does not fit", lambda: scf.UHF(water().set(charge=1))),
    ("periodic", lambda: pbc.M(atom="He", a=3 * np.eye(3), verbose=0).RHF()),
    (r"DFT\+U", lambda: rkspu.RKSpU(water(), U_idx=["O 2p"], U_val=[5.0])),
]


@pytest.mark.parametrize(("name", "make"), REFUSED)
def test_what_cannot_be_mirrored_is_refused_by_name(name, make, capfd):
    mf = make()
    capfd.readouterr()
    with pytest.raises(gfjax.InputError, match=name) as error:
        gfjax.from_pyscf(mf)
    assert "\n" not in str(error.value) and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("make", [lda, lambda: scf.RHF(water())])
def test_an_auxmol_that_pyscf_ignores_is_ignored_with_a_warning(make):
    mf = make().density_fit()
    mf.with_df.auxmol = df.make_auxmol(mf.mol, "weigend")
    with pytest.warns(gfjax.GfjaxWarning, match="ignores with_df.auxmol"):
        energy, density = energy_and_density(gfjax.from_pyscf(mf))
    assert energy == pytest.approx(mf.energy_tot(np.asarray(density)), abs=1e-9)


def test_newton_keeps_the_electrons_of_its_orbitals():
    triplet = scf.UHF(water(spin=2)).run()
    mf = scf.UHF(water()).newton().set(mo_coeff=triplet.mo_coeff, mo_occ=triplet.mo_occ)
    energy, _ = energy_and_density(gfjax.from_pyscf(mf))
    assert energy == pytest.approx(mf.kernel(), abs=1e-7)


def test_the_dipole_of_x2c_changes_picture():
    mf = scf.RHF(water(atom="Cl 0 0 0; H 0 0 1.3")).x2c().run()
    problem = gfjax.from_pyscf(mf)
    dipole = problem.dipole(problem.initial_orbitals)
    np.testing.assert_allclose(dipole, mf.dip_moment(unit="au"), atol=1e-9)


def test_hamiltonians_are_told_apart():
    objects = [scf.RHF(water()), scf.RHF(water()).x2c(), Shifted(water())]
    objects += [qmmm.mm_charge(scf.RHF(water()), [[0, 0, 3]], [q]) for q in (1, 2)]
    names = [gfjax.from_pyscf(mf).describe().get("hamiltonian") for mf in objects]
    assert names[:2] == [None, "x2c"] and len(set(names)) == 5


def test_a_valence_fitting_basis_on_an_all_electron_atom_is_mirrored_with_a_warning():
    mf = scf.RHF(water(atom="I 0 0 0; H 0 0 1.6")).density_fit("def2-universal-jkfit")
    with pytest.warns(gfjax.GfjaxWarning, match="does not suit the basis of I"):
        energy, density = energy_and_density(gfjax.from_pyscf(mf))
    assert energy == pytest.approx(mf.energy_tot(np.asarray(density)), abs=1e-7)
