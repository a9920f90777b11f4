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
        x = _inputs.numeric("x", x)
        operator = self.promoted(x.dtype)
        return operator.apply(_inputs.array("x", x, dtype=operator.x_dtype))

    def adjoint(self, r: ArrayLike) -> Array:
        """Aᴴr, or its real part if x is real."""
        r = _inputs.numeric("r", r)
        operator = self.promoted(r.dtype)
        return operator.adjoint(_inputs.array("r", r, dtype=operator.dtype))


def require_shape(name: str, found: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if found != expected:
        raise ValueError(f"`{name}` must have shape {expected} to match `A`, not {found}.")
