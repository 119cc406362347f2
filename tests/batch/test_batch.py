import functools

import ase.build
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, gto

import gfjax
from gfjax._support.compiling import jit
from gfjax.flow.loop import begin
from gfjax.flow.size_classes import size_of
from tests.toys import ours

SPINS = {"H2O": 0, "NH2": 1, "LiH": 0}  # LiH is padded in rows, columns and spin


@functools.cache
def small(name, xc="hf", **keywords):
    keywords = {"basis": "sto-3g", "grid_level": 0, "spin": SPINS.get(name, 0)} | keywords
    return gfjax.gaussian_problem(ase.build.molecule(name), xc=xc, **keywords)


def pyscf_energy(name, xc):
    atoms = ase.build.molecule(name)
    placed = list(zip(atoms.symbols, atoms.positions, strict=True))
    mol = gto.M(atom=placed, basis="sto-3g", spin=SPINS.get(name, 0), verbose=0)
    mf = (mol.HF() if xc == "hf" else dft.KS(mol, xc=xc)).density_fit()
    if xc != "hf":
        mf.grids.level = 0
    return mf.set(conv_tol=1e-12).kernel()


def in_box(name, side=6.0, **keywords):
    atoms = ase.build.molecule(name, cell=[side * ase.units.Bohr] * 3)
    atoms.center()
    return gfjax.plane_wave_problem(atoms, ecut=4.0, xc="lda", **keywords)


def quadratic(u, matrix):
    return jnp.trace(u.T @ matrix @ u)


def eigenproblem(seed, size=6):
    matrix = np.random.default_rng(seed).normal(size=(size, size))
    return gfjax.from_energy(quadratic, np.eye(size, 2), matrix + matrix.T)


@pytest.fixture(scope="module")
def molecules():
    return [small(name) for name in SPINS]


@pytest.fixture(scope="module")
def references():
    return np.array([pyscf_energy(name, "hf") for name in SPINS])


def assert_padding_is_zero(orbitals, problems):
    for u, problem in zip(np.array(orbitals), problems, strict=True):
        own = np.asarray(problem.initial_orbitals).reshape(-1, *problem.initial_orbitals.shape[-2:])
        corner = u[tuple(map(slice, own.shape))]
        corner *= ~own.any(axis=1, keepdims=True)
        assert not u.any()


def flow_of(mapping, x):
    step = gfjax.Zeta(initial=x + 0.2, eta=x / 1000, theta=x + 0.1)
    return gfjax.Flow(mapping(x), step, gfjax.Preconditioned())  # for runs of few steps


def solve(problem, flow):
    return gfjax.solve(problem, flow, max_steps=200)


def assert_same_run(batched, alone):
    assert abs(batched.energy - alone.energy) < 1e-9
    for name in ("energy", "dt", "gradient_norm"):
        paths = (np.asarray(getattr(s.history, name))[:6] for s in (batched, alone))
        np.testing.assert_allclose(*paths, rtol=1e-6)


MAPPINGS = {
    "linear": gfjax.Linear,
    "midpoint": lambda _: gfjax.ApproximateMidpoint(2),
    "cayley": gfjax.CayleyExtrapolated,
    "verlet": lambda _: gfjax.Verlet(),
}


@pytest.mark.parametrize("mapping", MAPPINGS.values(), ids=MAPPINGS)
def test_each_member_follows_its_own_flow(mapping, molecules, references):
    flows = [flow_of(mapping, x) for x in (0.3, 0.4, 0.5)]
    solutions = jit(jax.vmap(solve))(gfjax.stack(molecules), gfjax.stack(flows))
    assert solutions.converged.all()
    np.testing.assert_allclose(solutions.energy, references, rtol=0, atol=1e-9)
    assert_padding_is_zero(solutions.orbitals, molecules)
    assert_same_run(solutions.member(2, molecules[2]), solve(molecules[2], flows[2]))


