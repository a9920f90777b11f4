"""∇²F at a point, as a map that declares what else can be done with it cheaply."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Integer, PyTree, Shaped

from jaxfb import _tree
from jaxfb._jax.blocks import Block, map_blocks
from jaxfb._jax.entries import IN_BOUNDS
from jaxfb._types import Count
from jaxfb.linalg import products
from jaxfb.operators.base import (
    AbstractDenseMatrix,
    AbstractKnownNormal,
    AbstractMatrix,
    AbstractOperator,
)
from jaxfb.operators.columns import Columns


class AbstractHessian(eqx.Module):
    """A symmetric positive semi-definite map H on the space of x."""

    @abc.abstractmethod
    def __call__(self, v: PyTree) -> PyTree:
        """Hv."""

    @abc.abstractmethod
    def rounded(self) -> "Rounded | None":
        """K in single precision and the diagonal d, with H ≈ dKd; `None` if K is no faster.

        d broadcasts against the features, and keeps columns in any units within the range of K.
        """


class Rounded(NamedTuple):
    """A Hessian H = dKd: K in single precision and its `scales` d, or H itself and no scales."""

    hessian: AbstractHessian
    scales: Float[Array, "..."] | None


class AbstractFeatureHessian(AbstractHessian):
    """An n×n matrix H that acts on the features of an x of shape (n,) or (n, tasks)."""

    @property
    @abc.abstractmethod
    def max_rank(self) -> int:
        """A bound on the rank that follows from shapes."""

    @property
    @abc.abstractmethod
    def is_dense(self) -> bool:
        """Whether `matrix` is available."""

    @abc.abstractmethod
    def restrict(
        self, features: Integer[Array, " capacity"], count: Count
    ) -> "AbstractFeatureHessian":
        """H[features][:, features], of which only the first `count` are in use."""

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, " n"]:
        """The diagonal of H."""

    @abc.abstractmethod
    def matrix(self) -> Inexact[Array, "n n"]:
        """H as an array."""

    def multiplied_out(self) -> "GramHessian":
        return GramHessian(self.matrix(), self.max_rank)


class AutodiffHessian(AbstractHessian):
    """The derivative of `gradient` at `x`."""

    gradient: Callable[[PyTree], PyTree]
    x: PyTree

    def __call__(self, v: PyTree) -> PyTree:
        return jax.jvp(self.gradient, (self.x,), (v,))[1]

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


class ColumnHessian(AbstractFeatureHessian):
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

    def restrict(self, features: Integer[Array, " capacity"], count: Count) -> "ColumnHessian":
        return ColumnHessian(self.operator.columns(features, count), self.weights)

    def diagonal(self) -> Float[Array, " n"]:
        return self.operator.squared_column_norms(self.weights)

    def matrix(self) -> Inexact[Array, "n n"]:
        assert isinstance(self.operator, AbstractDenseMatrix)
        return self.operator.gram(self.weights)

    def multiplied_out(self) -> "GramHessian":
        count = self.operator.count if isinstance(self.operator, Columns) else None
        return GramHessian(self.matrix(), self.max_rank, count)


class GramHessian(AbstractFeatureHessian):
    """A Hessian that has been multiplied out. With a `count`, only that many rows are in use."""

    gram: Inexact[Array, "n n"]
    rank_bound: int = eqx.field(static=True)
    count: Count | None = None

    def __call__(self, v: Array) -> Array:
        if self.count is not None:
            return jnp.conj(products.combine_rows(jnp.conj(v), self.gram, self.count, self.count))
        # From the left, `vmap` leaves the members on the first axis, and transposes nothing.
        return jnp.conj(_tree.matmul(jnp.conj(v).T, self.gram)).T

    def rounded(self) -> Rounded:
        scales = jnp.sqrt(self.diagonal())
        inverse = jnp.where(scales > 0, 1 / scales, 0)
        gram = _tree.scale(inverse[:, None], _tree.scale(inverse[None, :], self.gram))
        return Rounded(GramHessian(_tree.single(gram), self.rank_bound, self.count), scales)

    @property
    def max_rank(self) -> int:
        return min(self.rank_bound, len(self.gram))

    @property
    def is_dense(self) -> bool:
        return True

    def restrict(self, features: Integer[Array, " capacity"], count: Count) -> "GramHessian":
        def gather(block: Block) -> Array:
            return self.gram.at[block.of(features)[:, None], features[None, :]].get(**IN_BOUNDS)

        return GramHessian(map_blocks(gather, count, len(features)), self.rank_bound, count)

    def diagonal(self) -> Float[Array, " n"]:
        return jnp.diagonal(self.gram).real

    def matrix(self) -> Inexact[Array, "n n"]:
        return self.gram

    def multiplied_out(self) -> "GramHessian":
        return self


def along_rows(values: Shaped[Array, " n"], x: Array) -> Shaped[Array, "n ..."]:
    """One value per row, shaped to broadcast against `x`."""
    return values.reshape(values.shape + (1,) * (x.ndim - 1))


def _normal(operator: AbstractOperator, weights: Array | None, v: Array) -> Array:
    if weights is None and isinstance(operator, AbstractKnownNormal):
        return operator.normal(v)
    Av = operator.apply(v)
    return operator.adjoint(Av if weights is None else _tree.scale(weights, Av))


def _round_factors(hessian: OperatorHessian | ColumnHessian) -> Rounded | None:
    if not isinstance(hessian.operator, AbstractDenseMatrix):
        return None
    operator, scales = hessian.operator.rounded(by_column=isinstance(hessian, ColumnHessian))
    weights, heaviest = (None, 1) if hessian.weights is None else _tree.rounded(hessian.weights)
    single = dataclasses.replace(hessian, operator=operator, weights=weights)
    return Rounded(single, heaviest**0.5 * scales)
