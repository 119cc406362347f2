"""Water in float32 less water in float64, each solved at its default tolerance."""

from side_by_side import save

import gfjax


def compare(problem):
    single, double = gfjax.solve(problem.astype("float32")), gfjax.solve(problem)
    assert single.converged and double.converged
    error = float(single.energy) - float(double.energy)
    return {"error": error, "orthogonality": float(single.orthogonality)}


if __name__ == "__main__":
    rows = {
        "gaussian": compare(gfjax.gaussian_problem("water")),
        "plane_wave": compare(gfjax.plane_wave_problem("water", ecut=5, xc="lda", vacuum=3)),
    }
    print(rows)
    save("float32_error", **rows)
