"""What can be checked of GPUs and TPUs on a machine that has neither."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfjax

BUILDERS = {
    "gaussian": lambda: gfjax.gaussian_problem("H2O", "sto-3g", "pbe0", grid_level=0),
    "plane_wave": lambda: gfjax.plane_wave_problem("H2O", ecut=5.0, xc="lda", vacuum=3.0),
}


@pytest.fixture(scope="module", params=BUILDERS)
def problem(request):
    return BUILDERS[request.param]()


def lowered_for_accelerators(problem, **keywords):
    leaves, structure = jax.tree.flatten(problem)

    @jax.jit
    def solve(leaves):
        return jax.tree.leaves(gfjax.solve(jax.tree.unflatten(structure, leaves), **keywords))

    exported = jax.export.export(solve, platforms=("cuda", "tpu"))(leaves)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu") and "stablehlo.while" in text
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert not [name for name in targets if re.search("callback|lapack", name)]
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    return text


def test_float64_lowers_with_no_host_callback(problem):
    assert "xf64>" in lowered_for_accelerators(problem)


def test_float32_lowers_with_full_precision_products_and_no_float64(problem):
    text = lowered_for_accelerators(problem.astype(jnp.float32), stable=True)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)
    assert not [line for line in text.splitlines() if "f64>" in line]


def test_float32_converges(problem):
    single = gfjax.solve(problem.astype(jnp.float32))
    assert single.converged and single.energy.dtype == single.orbitals.dtype == jnp.float32
    assert single.orthogonality < 1e-5
    # Float64 judges the result: its energy, and that it is a stationary point.
    u = np.linalg.qr(np.asarray(single.orbitals, np.float64))[0]
    point = jax.jit(type(problem).evaluate)(problem, u)
    assert np.linalg.norm(point.gradient) < 1.1e-3
    error = float(single.energy) - float(point.energy)
    assert abs(error) < 1e-3
    # Nearly all of it is the ions' Ewald sum, a constant in which large terms cancel.
    constant = float(single.energy_terms.get("ewald", 0)) - float(point.terms.get("ewald", 0))
    assert abs(error - constant) < 2e-6 * abs(point.energy)
