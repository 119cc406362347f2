"""One molecule of each family of methods against PySCF, and the terms under JAX's transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, gto, scf

import gfjax
from gfjax._support.compiling import jit
from gfjax._support.trees import cast
from gfjax.dft.gaussian.method import hand_back
from gfjax.dft.gaussian.shapes import fixed_shapes
from gfjax.dft.gaussian.solvent import MODELS, build_solvent, with_solvent
from gfjax.dft.gaussian.vv10 import nonlocal_energy
from gfjax.dft.xc import Functional
from tests.toys import approx

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def mean_field(xc, atoms=WATER, charge=0, fitted=False, **settings):
    mol = gto.M(atom=atoms, basis="6-31g", charge=charge, spin=charge, verbose=0)
    mf = dft.KS(mol, xc=xc).set(conv_tol=1e-11, **settings)
    mf.grids.level, mf.nlcgrids.atom_grid = 0, (10, 26)
    return mf.density_fit() if fitted else mf


def in_water(mf, method="IEF-PCM"):
    mf = mf.PCM()
    mf.with_solvent.set(method=method, lebedev_order=11)
    return mf


FAMILIES = {
    "meta-GGA": lambda: mean_field("r2scan", charge=1),
    "long range and VV10": lambda: mean_field("wb97m-v", fitted=True, omega=0.4),
    "short range on the host, in a solvent": lambda: in_water(mean_field("hse06", charge=1)),
}


@jit
def gradient_and_product(problem, u, d):
    return jax.jvp(jax.grad(problem.energy), (u,), (d,))


@pytest.mark.parametrize("make", FAMILIES.values(), ids=FAMILIES)
def test_family_matches_pyscf_and_finite_differences(make):
    problem = gfjax.from_pyscf(make())
    solution = gfjax.solve(problem)
    assert solution.converged
    assert solution.energy == approx(make().kernel(), abs=1e-8)
    assert gfjax.to_pyscf(problem, solution).e_tot == approx(solution.energy, abs=1e-9)

    u = np.asarray(solution.orbitals)
    d = np.random.default_rng(0).normal(size=u.shape) * u.any(axis=-2, keepdims=True)
    ahead, behind = (gradient_and_product(problem, u + h * d, d)[0] for h in (1e-6, -1e-6))
    product = gradient_and_product(problem, u, d)[1]
    np.testing.assert_allclose(product, (np.asarray(ahead) - behind) / 2e-6, atol=1e-5)


def test_dispersion_is_added_and_handed_back():
    plain = scf.RHF(gto.M(atom=WATER, verbose=0))
    problem = gfjax.from_pyscf(plain.copy().set(disp="d3bj"))
    solution = gfjax.solve(problem)
    correction, _ = Functional("hf-d3bj").dispersion.evaluate(plain.mol)
    assert correction < -1e-3
    assert solution.energy == approx(plain.kernel() + correction, abs=1e-8)
    mf = gfjax.to_pyscf(problem, solution)
    assert mf.disp == "d3bj" and mf.e_tot == approx(solution.energy, abs=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_each_solvent_model_matches_pyscf(model):
    mf = in_water(scf.RHF(gto.M(atom=WATER, basis="6-31g*", cart=True, verbose=0)), model)
    c = np.random.default_rng(0).normal(size=(1, mf.mol.nao, 5)) / 4
    with fixed_shapes(model == "COSMO"):
        term = build_solvent(mf)
    assert not mf.with_solvent.surface
    expected = mf.with_solvent.kernel(2 * c[0] @ c[0].T)[0]
    assert jit(lambda term: term(jnp.asarray(c), 2.0, None))(term) == approx(expected, abs=1e-11)


def test_a_solvent_is_a_name_or_a_number():
    mf = scf.RHF(gto.M(atom="He", verbose=0))
    assert with_solvent(mf, None) is mf
    assert with_solvent(mf, "Toluene").with_solvent.eps == approx(2.3741, abs=1e-4)
    chosen = with_solvent(mf, "4.5", "iefpcm").with_solvent
    assert (chosen.eps, chosen.method) == (4.5, "IEF-PCM")
    for solvent, model, cause in [
        ("watre", None, "Did you mean 'water'"),
        ("", None, "Unknown solvent"),
        (0.5, None, "at least 1"),
        (True, None, "at least 1"),
        (float("nan"), None, "at least 1"),
        ("water", "smd", "solvent model 'smd'"),
        (None, "cosmo", "needs a solvent"),
    ]:
        with pytest.raises(gfjax.InputError, match=cause):
            with_solvent(mf, solvent, model)


def test_terms_survive_padding_float32_and_sharding():
    def make(atoms, charge):
        return gfjax.from_pyscf(in_water(mean_field("lr_hf(0.3)", atoms, charge, nlc="vv10")))

    def at_start(problem):
        return problem.energy_terms(problem.initial_orbitals)

    problems = [make("H 0 0 0; H 0 0 0.74", 0), make(WATER, 1)]
    alone = jit(at_start)(problems[0])
    assert {"long_range_exchange", "vv10", "solvent"} <= set(alone)
    stacked = jit(jax.vmap(at_start))(gfjax.stack(problems))
    narrow = jit(at_start)(cast(problems[0], np.float32))
    sharded = jit(at_start)(gfjax.shard(problems[0]))
    for name, energy in alone.items():
        assert stacked[name][0] == approx(energy, abs=1e-12)
        assert sharded[name] == approx(energy, abs=1e-12)
        assert narrow[name].dtype == np.float32 and narrow[name] == approx(energy, abs=1e-5)


def test_vv10_has_the_derivatives_of_the_dense_double_sum():
    functional, random, count = Functional("vv10"), np.random.default_rng(0), 700
    rho = 10 ** random.uniform(-10, 1, count)
    arrays = (
        3 * random.normal(size=(3, count)),
        random.uniform(0.1, 1, count),
        rho,
        rho * random.normal(size=(3, count)),
    )
    directions = tuple(x * random.normal(size=x.shape) for x in arrays)

    def dense(points, weights, rho, gradient):
        b, c, q = 5.9, 0.0093, jnp.where(rho >= 1e-8, weights * rho, 0)
        omega = jnp.sqrt(c * (jnp.sum(gradient**2, axis=0) / rho**2) ** 2 + 4 * np.pi / 3 * rho)
        kappa = b * 1.5 * np.pi * (rho / 9 / np.pi) ** (1 / 6)
        g = omega * jnp.sum((points[:, None] - points[:, :, None]) ** 2, axis=0) + kappa
        return (3 / b**2) ** 0.75 / 32 * q.sum() - 0.75 * q @ (1 / (g * g.T * (g + g.T))) @ q

    def two_derivatives(energy):
        def slope(arrays):
            value, gradient = jax.value_and_grad(lambda x: energy(*x))(arrays)
            return sum(map(jnp.vdot, gradient, directions)), (value, gradient)

        return jax.tree.leaves(jit(jax.grad(slope, has_aux=True))(arrays))

    ours = two_derivatives(lambda *x: nonlocal_energy(functional, *x))
    for found, expected in zip(ours, two_derivatives(dense), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    "functional",
    [
        lambda: Functional("0.5*b88, lyp", 0.2, long_range_exchange=0.3, omega=0.25, nlc="vv10"),
        lambda: jax.tree.map(lambda x: 0.9 * x, Functional("wb97m-d3bj")),
        lambda: Functional("wb97x-v", omega=0.2, nlc=False, disp="d4:pbe"),
    ],
)
def test_pyscf_is_handed_settings_that_mean_the_same(functional):
    functional = functional()
    mf = mean_field(functional.pyscf_name or "pbe0")
    hand_back(mf, functional)
    omega, far, near = mf._numint.rsh_and_hybrid_coeff(mf.xc)
    assert (omega, near) == pytest.approx((functional.omega, float(functional.exact_exchange)))
    assert far - near == approx(functional.long_range_exchange, abs=1e-12)
    assert (bool(mf.do_nlc()), mf.do_disp()) == (functional.has_vv10, bool(functional.dispersion))
    u = np.random.default_rng(0).uniform(0.1, 0.2, (5, 4)) + np.array([0, 0, 0, 0, 1])[:, None]
    expected = mf._numint.eval_xc_eff(mf.xc, u[: 4 + functional.needs_tau], 0, spin=0)[0] * u[0]
    ours = functional.energy_density(u[None, 0], u[None, 1:4], u[None, 4])
    np.testing.assert_allclose(ours, expected, rtol=1e-12)
