"""A complex operator on a real x."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfb._types import AnyArray
from jaxfb.operators.base import AbstractOperator


class RealInput(AbstractOperator):
    """`operator` on real arrays alone. Its adjoint is the real part of Aᴴ."""

    operator: AbstractOperator

    @property
    def dtype(self) -> np.dtype:
        return self.operator.dtype

    @property
    def x_dtype(self) -> np.dtype:
        return np.dtype(jnp.finfo(self.dtype).dtype)

    def domain(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.operator.domain(y_shape)

    def apply(self, x: Array) -> Array:
        return self.operator.apply(x.astype(self.dtype))

    def adjoint(self, r: Array) -> Array:
        return self.operator.adjoint(r).real

    def observed(self, y: AnyArray, fill: np.ndarray) -> AnyArray:
        return self.operator.observed(y, fill)
