"""Orthogonal transforms, which users build before they have met the data."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxfb import _inputs
from jaxfb._types import Scalar
from jaxfb.operators.base import AbstractCirculantNormal, AbstractKnownNorm
from jaxfb.operators.promotion import AbstractPromotable, require_shape


class AbstractOrthogonal(AbstractPromotable, AbstractKnownNorm):
    """A real map W with WᵀW = WWᵀ = I, between arrays of one `shape`."""

    shape: eqx.AbstractVar[tuple[int, ...]]

    @abc.abstractmethod
    def forward(self, x: Array) -> Array:
        """Wx, in the dtype of `x`."""

    @abc.abstractmethod
    def inverse(self, c: Array) -> Array:
        """Wᵀc, in the dtype of `c`."""

    @property
    def dtype(self) -> np.dtype:
        return _inputs.working_dtype()

    def domain(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        require_shape("y", y_shape, self.shape)
        return self.shape

    def promoted(self, data_dtype: DTypeLike) -> "Orthogonal":
        return Orthogonal(self, _inputs.working_dtype(data_dtype))

    def squared_norm(self) -> Scalar:
        """‖W‖² = 1."""
        return self.promoted(self.dtype).squared_norm()


class Orthogonal(AbstractKnownNorm, AbstractCirculantNormal):
    """An orthogonal transform that has been given a dtype."""

    transform: AbstractOrthogonal
    data_dtype: np.dtype = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.data_dtype

    def domain(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.transform.domain(y_shape)

    def apply(self, x: Array) -> Array:
        require_shape("x", x.shape, self.transform.shape)
        return self.transform.forward(x)

    def adjoint(self, r: Array) -> Array:
        require_shape("r", r.shape, self.transform.shape)
        return self.transform.inverse(r)

    def normal(self, x: Array) -> Array:
        return x

    def power_spectrum(self) -> Scalar:
        return self.squared_norm()

    def squared_norm(self) -> Scalar:
        return jnp.ones((), jnp.finfo(self.dtype).dtype)
