"""The working memory that XLA assigns to the gradient of `unroll`, at 50 and at 500 steps."""

import jax
from side_by_side import save

import gfjax


def megabytes(problem, steps):
    gradient = jax.jit(jax.grad(lambda flow, problem: gfjax.unroll(problem, flow, steps).energy))
    return (
        gradient.lower(gfjax.gf_ex(), problem).compile().memory_analysis().temp_size_in_bytes / 1e6
    )


if __name__ == "__main__":
    problems = {
        "gaussian": gfjax.gaussian_problem("water", xc="lda,vwn"),
        "plane_wave": gfjax.plane_wave_problem("water", ecut=10, vacuum=4),
    }
    rows = {name: {n: megabytes(p, n) for n in (50, 500)} for name, p in problems.items()}
    print(rows)
    save("unroll_memory", megabytes=rows)