def test_molecules_by_flows_in_one_program(molecules, references):
    traces = []

    @jit
    def table(problems, flows):
        traces.append(None)
        return jax.vmap(jax.vmap(solve, (0, None)), (None, 0))(problems, flows)

    for numbers in ((0.3, 0.4), (0.5, 0.35)):
        flows = [flow_of(gfjax.Extrapolated, x) for x in numbers]
        solutions = table(gfjax.stack(molecules), gfjax.stack(flows))
        assert solutions.converged.all()
        np.testing.assert_allclose(solutions.energy - references, 0, atol=1e-9)
        for row, flow in enumerate(flows):
            assert_padding_is_zero(np.asarray(solutions.orbitals)[row], molecules)
            assert_same_run(solutions.member((row, 2), molecules[2]), solve(molecules[2], flow))
    assert len(traces) == 1


def test_stable_batch_freezes_members_and_survives_a_failure(molecules, references):
    water = molecules[0]
    broken = eqx.tree_at(lambda p: p.kinetic, water, water.kinetic * np.nan)
    on_saddle = small("H2").with_initial_orbitals(np.array([[1.0], [-1.0]]) / 2**0.5)
    problems = [*molecules, broken, on_saddle]
    solutions = jax.vmap(functools.partial(gfjax.solve, max_steps=200, stable=True))(
        gfjax.stack(problems)
    )
    assert solutions.status.name == [*["converged"] * 3, "non_finite", "converged"]
    np.testing.assert_allclose(solutions.energy[:3], references, rtol=0, atol=1e-9)
    assert abs(solutions.energy[4] - pyscf_energy("H2", "hf")) < 1e-9
    assert solutions.stability.escapes.tolist() == [0, 0, 0, 0, 1]
    assert_padding_is_zero(solutions.orbitals, problems)
    assert len(set(solutions.steps[:3].tolist())) > 1
    for index, problem in enumerate(molecules):
        one = solutions.member(index, problem)
        assert one.orbitals.shape == problem.initial_orbitals.shape
        assert np.isfinite(one.history.energy).all()
        assert np.isnan(np.asarray(solutions.history.energy)[index, int(one.steps) + 1 :]).all()
        assert one.stability.lowest_eigenvalue > 0


def test_unrolled_gradient_on_a_padded_batch(molecules):
    problems = gfjax.stack(molecules)

    @jit
    @jax.value_and_grad
    def loss(dt):
        flow = gfjax.Flow(step=gfjax.Fixed(dt))
        return jax.vmap(lambda p: gfjax.unroll(p, flow, 3).energy)(problems).sum()

    (low, _), (_, slope), (high, _) = (loss(jnp.asarray(0.02 + h)) for h in (-1e-5, 0.0, 1e-5))
    assert float(slope) == pytest.approx(float(high - low) / 2e-5, rel=1e-5)


def test_plane_waves_that_share_a_cell():
    problems = [in_box("H2O"), in_box("H2"), in_box("NH2", spin=1)]
    solutions = jit(jax.vmap(gfjax.solve))(gfjax.stack(problems))
    assert solutions.converged.all()
    assert_padding_is_zero(solutions.orbitals, problems)
    for index, problem in enumerate(problems):
        one = solutions.member(index, problem)
        point = jit(type(problem).evaluate)(problem, one.orbitals)
        assert abs(point.energy - one.energy) < 1e-9
        assert np.linalg.norm(point.gradient) < 1.01e-6


def test_vmap_makes_no_copy_of_the_basis_values():
    settings = {"basis": "def2-svp", "grid_level": 1}  # many blocks, so that one is a small part
    problems = gfjax.stack([small(name, "lda", **settings) for name in ("H2O", "LiH")])
    gradient = jax.jit(jax.vmap(lambda p: p.gradient(p.initial_orbitals)))
    scratch = gradient.lower(problems).compile().memory_analysis().temp_size_in_bytes
    values = 8 * problems.quadrature.weights.size * problems.orthonormalizer.shape[1]
    assert scratch < values / 2


