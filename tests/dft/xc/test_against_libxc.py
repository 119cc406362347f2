"""Built-in functionals against libxc, and at the edges of their domain."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, gto
from pyscf.dft import libxc

from gfjax._support.trees import cast
from gfjax.dft.xc import Functional, resolve_functional
from gfjax.dft.xc.density import inverse_cube_root
from gfjax.dft.xc.parts import PARTS

POINTS = 600


def energy_density(functional, u):
    """u has PySCF's layout: (spin, density and gradient and tau, points)."""
    return functional.energy_density(u[:, 0], u[:, 1:4], u[:, -1])


def components(name):
    return {"LDA": 1, "GGA": 4, "MGGA": 5}[libxc.xc_type(name)]


def libxc_derivatives(name, u, order, omega=None):
    size = components(name)
    spins, _, points = u.shape
    rho = u[:, :size] if spins == 2 else u[0, :size]
    values = dft.numint.NumInt().eval_xc_eff(name, rho, deriv=order, omega=omega, spin=spins - 1)
    shaped = [values[k].reshape((spins, size) * k + (points,)) for k in range(1, order + 1)]
    return values[0] * u[:, 0].sum(0), *shaped


def sample(spins):
    rng = np.random.default_rng(spins)
    rho = 10 ** rng.uniform(-7, 4, POINTS) * 10 ** rng.uniform(-2, 0, (spins, POINTS))
    x = rng.normal(size=(spins, 3, POINTS)) * 10 ** rng.uniform(-3, 1.5, POINTS)
    t = (x * x).sum(1) / 8 + 10 ** rng.uniform(-2, 2, (spins, POINTS))
    return np.concatenate([np.ones_like(x[:, :1]), x, t[:, None]], axis=1) * units(rho)


def units(rho):
    return rho[:, None] ** np.array([1, 4 / 3, 4 / 3, 4 / 3, 5 / 3])[:, None]


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", PARTS)
def test_part_matches_libxc_to_the_second_derivative(name, spins):
    check_to_the_second_derivative(resolve_functional(name), name, spins)


@pytest.mark.parametrize(
    "name, omega, spins",
    [
        ("cam-b3lyp", 0.2, 2),
        ("tpssh", None, 1),
        ("revscan", None, 1),
        ("revscan", None, 2),
        ("0.5*olyp + 0.5*b88 + 0.1*lda_c_hl", None, 2),
        ("lc_blyp", 0.5, 1),
    ],
)
def test_sums_ranges_and_host_parts_match_libxc(name, omega, spins):
    check_to_the_second_derivative(Functional(name, omega=omega), name, spins, omega)


def check_to_the_second_derivative(functional, name, spins, omega=None):
    u, size = sample(spins), components(name)

    def total(u):
        energy = energy_density(functional, u)
        return energy.sum(), energy

    along = jax.jit(lambda u, v: jax.jvp(jax.grad(total, has_aux=True), (u,), (v,)))
    energy, first, second = libxc_derivatives(name, u, 2, omega)
    # Each variable is measured in its natural unit, and each error against Slater exchange.
    unit = units(u[:, 0])[:, :size]
    scale = u[:, 0].sum(0) ** (4 / 3)
    for spin, k in itertools.product(range(spins), range(size)):
        v = np.zeros_like(u)
        v[spin, k] = unit[spin, k]
        (our_first, our_energy), (our_second, _) = jax.tree.map(np.asarray, along(u, v))
        error = our_second[:, :size] - second[spin, k] * unit[spin, k]
        # tau - tau_W keeps few digits at large gradients, and curvature in it is large.
        assert np.abs(error * unit / scale).max() < (1e-8 if functional.needs_tau else 1e-11)
    assert np.abs((our_first[:, :size] - first) * unit / scale).max() < 1e-11
    assert np.abs((our_energy - energy) / scale).max() < 1e-11


@pytest.fixture(scope="module", params=[("H", 1), ("Li", 1), ("Ne", 0)], ids=lambda p: p[0])
def atom(request):
    symbol, spin = request.param
    mol = gto.M(atom=symbol, basis="cc-pvdz", spin=spin, verbose=0)
    grids = dft.Grids(mol).set(atom_grid=(60, 26), prune=None).build()
    basis = dft.numint.eval_ao(mol, grids.coords, deriv=1)
    mf = mol.HF().run()
    matrices = mf.make_rdm1().reshape(-1, mol.nao, mol.nao)
    u = np.stack([dft.numint.eval_rho(mol, basis, dm, xctype="GGA") for dm in matrices])
    return u, grids.weights, basis, matrices


@jax.jit
def energy_and_potential(functional, u):
    energy, pull_back = jax.vjp(functools.partial(energy_density, functional), u)
    return energy, pull_back(jnp.ones_like(energy))[0]


