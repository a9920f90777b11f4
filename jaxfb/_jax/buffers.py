"""Moving NumPy arrays to a device, without sharing their memory or copying them twice."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# On a CPU, JAX takes over a NumPy array in place if it starts at a multiple of this many bytes.
_ALIGNMENT = 64
# Up to this many entries, a jitted copy is quicker than `device_put`, several times over.
_MAX_SMALL = 2**14

_copy = jax.jit(jnp.copy)


def copy_to_device(value: np.ndarray) -> Array:
    """A JAX array that later changes to `value` do not reach."""
    if value.size <= _MAX_SMALL:
        return _copy(value.copy())
    if not value.flags.c_contiguous:
        # JAX has to reorder it, and does so faster than NumPy, but perhaps in the background.
        return jax.block_until_ready(jax.device_put(value))
    own = aligned_empty(value.shape, value.dtype)
    np.copyto(own, value)
    return jax.device_put(own)


def aligned_rows(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """`values[indices]` for indices in range, as an array that a program need not copy."""
    rows = aligned_empty((len(indices), *values.shape[1:]), values.dtype)
    # In its default mode, NumPy fills another array first.
    return np.take(values, indices, axis=0, out=rows, mode="clip")


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that `jax.device_put` need not copy."""
    length = math.prod(shape) * dtype.itemsize
    raw = np.empty(length + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + length].view(dtype).reshape(shape)
