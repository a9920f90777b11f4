"""Orthogonal wavelet transforms, by the filter bank of Mallat (1989)."""

import functools
import math
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfb import _inputs, _jax
from jaxfb._types import ShapeLike
from jaxfb.operators.orthogonal import AbstractOrthogonal

# The vanishing moments of each wavelet, under its name in PyWavelets.
_MOMENTS = {"haar": 1} | {f"db{moments}": moments for moments in range(1, 39)}
# Enough frequencies to find the longest filter to rounding error.
_FREQUENCIES = 1024


class Wavelet(AbstractOrthogonal):
    """The orthogonal wavelet transform along every axis, with indices that wrap around.

    `apply` gives the coefficients of a real or complex x, and `adjoint` is its inverse. They form
    one array shaped like x, with the coarsest in the first corner. In PyWavelets that array is
    `coeffs_to_array(wavedecn(x, name, "periodization", levels))[0]`.

    `GeneralizedL1(lam, Wavelet(...))` is the ℓ1 norm of the coefficients, with a closed-form prox.

    Args:
        name: `"haar"`, or one of Daubechies' `"db1"` to `"db38"`.
        shape: The shape of x. Each side is a multiple of 2 ** `levels`.
        levels: How often the coarse part is split.

    Example:
        >>> import jaxfb as fb
        >>> fb.Wavelet("haar", (2, 2), 1).apply([[1.0, 1.0], [3.0, 3.0]]).round(6).tolist()
        [[4.0, 0.0], [-2.0, 0.0]]
    """

    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    levels: int = eqx.field(static=True)

    def __init__(self, name: str, shape: ShapeLike, levels: int) -> None:
        if not isinstance(name, str) or name not in _MOMENTS:
            raise ValueError(f'`name` must be "haar" or one of "db1" to "db38", not {name!r:.60}.')
        self.name, self.shape = name, _inputs.shape(shape)
        self.levels = _inputs.count("levels", levels)
        if any(side % 2**self.levels for side in self.shape):
            raise ValueError(
                f"With {levels} `levels`, each side of `shape` must be a multiple of "
                f"{2**self.levels}, but it is {self.shape}. Pad x, or use fewer levels."
            )

    def forward(self, x: Array) -> Array:
        return _decompose(x, _MOMENTS[self.name], self.levels)

    def inverse(self, c: Array) -> Array:
        return _reconstruct(c, _MOMENTS[self.name], self.levels)


@functools.cache
def daubechies(moments: int) -> tuple[list[float], list[float]]:
    """The low-pass and high-pass filters of least phase (Daubechies, 1988).

    The first has the transfer function √2 ((1 + e⁻ⁱʷ)/2)ᴺ Q(ω), where |Q|² is a polynomial in
    sin²(ω/2). Its roots are ill-conditioned, so Q is found from the cepstrum.
    """
    omega = 2 * np.pi * np.arange(_FREQUENCIES) / _FREQUENCIES
    coefficients = [float(math.comb(moments - 1 + k, k)) for k in reversed(range(moments))]
    cepstrum = np.real(np.fft.ifft(np.log(np.polyval(coefficients, np.sin(omega / 2) ** 2))))
    cepstrum[0] /= 2
    factor = np.exp(np.fft.fft(cepstrum[: _FREQUENCIES // 2], _FREQUENCIES))
    transfer = ((1 + np.exp(-1j * omega)) / 2) ** moments * factor
    low = (2**0.5 * np.fft.ifft(transfer).real[: 2 * moments]).tolist()
    return low, [(-1) ** i * tap for i, tap in enumerate(reversed(low))]


@_jax.jit
def _decompose(x: Array, moments: int, levels: int) -> Array:
    if levels == 0:
        return x
    for axis in range(x.ndim):
        x = _split(x, axis, moments)
    return _with_coarse(x, _decompose(_coarse(x), moments, levels - 1))


@_jax.jit
def _reconstruct(c: Array, moments: int, levels: int) -> Array:
    if levels == 0:
        return c
    c = _with_coarse(c, _reconstruct(_coarse(c), moments, levels - 1))
    for axis in range(c.ndim):
        c = _merge(c, axis, moments)
    return c


def _split(x: Array, axis: int, moments: int) -> Array:
    """Every other output of each filter, one after the other along `axis`."""
    padded, length = _wrapped(x, axis, moments - 1), x.shape[axis]
    shifts = [jax.lax.slice_in_dim(padded, i, i + length - 1, 2, axis) for i in range(2 * moments)]
    return jnp.concatenate([_combined(taps, shifts) for taps in daubechies(moments)], axis)


def _merge(c: Array, axis: int, moments: int) -> Array:
    """The inverse of `_split`. Even and odd entries each meet half of the taps."""
    margin, length = moments // 2, c.shape[axis] // 2
    halves = [_wrapped(half, axis, margin) for half in jnp.split(c, 2, axis)]

    def entries(parity: int) -> Array:
        taps, shifts = [], []
        for half, all_taps in zip(halves, daubechies(moments), strict=True):
            for i in range((parity + moments - 1) % 2, 2 * moments, 2):
                start = margin + (parity + moments - 1 - i) // 2
                taps.append(all_taps[i])
                shifts.append(jax.lax.slice_in_dim(half, start, start + length, axis=axis))
        return _combined(taps, shifts)

    return jnp.stack([entries(0), entries(1)], axis + 1).reshape(c.shape)


def _wrapped(x: Array, axis: int, margin: int) -> Array:
    widths = [(margin, margin) if a == axis else (0, 0) for a in range(x.ndim)]
    # Each tap would otherwise compute all earlier stages again.
    return _jax.materialise(jnp.pad(x, widths, mode="wrap"))


def _combined(taps: list[float], shifts: list[Array]) -> Array:
    return functools.reduce(operator.add, map(operator.mul, taps, shifts))


def _coarse(c: Array) -> Array:
    return c[tuple(slice(side // 2) for side in c.shape)]


def _with_coarse(c: Array, coarse: Array) -> Array:
    return jax.lax.dynamic_update_slice(c, coarse, (0,) * c.ndim)
