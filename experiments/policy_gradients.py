"""Can derivatives through the solver train a step policy past Barzilai-Borwein?

    python experiments/policy_gradients.py

The policy is the shipped network's form with its choice made soft, so that it has a derivative. All
runs are on the quadratic models of configs/train-mapping.toml, which is trained first if runs/
lacks it. No held-out molecule is used.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from learned_policy import TOL, TUNED_BARZILAI_BORWEIN, members_of, trained
from side_by_side import RESULTS, save

import gfjax
from gfjax.flow.features import observe
from gfjax.learn.updates import Examples, validate
from gfjax.plot.convergence import new_figure, save_figure

HORIZONS, RUNS = (2, 4, 8, 16, 32), 512
TRAINED_HORIZONS, UPDATES = (8, 24), 4000
NOISE = 0.3  # on the network's outputs, for the smoothed gradient


class SoftPolicy(gfjax.NetworkPolicy):
    """The mean of the candidates' logarithms, weighted by the softmax of their scores."""

    def observed(self, info):
        return observe(info)

    def propose(self, info):
        features, candidates = self.observed(info)
        scores, stretch = self.judge(features, candidates)
        return self.proposal(info, jax.nn.softmax(2 * scores) @ candidates + stretch)


class OpenLoopPolicy(SoftPolicy):
    """The same steps. Its derivative ignores what a step does to the choice of later ones."""

    def observed(self, info):
        return jax.lax.stop_gradient(observe(info))


POLICIES = {"through the steps": SoftPolicy, "with the observations held": OpenLoopPolicy}


def losses(bias, policy, model):
    """Half the logarithm of the energy error at each horizon, as functions of the last bias."""
    flow = gfjax.Flow(step=eqx.tree_at(lambda p: p.layers[-1][1], policy, bias))
    energies = gfjax.unroll(model, flow, max(HORIZONS)).history.energy[np.array(HORIZONS)]
    return jnp.log(jnp.abs(energies) + 1e-30) / 2


@eqx.filter_jit
def gradients(policy, examples, smoothed):
    """One estimate of each loss's gradient from each of many runs."""
    bias = policy.layers[-1][1]

    def of_run(number):
        model_key, noise_key = jax.random.split(jax.random.key(number))
        model, _ = examples.pick(number % len(examples.lowest), model_key)
        if not smoothed:
            return jax.jacfwd(losses)(bias, policy, model)
        noise = jax.random.normal(noise_key, bias.shape)
        moved = bias + NOISE * jnp.stack([noise, -noise])
        above, below = jax.lax.map(lambda x: losses(x, policy, model), moved)
        return jnp.outer(above - below, noise) / (2 * NOISE)

    return jax.lax.map(of_run, jnp.arange(RUNS))


def spreads(examples):
    estimators = {name: (kind(), False) for name, kind in POLICIES.items()}
    estimators["smoothed by noise"] = (SoftPolicy(), True)
    rows = {}
    for name, (policy, smoothed) in estimators.items():
        samples = np.asarray(gradients(policy, examples, smoothed)).swapaxes(0, 1)
        rows[name] = {
            "variance": [float(np.nanvar(x, axis=0).sum()) for x in samples],
            "median_square": [float(np.nanmedian(np.sum(x**2, axis=1))) for x in samples],
            "not_finite": [int(np.sum(~np.isfinite(x).all(axis=1))) for x in samples],
        }
        print(name, rows[name], flush=True)
    return rows


def costs(models):
    """On the validation models, which also choose each training's best update."""
    training, validation = members_of(models)
    examples = Examples(models[1], jnp.zeros(len(validation)))
    flows = {
        "Barzilai-Borwein": TUNED_BARZILAI_BORWEIN,
        "the shipped network": gfjax.load_policy(),
        "soft, untrained": gfjax.Flow(step=SoftPolicy()),
    }
    settings = {"method": "derivative", "updates": UPDATES, "batch": 48, "validate_every": 250}
    for name, kind in POLICIES.items():
        for horizon in TRAINED_HORIZONS:
            start = gfjax.Flow(step=kind())
            result = gfjax.train(start, training, validation, horizon=horizon, **settings)
            flows[f"soft, {name}, horizon {horizon}"] = result.flow
            print(name, horizon, result.curve["validation_cost"], flush=True)
    scores = {name: validate(flow, examples, TOL) for name, flow in flows.items()}
    return {name: {"cost": float(c), "failures": int(f)} for name, (c, f) in scores.items()}


def draw(rows):
    figure = new_figure(5, 3)
    panel = figure.subplots()
    for name, row in rows.items():
        panel.loglog(HORIZONS, row["variance"], marker="o", label=name)
    panel.set_xticks(HORIZONS, list(map(str, HORIZONS)))
    panel.tick_params(which="minor", bottom=False, labelbottom=False)
    panel.set(xlabel="steps unrolled", ylabel="variance of one run's gradient")
    panel.grid(alpha=0.25)
    panel.legend(frameon=False)
    save_figure(figure, RESULTS / "policy_gradients.png")


def main():
    _, _, models = trained("mapping")
    rows = spreads(Examples(models[0], jnp.zeros(len(models[0].errors))))
    draw(rows)
    save("policy_gradients", horizons=HORIZONS, spreads=rows)
    save("policy_gradients", validation=(scores := costs(models)))
    print(scores)


if __name__ == "__main__":
    main()
