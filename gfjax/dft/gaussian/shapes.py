"""Whether the builders of integrals and grids may let the geometry decide an array's shape."""

import contextlib
import contextvars
from collections.abc import Iterator

_FIXED = contextvars.ContextVar("fixed_shapes", default=False)


@contextlib.contextmanager
def fixed_shapes(fixed: bool = True) -> Iterator[None]:
    """Inside, nothing is screened out, so all geometries of a molecule share a compiled program."""
    token = _FIXED.set(fixed)
    try:
        yield
    finally:
        _FIXED.reset(token)


def shapes_are_fixed() -> bool:
    return _FIXED.get()
