"""The grid's operators against closed forms, with no solve."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf.dft import libxc
from scipy.special import erf, eval_legendre

import gfjax
from gfjax._support.compiling import jit
from gfjax.dft.pseudo.gth import load_pseudopotential
from gfjax.dft.pseudo.valence import polished
from gfjax.dft.realspace.build import build_real_space_problem
from gfjax.dft.realspace.centred import CentredFunctions
from gfjax.dft.realspace.spacing import default_spacing
from gfjax.geometry.molecule import Molecule
from tests.dft.pseudo.files import core_density, upf_text

terms_at = jit(lambda problem, u: problem.energy_terms(u))


def build(symbols, positions, charge=0, spin=0, **settings):
    molecule = Molecule(symbols, np.array(positions, float), (False,) * len(symbols), charge, spin)
    return build_real_space_problem(molecule, **{"spacing": 0.3, "radius": 4.5} | settings)


def gaussian_orbitals(problem, centres, a):
    """Normalised, with the density exp(-2 a r²)."""
    squares = np.sum((np.asarray(problem.points)[:, None] - centres) ** 2, axis=-1)
    return jnp.asarray((2 * a / np.pi) ** 0.75 * np.exp(-a * squares) * problem.spacing**1.5)


def radial_integral(f):
    r = np.linspace(0, 9, 9001)[1:]
    return 4 * np.pi * 1e-3 * np.sum(f(r) * r**2)


def test_the_points_are_the_lattice_within_the_radius():
    atoms = np.array([[0.1, -0.2, 0.3], [3.0, 2.0, -1.0]])
    lattice = 0.5 * np.mgrid[-14:15, -14:15, -14:15].reshape(3, -1).T
    inside = np.linalg.norm(lattice[:, None] - atoms, axis=-1).min(axis=1) <= 3
    np.testing.assert_allclose(
        build(("H", "H"), atoms, spacing=0.5, radius=3).points, lattice[inside]
    )


def test_far_apart_gaussians_have_their_free_space_energies():
    """They lie at opposite corners of the box, where any periodic image would show."""
    atoms, a = np.array([[0.05, 0.1, -0.1], [9.0, -5.0, 3.0]]), 1.0
    problem = build(("H", "H"), atoms, charge=-2, spacing=0.25)
    terms = terms_at(problem, gaussian_orbitals(problem, atoms, a))
    apart, hydrogen = np.linalg.norm(atoms[1] - atoms[0]), load_pseudopotential("gth-pade", "H")
    own = radial_integral(
        lambda r: (2 * a / np.pi) ** 1.5 * np.exp(-2 * a * r**2) * hydrogen.local(r)
    )
    assert terms["kinetic"] == pytest.approx(4 * 1.5 * a, abs=1e-6)
    assert terms["hartree"] == pytest.approx(
        8 * np.sqrt(a / np.pi) + 4 * erf(apart) / apart, abs=1e-6
    )
    assert terms["local"] == pytest.approx(4 * (own - 1 / apart), abs=1e-5)
    assert terms["nuclear_repulsion"] == pytest.approx(1 / apart)


def test_projectors_up_to_f_are_the_radial_functions_times_harmonics():
    potential = load_pseudopotential("gth-pade", "Ce")
    functions = CentredFunctions.build(0.08, ["Ce"], {"Ce": potential.projector_shells})
    a, b = 0.3 * np.random.default_rng(0).normal(size=(2, 3))
    left, right = functions.at(np.stack([a, b]), np.zeros((1, 3)))
    r, s = np.linalg.norm([a, b], axis=1)
    expected = sum(
        c.projectors(r) @ c.coupling @ c.projectors(s)
        * (2 * c.ell + 1) / (4 * np.pi) * eval_legendre(c.ell, a @ b / (r * s))
        for c in potential.channels
    )  # fmt: skip
    assert max(c.ell for c in potential.channels) == 3
    assert left @ (functions.weight * right) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("xc, spin", [("lda,vwn", 0), ("pbe", 2), ("r2scan", 0)])
@pytest.mark.filterwarnings("ignore:The functional is")
def test_the_functional_and_any_core_match_libxc_on_a_radial_grid(tmp_path, xc, spin):
    (path := tmp_path / "S.upf").write_text(upf_text("S", 2, core=xc != "r2scan"))
    atom, a = np.array([[0.07, -0.11, 0.13]]), np.array([0.7, 1.2])
    problem = build(("S",), atom, charge=2 + spin, spin=spin, xc=xc, pseudo=path)
    u = gaussian_orbitals(problem, atom, a)

    def per_volume(r):
        squares = (2 * a / np.pi) ** 1.5 * np.exp(-2 * a * r[:, None] ** 2)
        valence = [
            squares.sum(1),
            -4 * r * (squares @ a),
            0 * r,
            0 * r,
            2 * r**2 * (squares @ a**2),
        ]
        core = np.stack([core_density(r), -2 * r * core_density(r), 0 * r, 0 * r, 0 * r])
        core *= xc != "r2scan"
        rho = np.stack([valence + core / 2, (spin == 0) * np.array(valence) + core / 2])
        size = {"lda,vwn": 1, "pbe": 4, "r2scan": 5}[xc]
        return libxc.eval_xc(xc, rho[:, :size], 1, deriv=0)[0] * rho[:, 0].sum(axis=0)

    found = terms_at(problem, jnp.stack([u, 0 * u]) if spin else u)["xc"]
    assert found == pytest.approx(radial_integral(per_volume), abs=1e-4)


def test_the_functional_of_a_density_with_a_hole_does_not_feel_the_grid():
    """Like GTH oxygen's p shell, beside libxc's plain sum over the same points."""
    problem, ours, plain = build(("O",), [[0, 0, 0]], spacing=0.25, radius=3.5), [], []
    for shift in (0, 0.125):
        u = (
            8**0.5
            * gaussian_orbitals(problem, np.full((1, 3), shift), 2.0)
            * (problem.points - shift)
        )
        ours.append(terms_at(problem.with_positions(np.full((1, 3), shift)), u)["xc"])
        charges = 2 * np.sum(np.square(u), axis=1)
        plain.append(libxc.eval_xc("lda,vwn", charges / 0.25**3, deriv=0)[0] @ charges)
    assert np.ptp(ours) < np.ptp(plain) / 20


def test_without_patches_the_functional_is_the_plain_sum_even_in_a_stack():
    problems = [build(("O",), [[0.1, 0, 0]], spacing=0.5, patches=use) for use in (False, True)]
    assert [problem.describe()["patches"] for problem in problems] == [False, True]
    u = problems[0].initial_orbitals
    charges = 2 * np.sum(np.square(u), axis=1)
    plain = libxc.eval_xc("lda,vwn", charges / 0.5**3, deriv=0)[0] @ charges
    assert terms_at(problems[0], u)["xc"] == pytest.approx(plain, abs=1e-11)
    stack = gfjax.stack(problems)
    without, patched = jax.vmap(terms_at)(stack, stack.initial_orbitals)["xc"]
    assert without == pytest.approx(plain, abs=1e-11) and abs(patched - plain) > 1e-5


def exact_error(u):
    """‖UᵀU - I‖, with sums that do not round."""
    columns = list(np.asarray(u).T)
    return np.linalg.norm(
        [[math.fsum(np.append(a * b, -float(a is b))) for a in columns] for b in columns]
    )


def rounding_of_a_tree(rows, columns):
    """A bound on the error in the lengths of unit columns, if their squares are summed in a tree.

    A term loses at most eps/2 to each addition that it goes through (Higham, Accuracy and Stability
    of Numerical Algorithms, section 4.2). NumPy's and XLA's trees add at most 32 numbers at a node.
    """
    return math.sqrt(columns) * 32 * math.ceil(math.log(rows, 32)) * np.finfo(float).eps / 2


def test_a_long_start_is_orthonormal_and_measured_so():
    u = build(("Ar",), [[0.1, 0, 0]], spacing=0.14, radius=5).initial_orbitals
    assert max(exact_error(u), gfjax.manifold.orthogonality_error(u)) < rounding_of_a_tree(*u.shape)

    # Equal terms all round one way, so a matrix product's running sum is far outside the bound.
    rows = 3 * 10**6
    flat, bound = np.full((rows, 1), rows**-0.5), rounding_of_a_tree(rows, 2)
    flat = np.hstack([flat, flat * np.resize([1, -1], (rows, 1))])
    assert abs(np.cumsum(flat[:, 0] ** 2)[-1] - 1) > 100 * bound
    assert exact_error(polished(flat * (1 + 1e-9))) < bound
    assert gfjax.manifold.orthogonality_error(flat) < bound


def test_the_default_spacing_follows_the_hardest_element():
    def spacing(*symbols):
        return default_spacing({s: load_pseudopotential("gth-pade", s) for s in symbols})

    assert spacing("Si") == 0.2 > spacing("C", "O") == spacing("O") > spacing("F")
    with pytest.warns(gfjax.GfjaxWarning, match="Mg needs a spacing"):
        assert spacing("Mg", "O") == 0.12


@pytest.mark.parametrize(
    "settings, words",
    [
        *(({"spacing": bad}, "spacing is") for bad in (0, -1, np.nan, "0.2", True)),
        *(({"radius": bad}, "radius is") for bad in (0, np.inf, None)),
        ({"patches": "no"}, "True or False"),
        ({"spacing": 2}, "cannot hold an atom"),
        ({"radius": 0.5}, "cannot hold an atom"),
        *(({"spacing": tiny}, "memory") for tiny in (1e-3, 1e-300)),
        ({"radius": 1e300}, "memory"),
        ({"positions": [[0, 0, 0], [9e4] * 3]}, "memory"),
        ({"spacing": 1, "radius": 2, "charge": -40}, "points for 21 orbitals"),
        ({"xc": "b3lyp"}, "exact exchange"),
        ({"xc": "hse06"}, "range-separated"),
        ({"spin": 1}, "does not fit spin"),
    ],
)
def test_refusals_name_the_cause_in_one_line(settings, words):
    with pytest.raises(gfjax.InputError, match=words) as refusal:
        build(("H", "H"), **{"positions": [[0, 0, 0], [0, 0, 1.4]]} | settings)
    assert "\n" not in str(refusal.value)
