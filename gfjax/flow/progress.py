"""Progress lines, on standard error."""

import sys

from jaxtyping import Array, Bool, Int

from gfjax.flow.state import History

HEADER = f"{'step':>6} {'energy':>20} {'gradient':>10} {'dt':>10} {'‖UᵀU - I‖':>10}"


def print_step(
    step: Int[Array, ""] | int, row: History, accepted: Bool[Array, ""] | bool = True
) -> None:
    if not accepted:
        return
    if step == 0:
        print(HEADER, file=sys.stderr)
    sizes = (row.gradient_norm, row.dt, row.orthogonality)
    columns = " ".join(f"{float(size):10.2e}" for size in sizes)
    print(f"{int(step):6d} {float(row.energy):20.12f} {columns}", file=sys.stderr, flush=True)
