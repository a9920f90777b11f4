"""The FFT along every axis. A real array needs only half of the frequencies of its last axis."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxfb import _tree


def spectrum(x: Array) -> Complex[Array, "..."]:
    return jnp.fft.fftn(x) if _tree.is_complex(x) else jnp.fft.rfftn(x)


def from_spectrum(coefficients: Complex[Array, "..."], like: Array) -> Array:
    """The inverse of `spectrum`, for an array `like` that one."""
    if _tree.is_complex(like):
        return jnp.fft.ifftn(coefficients)
    return jnp.fft.irfftn(coefficients, like.shape, range(like.ndim))


def frequencies(like: Array) -> tuple[np.ndarray, ...]:
    """Those of `spectrum` along each axis, in cycles per entry, shaped to broadcast together."""
    last = np.fft.fftfreq if _tree.is_complex(like) else np.fft.rfftfreq
    return np.ix_(*map(np.fft.fftfreq, like.shape[:-1]), last(like.shape[-1]))
