"""An eager call sees a change in whatever a user's code reads, and compiles only then."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gfjax
from gfjax.flow.user_code import NO_CODE, code_key
from gfjax.runs.digests import stored_digest
from tests.compilations import compilations
from tests.toys import approx, toy

LEVELS = np.arange(1.0, 5)[:, None]
START = np.full((4, 1), 0.5)


class Mine(gfjax.Problem):
    initial_orbitals: jax.Array
    energy_of: object

    def energy_terms(self, u):
        return {"energy": self.energy_of(u)}


class Policy(gfjax.StepPolicy):
    rule: object

    def __call__(self, info):
        return self.rule(info)


def test_a_helper_under_vmap_is_traced_again():
    depth = [1.0]
    potential = jax.vmap(lambda x: depth[0] * x)
    problem = Mine(jnp.array(START), lambda u: jnp.sum(potential(LEVELS) * u**2))
    for depth[0], compiles in ((1.0, True), (5.0, True), (1.0, False)):
        with compilations() as names:
            assert gfjax.solve(problem).energy == approx(depth[0], abs=1e-10)
        assert ("jit(_advance_piece)" in names) == compiles


@pytest.mark.parametrize(
    "run",
    [
        lambda flow: gfjax.step(toy(), flow, gfjax.init(toy(), flow)).dt,
        lambda flow: gfjax.unroll(toy(), flow, 1).history.dt[1],
        lambda flow: jax.vmap(lambda t: gfjax.solve(toy(), flow, t, 1))(
            jnp.ones(1) / 1e9
        ).history.dt[0, 1],
    ],
)
def test_a_schedule_inside_a_library_object_is_seen(run):
    held = types.SimpleNamespace()
    flow = gfjax.Flow(step=Policy(lambda info: held.schedule(info.step)))
    for dt in (0.02, 0.04):
        held.schedule = optax.constant_schedule(dt)
        assert run(flow) == dt


def with_jvp(slope):
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda x, dx: (square(*x), slope * x[0] * dx[0]))
    return square


def with_vjp(slope):
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, g: (slope * x * g,))
    return square


def with_vjp_and_a_constant(slope):
    weighted = jax.custom_vjp(lambda x: LEVELS * x**2)
    weighted.defvjp(lambda x: (LEVELS * x**2, x), lambda x, g: (slope * LEVELS * x * g,))
    return weighted


def with_rule_in_rule(slope):
    cube = jax.custom_jvp(lambda x: x**3)
    cube.defjvp(lambda x, dx: (x[0] ** 3, 3 * with_jvp(slope)(x[0]) * dx[0]))
    return cube


def large(value):
    table = np.ones(5000)
    table[2500] = value  # which a printed array leaves out
    return lambda x: x * jnp.sum(jnp.asarray(table))


def on_host(value):
    return lambda x: jax.pure_callback(
        lambda x: value * x, jax.ShapeDtypeStruct(x.shape, x.dtype), x
    )


@pytest.mark.parametrize(
    "make", [with_jvp, with_vjp, with_vjp_and_a_constant, with_rule_in_rule, large, on_host]
)
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
def test_keys_are_equal_only_for_equal_rules_and_constants(make, wrap):
    def key(value):
        return code_key(Mine(jnp.array(START), lambda u: jnp.sum(wrap(make(value))(u))))

    assert key(2.0).digest and key(2.0) == key(2.0) != key(1.0)


def test_a_corrected_rule_of_an_energy_is_used():
    def gradient(slope):
        square = with_jvp(slope)
        problem = gfjax.from_energy(lambda u, _: jnp.sum(LEVELS * square(u)), START)
        return gfjax.init(problem).gradient_norm

    assert gradient(1.0) == approx(gradient(2.0) / 2, rel=1e-12)


def test_a_renamed_term_and_a_callback_that_holds_an_array():
    names = ["old"]

    class Named(Mine):
        def energy_terms(self, u):
            return {names[0]: self.energy_of(u)}

    problem = Named(jnp.array(START), lambda u: jnp.sum(LEVELS * u**2))
    for names[0] in ("old", "new"):
        assert list(gfjax.init(problem).energy_terms) == names
    key = code_key(Mine(jnp.array(START), lambda u: jnp.sum(on_host(LEVELS)(u))))
    assert key.digest and key.is_partial
    with pytest.warns(gfjax.GfjaxWarning, match="a later resume cannot tell"):
        stored_digest(key)


def test_every_part_and_a_record_count():
    choice = {}

    class Mapping(gfjax.Mapping):
        def __call__(self, field, dt):
            return field.u - dt * (field.r if choice["mapping"] else field.g)

    class Direction(gfjax.Direction):
        def __call__(self, problem, point, memory, g):
            return g * (2 if choice["direction"] else 1)

    class Picky(Policy):
        def accepts(self, info, dt, energy_change):
            return energy_change < choice["accepts"]

    def record(state):
        return state.energy if choice["record"] else state.gradient_norm

    policy = Picky(lambda info: info.slope if choice["policy"] else info.gradient_norm)
    flow, names = (
        gfjax.Flow(Mapping(), policy, Direction()),
        "mapping direction accepts record policy",
    )
    keys = set()
    for chosen in ("", "", *names.split()):
        choice.update({name: name == chosen for name in names.split()})
        keys.add(code_key(toy(), flow, record))
    assert len(keys) == 6


def test_an_energy_in_another_precision_is_traced_as_it_is_now():
    levels = LEVELS.copy()

    def energy(u, _):
        return jnp.sum(jnp.asarray(levels, u.dtype) * u**2)

    for factor in (1, 3):
        levels = factor * LEVELS
        problem = gfjax.from_energy(energy, START).astype("float32")
        assert gfjax.init(problem).energy == approx(2.5 * factor, rel=1e-6)


def test_a_callback_does_not_compile_at_every_call():
    seen = []

    def rule(info):
        jax.debug.callback(lambda step: seen.append(int(step)), info.step)
        return 0.1

    flow = gfjax.Flow(step=Policy(rule))
    state = gfjax.step(toy(), flow, gfjax.init(toy(), flow))
    with compilations() as names:
        jax.block_until_ready(gfjax.step(toy(), flow, state))
    assert not names and seen[-1] == 1


def test_built_in_parts_are_not_traced():
    problem = gfjax.gaussian_problem("H2", "sto-3g", lambda a, b: -a * b, grid_level=0)
    assert code_key(problem, gfjax.gf_ex()) is code_key(toy(), gfjax.gf_chebyshev()) is NO_CODE


def test_a_sweep_recomputes_what_an_edit_changes(tmp_path):
    dt = [0.05]
    flows = {"mine": gfjax.Flow(step=Policy(lambda info: optax.constant_schedule(dt[0])(0)))}
    config = {"molecule": "H2", "problem": {"basis": "3-21g", "xc": "hf"}}
    sweep = functools.partial(gfjax.sweep, config, tmp_path, flows=flows, resume=True)
    first = sweep(resume=False).rows[0]
    assert sweep().rows[0] == first
    dt[0] = 0.2
    with pytest.warns(gfjax.GfjaxWarning, match="are recomputed"):
        assert sweep().rows[0]["steps"] < first["steps"] / 2


def test_a_training_refuses_to_go_on_with_edited_code(tmp_path, monkeypatch):
    def train(stiffness=1, target=0.06, late_rate=0.01, resume=True):
        problem = gfjax.from_energy(lambda u, a: stiffness * jnp.sum(a * u**2), START, LEVELS)
        rate = optax.piecewise_constant_schedule(0.05, {10: late_rate})
        settings = {"updates": 2, "batch": 1, "horizon": 2, "optimiser": optax.sgd(rate)}
        flow = gfjax.Flow(step=gfjax.Fixed(0.05))
        return gfjax.train(
            flow,
            [problem],
            loss=lambda x: (x.dt - target) ** 2,
            output=tmp_path,
            resume=resume,
            **settings,
        ).flow.step.dt

    first = train(resume=False)
    for edit in ({"stiffness": 8}, {"target": 0.1}, {"late_rate": 0.5}):
        with pytest.raises(gfjax.InputError, match="other code"):
            train(**edit)
    assert train() == first
    monkeypatch.setattr(jax, "__version__", "0.0")
    with pytest.warns(gfjax.GfjaxWarning, match="cannot be compared"):
        train(target=0.1)
