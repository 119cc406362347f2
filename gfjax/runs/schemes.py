"""The names by which configs and commands know mappings, step policies, directions and schemes."""

import pkgutil
from typing import TYPE_CHECKING, Any

from gfjax.runs.schema import (
    FRACTION,
    NUMBER,
    PATH,
    POSITIVE,
    SWITCH,
    Choice,
    Part,
    Table,
    Value,
    number,
    one_of,
    whole,
)

if TYPE_CHECKING:
    from gfjax.flow.scheme import Flow

_ETA = number("a number between 0 and 0.5", lambda x: 0 < x < 0.5)
_WINDOW = whole(1, 10)

MAPPINGS = {
    "current": Part("types:NoneType"),  # no mapping: A is evaluated at the current iterate
    "linear": Part("gfjax:Linear", {"alpha": FRACTION, "inner_tol": POSITIVE}),
    "approximate-midpoint": Part("gfjax:ApproximateMidpoint", {"sweeps": whole(0, 1000)}),
    "extrapolated": Part("gfjax:Extrapolated", {"m": NUMBER}),
    "cayley-extrapolated": Part("gfjax:CayleyExtrapolated", {"m": NUMBER}),
    "verlet": Part("gfjax:Verlet", {"inner_tol": POSITIVE}),
    "krylov": Part("gfjax.runs.policy:shipped_mapping"),
    "learned": Part("gfjax.runs.policy:load_mapping", {"path": PATH}, required=("path",)),
    "chebyshev": Part("gfjax:Chebyshev", {"stages": whole(1, 1000), "damping": POSITIVE}),
    "adaptive-chebyshev": Part(
        "gfjax.flow.chebyshev:AdaptiveChebyshev",
        {"reach": POSITIVE, "margin": POSITIVE, "most": whole(2, 10_000)},
    ),
}
POLICIES = {
    "fixed": Part("gfjax:Fixed", {"dt": POSITIVE}, required=("dt",)),
    "zeta": Part("gfjax:Zeta", {"initial": POSITIVE, "eta": _ETA, "theta": POSITIVE}),
    "bb": Part(
        "gfjax:BarzilaiBorwein",
        {
            "initial": POSITIVE,
            "theta": POSITIVE,
            "variant": one_of(("long", "short", "alternate", "adaptive")),
            "threshold": FRACTION,
            "window": _WINDOW,
        },
    ),
    "krylov": Part("gfjax.runs.policy:shipped_mapping_step"),
    "secant": Part(
        "gfjax.flow.chebyshev:Secant",
        dict.fromkeys(("factor", "initial", "growth", "theta"), POSITIVE),
    ),
    "learned": Part("gfjax.runs.policy:load_step", {"path": PATH}),
}
DIRECTIONS = {
    "gradient": Part("gfjax:Gradient"),
    "preconditioned": Part("gfjax:Preconditioned"),
    "lbfgs": Part("gfjax:LBFGS", {"memory": whole(1, 1000), "radius": POSITIVE}),
    "learned": Part("gfjax.runs.policy:load_direction", {"path": PATH}, required=("path",)),
}
_BACKTRACKING = Value(
    "true, false or a table of eta and window", SWITCH.test, {"eta": _ETA, "window": _WINDOW}
)
FLOW_TABLES = {
    "mapping": Choice(MAPPINGS),
    "step": Choice(POLICIES, shared={"backtracking": _BACKTRACKING}),
    "direction": Choice(DIRECTIONS),
}

# A scheme is a name for those tables. The step policy of a table-less flow is `Flow`'s default.
_BACKTRACKED_BB = {"name": "bb", "backtracking": {"window": 10}}
DEFAULT_SCHEME = "lbfgs"
SCHEMES: dict[str, Table] = {
    "lbfgs": {"direction": {"name": "lbfgs"}},
    "preconditioned": {
        "direction": {"name": "preconditioned"},
        "step": _BACKTRACKED_BB | {"initial": 1.0},
    },
    "bb": {"step": _BACKTRACKED_BB},
    "learned": {"step": {"name": "learned"}},
    "gf-ex": {"mapping": {"name": "extrapolated", "m": 0.5}},
    "gf-cayley": {"mapping": {"name": "cayley-extrapolated", "m": 0.25}},
    "gf-cn": {"mapping": {"name": "current"}},
    "gf-midpoint": {"mapping": {"name": "linear", "alpha": 0.5}},
    "gf-approximate-midpoint": {"mapping": {"name": "approximate-midpoint", "sweeps": 1}},
    "gf-verlet": {"mapping": {"name": "verlet"}},
    "gf-krylov": {"mapping": {"name": "krylov"}, "step": {"name": "krylov"}},
    "gf-chebyshev": {
        "mapping": {"name": "adaptive-chebyshev"},
        "step": {"name": "secant", "backtracking": True},
    },
}
SCHEME = Value(
    f"one of {', '.join(SCHEMES)}, or a policy file ending in .npz",
    lambda x: isinstance(x, str) and (x in SCHEMES or x.lower().endswith(".npz")),
    path_suffix=".npz",
)


def scheme_tables(scheme: str) -> Table:
    """The tables that a scheme's name, or the path of a learned policy, stands for."""
    if scheme in SCHEMES:
        return SCHEMES[scheme]
    from gfjax.runs.policy import direction_name, load_policy

    flow, stored = load_policy(scheme), {"name": "learned", "path": scheme}
    direction = {"name": name} if (name := direction_name(flow)) else stored
    mapping = {} if flow.auxiliary is None else {"mapping": stored}
    return mapping | {"step": stored, "direction": direction}


def make_flow(config: Table) -> "Flow":
    """The flow of a checked config: its tables, or else its scheme."""
    from gfjax.flow.policies import Backtracking
    from gfjax.flow.scheme import Flow

    has_tables = any(name in config for name in FLOW_TABLES)
    tables = config if has_tables else scheme_tables(config.get("scheme", DEFAULT_SCHEME))
    mapping, step, direction = (
        _make(choice, tables[name]) if name in tables else None
        for name, choice in FLOW_TABLES.items()
    )
    backtracking = tables.get("step", {}).get("backtracking", False)
    if step is not None and backtracking is not False:
        step = Backtracking(step, **({} if backtracking is True else backtracking))
    return Flow(mapping, step, direction)


def _make(choice: Choice, table: Table) -> Any:
    part = choice.parts[table["name"]]
    parameters = {key: value for key, value in table.items() if key in part.parameters}
    return pkgutil.resolve_name(part.maker)(**parameters)
