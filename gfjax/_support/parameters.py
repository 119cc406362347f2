"""Checks for numbers that become array leaves. The values of traced ones pass unchecked."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gfjax._support.errors import InputError
from gfjax._support.trees import is_traced

Number = float | np.ndarray | Float[Array, "*batch"]


def number(
    value: Any, name: str, wanted: str = "a finite number", test: Callable[[Any], Any] = np.isfinite
) -> Float[Array, "*batch"]:
    if not is_traced(value):
        given = np.asarray(value)
        if given.dtype.kind not in "iuf" or not np.all(np.isfinite(given) & test(given)):
            raise InputError(f"{name} is {value!r}; give {wanted}.")
        return jax.device_put(given.astype(float))  # unlike jnp.asarray, this compiles nothing
    return jnp.asarray(value, float)


def positive(value: Any, name: str) -> Float[Array, "*batch"]:
    return number(value, name, "a positive, finite number", lambda x: x > 0)


def fraction(value: Any, name: str) -> Float[Array, "*batch"]:
    return number(value, name, "a number from 0 to 1", lambda x: (x >= 0) & (x <= 1))


def positions_of_shape(value: Any, shape: tuple[int, ...]) -> Any:
    """An array of NumPy's, unless it is traced."""
    try:
        new = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except ValueError:
        raise InputError(f"The positions are ragged; give shape {shape}, in bohr.") from None
    if new.shape != shape:
        raise InputError(f"The positions have shape {new.shape}; give {shape}, in bohr.")
    if new.dtype.kind not in "fiu" or not (is_traced(new) or np.isfinite(new).all()):
        raise InputError("The positions are not all finite and real; give them in bohr.")
    return new


def static(value: Any, name: str) -> Any:
    if is_traced(value):
        raise InputError(
            f"{name} is traced, but shapes the compiled program. Fix it with functools.partial, "
            "or name it in jit's static_argnames."
        )
    return value


def count(value: Any, name: str, least: int, most: float = np.inf) -> int:
    """A size, which is fixed at compile time."""
    if isinstance(static(value, name), bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} is {value!r}; give a plain whole number.")
    if not least <= int(value) <= most:
        limits = f"at least {least}" if most == np.inf else f"from {least} to {most}"
        raise InputError(f"{name} is {value}; give a whole number, {limits}.")
    return int(value)
