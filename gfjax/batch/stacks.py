"""`stack`: different problems, or flows, as one pytree for `jax.vmap`."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar

from gfjax._support import padding
from gfjax._support.errors import InputError
from gfjax._support.memory import require_memory
from gfjax._support.trees import is_sharded
from gfjax.flow.scheme import Flow
from gfjax.problem import Problem

Member = TypeVar("Member", bound=Problem | Flow)

# What a user would call the setting behind each field.
_SETTINGS = {
    "functional": "functional",
    "repulsion": "density fitting",
    "field": "electric field (give a zero field to one that has none)",
    "fn": "energy function",
    "snapshot": "the traced energy function (pass whatever differs as arrays in `args`)",
    "auxiliary": "auxiliary mapping",
    "step": "step policy",
}


def stack(problems: Iterable[Member]) -> Member:
    """Problems, or flows, as one whose arrays have a leading axis for `jax.vmap`.

    Molecules may differ in atoms, basis, grid, charge and spin: they are padded with zeros. They
    must share the functional, the discretisation, the use of fitting, the cell and the dtype. Flows
    must share the classes of their parts, which may be your own, and may differ in real numbers.

    Args:
        problems: The problems, or the flows.

    Returns:
        A problem or flow of the members' class. Results computed from it keep the padding.

    Example:
        >>> import gfjax, jax
        >>> problem = gfjax.gaussian_problem("H2", "3-21g", "hf")
        >>> flows = gfjax.stack(gfjax.Flow(step=gfjax.Fixed(dt)) for dt in (0.2, 0.3))
        >>> jax.vmap(gfjax.solve, in_axes=(None, 0))(problem, flows).converged.tolist()
        [True, True]
    """
    require_iterable(problems, "stack")
    members = list(problems)
    if not members:
        raise InputError("There is nothing to stack; give at least one problem or flow.")
    first = members[0]
    for index, other in enumerate(members):
        if not isinstance(other, Problem | Flow):
            raise InputError(
                f"Member {index} is a {type(other).__name__}; stack takes problems, such as those "
                "of gaussian_problem, or flows."
            )
        if isinstance(other, Problem) and other.is_stack:
            raise InputError(f"Member {index} is already a stack; give all its problems instead.")
        if isinstance(other, Problem) and is_sharded(other):
            raise InputError(f"Member {index} is sharded; stack first, then shard the stack.")
        if cause := _difference(first, other):
            remedy = "use solve_many" if isinstance(first, Problem) else "stack each kind apart"
            raise InputError(
                f"Members 0 and {index} differ in {cause}; make it agree, or {remedy}."
            )
    shapes = padding.common_shapes(members)
    needed = len(members) * padding.size_in_bytes(first, shapes)
    require_memory(needed, f"A stack of {len(members)}", "Stack fewer, or use solve_many.")
    leaves = zip(*map(padding.arrays, members), strict=True)
    stacked = [padding.padded_stack(*pair) for pair in zip(leaves, shapes, strict=True)]
    joined: Any = padding.with_arrays(first, stacked)
    return joined.as_stack_of(members) if isinstance(first, Problem) else joined


def require_iterable(members: Any, caller: str) -> None:
    if isinstance(members, str | dict) or not isinstance(members, Iterable):
        raise InputError(f"{caller} was given a {type(members).__name__}; give a list of problems.")


def _difference(a: Any, b: Any) -> str | None:
    """What keeps two problems, or two flows, from sharing a compiled program."""
    can_pad = all(isinstance(x, Problem) and x.pads_with_zeros for x in (a, b))
    if type(a) is not type(b):
        what = "discretisation" if can_pad else "kind"
        return f"{what} ({type(a).__name__} and {type(b).__name__})"
    if isinstance(a, Problem) and a.initial_orbitals.dtype != b.initial_orbitals.dtype:
        return f"dtype ({a.initial_orbitals.dtype} and {b.initial_orbitals.dtype})"
    names = [field.name for field in dataclasses.fields(a)]
    # The functional comes first because it also decides the form of the integrals and the grid.
    for name in sorted(names, key=lambda name: name != "functional"):
        x, y = getattr(a, name), getattr(b, name)
        if padding.structure(x) != padding.structure(y):
            is_redefined = type(x) is not type(y) and type(x).__name__ == type(y).__name__
            again = f" (the class {type(x).__name__} was defined twice)" * is_redefined
            return _SETTINGS.get(name, name.replace("_", " ")) + again
        if (not can_pad or name == "functional") and padding.shapes(x) != padding.shapes(y):
            return f"the array shapes of `{name}`, which cannot be padded"
    ours, theirs = (x.shared_settings() if isinstance(x, Problem) else {} for x in (a, b))
    return next((name for name in ours if ours[name] != theirs.get(name, ours[name])), None)