def test_solve_many_pads_into_one_program(monkeypatch):
    traces = []
    monkeypatch.setattr("gfjax.flow.solve.begin", lambda *a: traces.append(None) or begin(*a))
    names = ["LiH", "H2O", "H2"]
    problems = [small(name, "lda") for name in names]
    broken = eqx.tree_at(lambda p: p.kinetic, problems[0], problems[0].kinetic * np.nan)
    with pytest.warns(gfjax.ConvergenceWarning, match="Problem 3 did not") as caught:
        solutions = gfjax.solve_many([*problems, broken], max_steps=77, stable=True)
    assert len(ours(caught)) == 1 and solutions.pop().status == "non_finite"
    # Another molecule, from a generator, fits the program that is there.
    solutions += gfjax.solve_many(
        (small(name, "lda") for name in ["HF"]), max_steps=77, stable=True
    )
    assert len(traces) == 1
    for name, solution in zip([*names, "HF"], solutions, strict=True):
        shape = small(name, "lda").initial_orbitals.shape
        assert abs(solution.energy - pyscf_energy(name, "lda")) < 1e-9
        assert (solution.orbitals.shape, solution.orbital_energies.shape) == (shape, shape[1:])
        assert len(solution.history.energy) == solution.steps + 1
        assert solution.stability.lowest_eigenvalue > 0 and solution.stability.gap > 0


def test_buckets_part_kinds_and_sizes():
    problems = [small("H2O"), small("NH2"), small("C6H6"), small("LiH"), small("LiH", "lda")]
    buckets = [size_of(problem).bucket for problem in problems]
    groups = sorted([n for n, x in enumerate(buckets) if x == each] for each in set(buckets))
    assert groups == [[0, 3], [1], [2], [4]]


def test_any_energy_function():
    problems = [eigenproblem(seed) for seed in range(2)]
    exact = [np.linalg.eigvalsh(problem.args)[:2].sum() for problem in problems]
    np.testing.assert_allclose([s.energy for s in gfjax.solve_many(problems)], exact, atol=1e-9)
    np.testing.assert_array_equal(gfjax.stack(problems).args, [p.args for p in problems])
    assert gfjax.solve_many([]) == []


def test_stack_of_traced_problems(molecules):
    traced, eager = jit(gfjax.stack)(molecules), gfjax.stack(molecules)
    assert eqx.tree_equal(traced, eager)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        (lambda: [], "nothing to stack"),
        (lambda: small("H2"), "give a list"),
        (lambda: ["H2"], "Member 0 is a str"),
        (lambda: [gfjax.stack([small("H2")])], "already a stack"),
        (lambda: [small("H2"), small("H2", "lda")], "functional"),
        (lambda: [small("H2"), small("H2", density_fit=False)], "density fitting"),
        (lambda: [small("H2"), small("H2").astype(jnp.float32)], "dtype"),
        (lambda: [small("H2"), small("H2").with_field([0, 0, 0.1])], "electric field"),
        (lambda: [small("H2"), in_box("H2")], "discretisation"),
        (lambda: [in_box("H2"), in_box("H2", side=6.5)], "cell"),
        (lambda: [eigenproblem(0), eigenproblem(0, size=5)], "cannot be padded"),
        (lambda: [gfjax.gf_ex(), gfjax.Flow(gfjax.Verlet())], "auxiliary mapping"),
    ],
)
def test_stack_refuses(members, cause):
    given = members()
    with pytest.raises(gfjax.InputError, match=cause):
        gfjax.stack(given)


def test_other_refusals(molecules, monkeypatch):
    problems = gfjax.stack(molecules)
    for ask in (problems.describe, lambda: problems.molecule):
        with pytest.raises(gfjax.InputError, match="A stack has no one molecule"):
            ask()
    with pytest.raises(gfjax.InputError, match="Problem 1: The problem is a str"):
        gfjax.solve_many([molecules[0], "H2O"])
    with pytest.raises(gfjax.InputError, match="cannot be traced"):
        jax.jit(lambda: gfjax.solve_many(molecules))()
    monkeypatch.setenv("GFJAX_MAX_MEMORY_GB", "1e-5")
    with pytest.raises(gfjax.InputError, match="A stack of 3 needs about"):
        gfjax.stack(molecules)


def test_members_that_take_turns_can_be_differentiated(molecules):
    problems = gfjax.stack([problem.with_field(np.zeros(3)) for problem in molecules])

    def total(fields):
        solutions = jax.vmap(lambda p, f: gfjax.solve(p.with_field(f)))(problems, fields)
        return solutions.energy.sum(), solutions.orbitals

    slopes, orbitals = jax.jit(jax.grad(total, has_aux=True))(np.zeros((len(molecules), 3)))
    dipoles = jax.jit(jax.vmap(type(problems).dipole))(problems, orbitals)
    np.testing.assert_allclose(-slopes, dipoles, atol=1e-5)
