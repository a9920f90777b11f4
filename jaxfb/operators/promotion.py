"""Operators that users build before they have met the data."""

import abc

from jax.typing import DTypeLike
from jaxtyping import Array

from jaxfb import _inputs
from jaxfb._types import ArrayLike
from jaxfb.operators.base import AbstractOperator


class AbstractPromotable(AbstractOperator):
    """An operator that takes on the dtype of the data, as a matrix does, on an x of one `shape`."""

    @abc.abstractmethod
    def promoted(self, data_dtype: DTypeLike) -> AbstractOperator:
        """The same map, in the dtype that JAX gives its own numbers together with `data_dtype`."""

    def apply(self, x: ArrayLike) -> Array:
        """Ax."""
        operator, x = self._meet("x", x)
        return operator.apply(x)

    def adjoint(self, r: ArrayLike) -> Array:
        """Aᴴr."""
        operator, r = self._meet("r", r)
        return operator.adjoint(r)

    def _meet(self, name: str, value: ArrayLike) -> tuple[AbstractOperator, Array]:
        value = _inputs.numeric(name, value)
        operator = self.promoted(value.dtype)
        return operator, _inputs.array(name, value, dtype=operator.dtype)


def require_shape(name: str, found: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if found != expected:
        raise ValueError(f"`{name}` must have shape {expected} to match `A`, not {found}.")
