"""Large arrays that NumPy fills and JAX then adopts without a copy."""

import math

import jax
import numpy as np
from jaxtyping import Array

ALIGNMENT = 64  # bytes; XLA's CPU backend copies anything less aligned


def zeros(*shape: int) -> np.ndarray:
    size = math.prod(shape)
    raw = np.zeros(size + ALIGNMENT // 8)
    skip = -raw.ctypes.data % ALIGNMENT // 8
    return raw[skip : skip + size].reshape(shape)


def adopt(buffer: np.ndarray) -> Array:
    """Hand a buffer to JAX. It must not be written to afterwards."""
    with jax.ensure_compile_time_eval():  # a problem may be built under jit
        return jax.device_put(buffer, may_alias=True)


def round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple
