import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gfjax
from gfjax.learn import training
from tests.toys import toy

FLOW = gfjax.Flow(step=gfjax.Schedule([0.05, 0.05]))


def near_one_fifth(iterate):
    return jnp.log(iterate.dt / 0.2) ** 2


def train(**changes):
    settings = {"loss": near_one_fifth, "updates": 120, "horizon": 3, "batch": 2}
    settings |= {"learning_rate": 0.05, "validate_every": 60}
    return gfjax.train(FLOW, [toy(0), toy(1)], **(settings | changes))


def test_derivatives_lead_to_the_minimum_of_a_given_loss_even_if_interrupted(tmp_path, monkeypatch):
    learn, weights = training.learn, []

    def watched(*arguments, **keywords):
        if len(weights) == 3:
            weights.append(None)
            raise KeyboardInterrupt
        learner, change = learn(*arguments, **keywords)
        weights.append(learner.weights.step.log_dt)
        return learner, change

    monkeypatch.setattr(training, "learn", watched)
    whole = train()
    np.testing.assert_allclose(np.exp(weights[-1]), 0.2, rtol=0.05)
    assert whole.curve["validation_cost"][whole.best] < whole.curve["validation_cost"][0]

    with pytest.raises(KeyboardInterrupt):
        train(output=tmp_path)
    with pytest.raises(gfjax.InputError, match="--resume"):
        train(output=tmp_path)
    with pytest.raises(gfjax.InputError, match="seed: 0 there, 1 here"):
        train(output=tmp_path, resume=True, seed=1)
    resumed = train(output=tmp_path, resume=True)
    assert len(weights) == 5
    np.testing.assert_array_equal(weights[-1], weights[1])
    np.testing.assert_equal(resumed.curve, whole.curve)
    assert eqx.tree_equal(gfjax.load_policy(tmp_path / "policy.npz"), jax.device_put(whole.flow))


class Ahead(gfjax.Mapping):
    m: float
    unused: float

    def __call__(self, field, dt):
        return field.u - self.m * dt * field.r


def test_a_number_of_an_own_mapping_trains_with_any_optimiser_and_loads(tmp_path):
    """At dt = 1 a curvature of 3 is removed by 1 - z + m z² = 0, so by m = 2/9."""
    u = np.array([[1.0], [1e-3]])
    problem = gfjax.from_energy(lambda u, _: 1.5 * u[1, 0] ** 2, u / np.linalg.norm(u))
    settings = {"trainable": lambda flow: flow.auxiliary.m, "updates": 60, "horizon": 1, "batch": 1}
    settings |= {"flow": gfjax.Flow(Ahead(0.3, 7.0), gfjax.Fixed(1.0)), "output": tmp_path}
    settings |= {"problems": [problem], "optimiser": optax.adam(optax.linear_schedule(5e-3, 0, 60))}
    trained = gfjax.train(**settings).flow
    assert abs(trained.auxiliary.m - 2 / 9) < 0.02 and trained.step.dt == 1
    assert eqx.tree_equal(gfjax.load_policy(tmp_path / "policy.npz"), trained)
    assert eqx.tree_equal(gfjax.train(**settings, resume=True).flow, trained)
    with pytest.raises(gfjax.InputError, match="other optimiser"):
        gfjax.train(**(settings | {"optimiser": optax.sgd(1e-3)}), resume=True)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"trainable": []}, "nothing to train"),
        ({"trainable": "auxiliary.m"}, "no numbers 'auxiliary.m'"),
        ({"optimiser": "adam"}, "optax"),
        ({"problems": []}, "at least one"),
        ({"problems": ["water"]}, "gaussian_problem"),
        ({"method": "sampling"}, "no choices"),
        ({"loss": "speed"}, "loss is"),
        ({"loss": lambda iterate: jnp.ones(2)}, "one finite number"),
        ({"updates": 0}, "updates"),
        ({"learning_rate": -1}, "learning_rate"),
        ({"resume": True}, "add --output DIR"),
        ({"flow": gfjax.Flow(None, FLOW.step, gfjax.LBFGS()), "modes": 8}, "no quadratic model"),
    ],
)
def test_bad_input_is_refused(changes, cause):
    with pytest.raises(gfjax.InputError, match=cause):
        gfjax.train(**({"flow": FLOW, "problems": [toy()]} | changes))
