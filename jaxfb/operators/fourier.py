"""Observing some Fourier coefficients of x."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxfb import _inputs
from jaxfb._types import AnyArray, ArrayLike, Scalar
from jaxfb.operators.base import AbstractCirculantNormal, AbstractKnownNorm
from jaxfb.operators.mask import Selection, as_mask
from jaxfb.operators.promotion import AbstractPromotable, require_shape


class Fourier(AbstractPromotable, AbstractKnownNorm):
    """Ax = `mask * fftn(x, norm="ortho")`, along every axis: the operator of MRI.

    x and y have the shape of the mask, and y is complex. The unobserved entries of y are ignored,
    and may be NaN. The norm is exact.

    Args:
        mask: True, or 1, at the observed frequencies. Frequency 0 comes first, as in `fftn`: pass
            a centred mask, and its data, through `numpy.fft.ifftshift`.
        real: Whether x is real. Otherwise it is complex.

    Example:
        >>> import jaxfb as fb
        >>> fb.Fourier([1, 1, 0, 0], real=True).apply([0.0, 2.0, 0.0, 0.0]).imag.tolist()
        [0.0, -1.0, 0.0, 0.0]
    """

    mask: Bool[Array, "..."]
    real: bool = eqx.field(static=True)

    def __init__(self, mask: ArrayLike, *, real: bool = False) -> None:
        self.mask, self.real = as_mask(mask), _inputs.flag("real", real)
        if self.mask.ndim == 0:
            raise ValueError("`mask` must have the shape of x, but it is a scalar.")

    @property
    def dtype(self) -> np.dtype:
        return self.promoted(bool).dtype

    def domain(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.promoted(self.dtype).domain(y_shape)

    def promoted(self, data_dtype: DTypeLike) -> "PartialFourier":
        dtype = np.promote_types(_inputs.working_dtype(data_dtype), np.complex64)
        return PartialFourier(Selection(self.mask, dtype), self.real)

    def squared_norm(self) -> Scalar:
        """‖A‖². It is 1, or ½ for a real x if no frequency is observed with its negative."""
        return self.promoted(self.dtype).squared_norm()


class PartialFourier(AbstractKnownNorm, AbstractCirculantNormal):
    """A `Fourier` that has been given a dtype."""

    selection: Selection
    real: bool = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.selection.dtype

    @property
    def x_dtype(self) -> np.dtype:
        return np.dtype(jnp.finfo(self.dtype).dtype) if self.real else self.dtype

    def domain(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.selection.domain(y_shape)

    def apply(self, x: Array) -> Array:
        require_shape("x", x.shape, self.selection.mask.shape)
        return self.selection.apply(jnp.fft.fftn(x, norm="ortho"))

    def adjoint(self, r: Array) -> Array:
        require_shape("r", r.shape, self.selection.mask.shape)
        x = jnp.fft.ifftn(self.selection.apply(r), norm="ortho")
        return x.real if self.real else x

    def observed(self, y: AnyArray, fill: np.ndarray) -> AnyArray:
        return self.selection.observed(y, fill)

    def power_spectrum(self) -> Float[Array, "..."]:
        seen = self.selection.mask.astype(jnp.finfo(self.dtype).dtype)
        if not self.real:
            return seen
        # A real x has conjugate coefficients at opposite frequencies.
        opposite = jnp.roll(jnp.flip(seen), 1, range(seen.ndim))
        return (seen + opposite)[..., : seen.shape[-1] // 2 + 1] / 2

    def squared_norm(self) -> Scalar:
        return jnp.max(self.power_spectrum())
