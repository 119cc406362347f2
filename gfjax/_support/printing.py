"""Pytrees that print their numbers, where Equinox would print shapes and types."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from gfjax._support.trees import is_traced


class ShowsNumbers(eqx.Module):
    """Large matrices and traced arrays still show only their shapes."""

    def __repr__(self) -> str:
        fields = (f"{f.name}={_shown(getattr(self, f.name))}" for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(fields)})"


def _shown(value: Any) -> str:
    if isinstance(value, ShowsNumbers):
        return repr(value)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_shown(x)}" for key, x in value.items()) + "}"
    if not eqx.is_array(value) or is_traced(value) or (value.ndim > 1 and value.size > 16):
        return " ".join(eqx.tree_pformat(value).split())
    style: Any = {"float_kind": lambda x: repr(float(f"{x:.6g}"))}
    text = np.array2string(np.asarray(value), separator=", ", formatter=style, threshold=16)
    return " ".join(text.split())
