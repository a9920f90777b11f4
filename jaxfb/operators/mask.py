"""Observing some entries of x."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from jaxfb import _inputs, _jax
from jaxfb._types import AnyArray, ArrayLike, Scalar
from jaxfb.operators.base import AbstractKnownNorm
from jaxfb.operators.promotion import AbstractPromotable, require_shape

_BINARY: _inputs.Requirement = ("True or False, or 1 or 0", lambda v: (v == 0) | (v == 1))


class Mask(AbstractPromotable, AbstractKnownNorm):
    """(Ax)ᵢ = xᵢ where the mask is true, and 0 elsewhere: matrix completion, or inpainting.

    x and y have the shape of the mask. The unobserved entries of y are ignored, and may be NaN.

    Args:
        mask: True, or 1, at the observed entries.

    Example:
        >>> import numpy as np, jaxfb as fb
        >>> ratings = np.array([[1.0, np.nan], [2.0, 4.0]])
        >>> seen = fb.Mask(~np.isnan(ratings))
        >>> float(fb.LeastSquares(seen, ratings)([[1.0, 9.0], [2.0, 3.0]]))
        0.5
    """

    mask: Bool[Array, "..."]

    def __init__(self, mask: ArrayLike) -> None:
        self.mask = as_mask(mask)

    @property
    def dtype(self) -> np.dtype:
        return _inputs.working_dtype()

    def domain(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.promoted(self.dtype).domain(y_shape)

    def promoted(self, data_dtype: DTypeLike) -> "Selection":
        return Selection(self.mask, _inputs.working_dtype(data_dtype))

    def squared_norm(self) -> Scalar:
        """‖A‖², which is 1 unless nothing is observed."""
        return self.promoted(self.dtype).squared_norm()


class Selection(AbstractKnownNorm):
    """A mask that has been given a dtype."""

    mask: Bool[Array, "..."]
    data_dtype: np.dtype = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.data_dtype

    def domain(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        require_shape("y", y_shape, self.mask.shape)
        return y_shape

    def apply(self, x: Array) -> Array:
        require_shape("x", x.shape, self.mask.shape)
        return jnp.where(self.mask, x, 0)

    def adjoint(self, r: Array) -> Array:
        return self.apply(r)

    def observed(self, y: AnyArray, fill: np.ndarray) -> AnyArray:
        where = np.where if _jax.is_on_host((self, y)) else jnp.where
        # Under `jit` too, a concrete y stays open to the checks that follow.
        with jax.ensure_compile_time_eval():
            return where(self.mask, y, fill)

    def squared_norm(self) -> Scalar:
        return jnp.any(self.mask).astype(jnp.finfo(self.dtype).dtype)


def as_mask(mask: ArrayLike) -> Bool[Array, "..."]:
    return _inputs.real("mask", mask, _BINARY) != 0