@pytest.mark.parametrize("name", ["pbe0", "b3lyp"])
def test_energy_and_orbital_gradient_of_an_atom_match_libxc(name, atom):
    u, weights, basis, matrices = atom
    functional = resolve_functional(name)

    def orbital_gradient(potential):
        weighted = np.asarray(potential) * weights * np.array([0.5, 1, 1, 1])[:, None]
        half = basis[0].T @ np.einsum("skp,kpi->spi", weighted, basis)
        return (half + half.mT) @ matrices

    energy, potential = energy_and_potential(functional, u)
    expected_energy, expected_potential = libxc_derivatives(name, u, 1)
    assert abs((np.asarray(energy) - expected_energy) @ weights) < 1e-11
    gradient = orbital_gradient(potential)
    assert np.abs(gradient - orbital_gradient(expected_potential)).max() < 1e-10

    rounded = u * (1 + 4e-16 * np.random.default_rng(0).normal(size=u.shape))
    noise = orbital_gradient(energy_and_potential(functional, rounded)[1]) - gradient
    assert np.abs(noise).max() < 1e-14


def edge_points():
    densities = [-1e-18, 0, 1e-300, 1e-30, 1.1e-15, 3e-15, 2e-12, 1.1e-8, 3e-8, 1e-6, 1e-3, 1, 1e6]
    gradients = [0, 1e-200, 1e-20, 1e-11, 1e-8, -1e-8, 1e-4, 1, -1, 1e4]
    channel = [(rho, g, 0, g) for rho in densities for g in gradients]
    return np.moveaxis(np.array(list(itertools.product(channel, repeat=2))), 0, -1)


def plain_gga(up, down, uu, ud, dd):
    """Singular in every usual way, with no guard of its own."""
    n = up + down
    zeta, s = (up - down) / n, jnp.sqrt(uu + 2 * ud + dd) / n ** (4 / 3)
    local = n ** (4 / 3) * ((1 + zeta) ** (4 / 3) + (1 - zeta) ** (4 / 3))
    return -local / (1 + s) - jnp.sqrt(dd) * jnp.log(down)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("xc", ["pbe + b3lyp + lda_c_pz", plain_gga], ids=["named", "custom"])
def test_three_derivatives_are_finite_at_the_edges(xc, dtype, spins):
    check_finite(xc, edge_points()[:spins].astype(dtype), order=3)


def check_finite(xc, u, order):
    functional = cast(resolve_functional(xc), u.dtype)

    def total(u):
        energy = energy_density(functional, u)
        return energy.sum(), energy

    def along_ones(function):
        return lambda u: jax.jvp(function, (u,), (jnp.ones_like(u),))

    derivatives = jax.grad(total, has_aux=True)
    for _ in range(order - 1):
        derivatives = along_ones(derivatives)
    # Stepping through a flat trace is several times quicker than compiling it.
    with jax.disable_jit():
        trace = jax.make_jaxpr(derivatives)(u)
    is_padding = (u == 0).all(axis=(0, 1))
    for result in map(np.asarray, jax.core.eval_jaxpr(trace.jaxpr, trace.consts, u)):
        assert result.dtype == u.dtype
        assert np.isfinite(result).all()
        assert (result[..., is_padding] == 0).all()


def test_float32_is_accurate_on_any_grid_shape(atom):
    u, weights, *_ = atom
    functional = cast(resolve_functional("pbe"), np.float32)
    blocks = u.reshape(len(u), 4, 2, -1).astype(np.float32)
    ours = np.asarray(jax.jit(energy_density)(functional, blocks))
    assert ours.shape == blocks.shape[2:]
    expected = libxc_derivatives("pbe", u, 1)[0] @ weights
    assert ours.ravel() @ weights == pytest.approx(expected, rel=2e-6)


def test_a_nan_density_is_not_hidden():
    for xc in ("lda", lambda up, down: up * down):
        assert np.isnan(resolve_functional(xc).energy_density(np.array([[np.nan]]), None)).all()


def test_inverse_cube_root_is_accurate_to_rounding():
    x = np.logspace(-15, 15, 10_000)
    np.testing.assert_allclose(jax.jit(inverse_cube_root)(x), 1 / np.cbrt(x), rtol=1e-15)


def edge_points_with_tau():
    """Every edge of the density, with tau at zero, at and near tau_W, and far above it."""
    u = edge_points()
    rho, sigma = u[:, 0], (u[:, 1:] ** 2).sum(axis=1)
    weizsaecker = np.minimum(sigma / (8 * np.maximum(rho, 1e-30)), 1e8)
    choice = np.random.default_rng(0).integers(6, size=rho.shape)
    tau = np.choose(choice, [0, weizsaecker, weizsaecker * (1 + 1e-12), 1e-20, 1, 1e6])
    tau[:, (u == 0).all(axis=(0, 1))] = 0
    return np.concatenate([u, tau[:, None]], axis=1)


def plain_meta_gga(up, down, uu, ud, dd, tau_up, tau_down):
    """Singular where tau or tau - tau_W vanishes."""
    return -(up ** (4 / 3)) * uu / (up * tau_up) - down * jnp.sqrt(tau_down - dd / (8 * down))


MODERN = "r2scan + tpss + m06-2x + wb97m-v + gga_c_p86"


@pytest.mark.parametrize("dtype, spins", [(np.float64, 1), (np.float64, 2), (np.float32, 2)])
@pytest.mark.parametrize("xc", [MODERN, plain_meta_gga], ids=["named", "custom"])
def test_meta_ggas_have_finite_hessian_products_at_the_edges(xc, dtype, spins):
    check_finite(xc, edge_points_with_tau()[:spins].astype(dtype), order=2)
