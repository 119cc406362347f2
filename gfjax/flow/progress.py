"""Progress lines, on standard error."""

import sys

from jaxtyping import Array, Bool, Int

from gfjax.flow.step import Record

HEADER = f"{'step':>6} {'energy':>20} {'gradient':>10} {'dt':>10} {'‖UᵀU - I‖':>10}"


def print_step(
    step: Int[Array, ""] | int, record: Record, accepted: Bool[Array, ""] | bool = True
) -> None:
    if not accepted:
        return
    if step == 0:
        print(HEADER, file=sys.stderr)
    sizes = (record.gradient_norm, record.dt, record.orthogonality)
    columns = " ".join(f"{float(size):10.2e}" for size in sizes)
    print(f"{int(step):6d} {float(record.energy):20.12f} {columns}", file=sys.stderr, flush=True)
