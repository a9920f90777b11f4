"""∇²F at a point, as a map that declares what else can be done with it cheaply."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Integer, PyTree, Shaped

from jaxfb import _tree
from jaxfb.operators.base import (
    AbstractDenseMatrix,
    AbstractKnownNormal,
    AbstractMatrix,
    AbstractOperator,
)


class AbstractHessian(eqx.Module):
    """A symmetric positive semi-definite map H on the space of x."""

    @abc.abstractmethod
    def __call__(self, v: PyTree) -> PyTree:
        """Hv."""

    @abc.abstractmethod
    def rounded(self) -> "Rounded | None":
        """K in single precision and the diagonal d, with H ≈ dKd; `None` if K is no faster.

        d broadcasts against the rows of x, and keeps columns in any units within the range of K.
        """


Rounded = tuple[AbstractHessian, Float[Array, "..."] | None]


class AbstractRowHessian(AbstractHessian):
    """An n×n matrix H that acts on the rows of x, of shape (n,) or (n, tasks)."""

    @property
    @abc.abstractmethod
    def max_rank(self) -> int:
        """A bound on the rank that follows from shapes."""

    @property
    @abc.abstractmethod
    def is_dense(self) -> bool:
        """Whether `matrix` is available."""

    @abc.abstractmethod
    def restrict(self, rows: Integer[Array, " size"]) -> "AbstractRowHessian":
        """H[rows][:, rows]."""

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, " n"]:
        """The diagonal of H."""

    @abc.abstractmethod
    def matrix(self) -> Inexact[Array, "n n"]:
        """H as an array."""


class AutodiffHessian(AbstractHessian):
    """The derivative of a field's gradient at `x`."""

    field: Any
    x: PyTree

    def __call__(self, v: PyTree) -> PyTree:
        return jax.jvp(self.field.gradient_at, (self.x,), (v,))[1]

    def rounded(self) -> None:
        return None


class OperatorHessian(AbstractHessian):
    """Aᴴ diag(weights) A, with A seeing x in the shape `domain`."""

    operator: AbstractOperator
    weights: Float[Array, "..."] | None
    domain: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, v: Array) -> Array:
        return _normal(self.operator, self.weights, v.reshape(self.domain)).reshape(v.shape)

    def rounded(self) -> Rounded | None:
        return _round_factors(self)


class ColumnHessian(AbstractRowHessian):
    """Aᴴ diag(weights) A for a matrix A, held as its columns."""

    operator: AbstractMatrix
    weights: Float[Array, " m"] | None

    def __call__(self, v: Array) -> Array:
        weights = None if self.weights is None else along_rows(self.weights, v)
        return _normal(self.operator, weights, v)

    def rounded(self) -> Rounded | None:
        return _round_factors(self)

    @property
    def max_rank(self) -> int:
        return min(self.operator.shape)

    @property
    def is_dense(self) -> bool:
        return isinstance(self.operator, AbstractDenseMatrix)

    def restrict(self, rows: Integer[Array, " size"]) -> "ColumnHessian":
        return ColumnHessian(self.operator.columns(rows), self.weights)

    def diagonal(self) -> Float[Array, " n"]:
        return self.operator.squared_column_norms(self.weights)

    def matrix(self) -> Inexact[Array, "n n"]:
        assert isinstance(self.operator, AbstractDenseMatrix)
        return self.operator.gram(self.weights)


class GramHessian(AbstractRowHessian):
    """A Hessian that has been multiplied out."""

    gram: Inexact[Array, "n n"]
    rank_bound: int = eqx.field(static=True)

    def __call__(self, v: Array) -> Array:
        # From the left, `vmap` leaves the members on the first axis, and transposes nothing.
        return jnp.conj(_tree.matmul(jnp.conj(v).T, self.gram)).T

    def rounded(self) -> Rounded:
        scales = jnp.sqrt(self.diagonal())
        inverse = jnp.where(scales > 0, 1 / scales, 0)
        gram = _tree.scale(inverse[:, None], _tree.scale(inverse[None, :], self.gram))
        return GramHessian(_tree.single(gram), self.rank_bound), scales

    @property
    def max_rank(self) -> int:
        return min(self.rank_bound, len(self.gram))

    @property
    def is_dense(self) -> bool:
        return True

    def restrict(self, rows: Integer[Array, " size"]) -> "GramHessian":
        return GramHessian(self.gram[rows[:, None], rows[None, :]], self.rank_bound)

    def diagonal(self) -> Float[Array, " n"]:
        return jnp.diagonal(self.gram).real

    def matrix(self) -> Inexact[Array, "n n"]:
        return self.gram


def along_rows(values: Shaped[Array, " n"], x: Array) -> Shaped[Array, "n ..."]:
    """One value per row, shaped to broadcast against `x`."""
    return values.reshape(values.shape + (1,) * (x.ndim - 1))


def _normal(operator: AbstractOperator, weights: Array | None, v: Array) -> Array:
    if weights is None and isinstance(operator, AbstractKnownNormal):
        return operator.normal(v)
    image = operator.apply(v)
    return operator.adjoint(image if weights is None else _tree.scale(weights, image))


def _round_factors(hessian: OperatorHessian | ColumnHessian) -> Rounded | None:
    if not isinstance(hessian.operator, AbstractDenseMatrix):
        return None
    operator, scales = hessian.operator.rounded(by_column=isinstance(hessian, ColumnHessian))
    weights, heaviest = (None, 1) if hessian.weights is None else _tree.rounded(hessian.weights)
    return dataclasses.replace(hessian, operator=operator, weights=weights), heaviest**0.5 * scales
