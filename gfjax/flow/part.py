"""What a flow and its parts have in common."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from gfjax._support.trees import is_traced


class Part(eqx.Module):
    """A pytree that prints its numbers."""

    positive_fields: ClassVar[tuple[str, ...]] = ()  # training moves their logarithms

    def __repr__(self) -> str:
        fields = (f"{f.name}={_shown(getattr(self, f.name))}" for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(fields)})"


def _shown(value: Any) -> str:
    if isinstance(value, Part):
        return repr(value)
    if not eqx.is_array(value) or is_traced(value) or value.size > 16:
        return " ".join(eqx.tree_pformat(value).split())
    style: Any = {"float_kind": lambda x: repr(float(f"{x:.6g}"))}
    return " ".join(np.array2string(np.asarray(value), separator=", ", formatter=style).split())
