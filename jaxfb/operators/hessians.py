"""∇²F at a point, as a map that declares what else can be done with it cheaply."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Integer, PyTree

from jaxfb import _jax, _tree
from jaxfb._jax.blocks import Block, map_blocks
from jaxfb._jax.entries import IN_BOUNDS
from jaxfb._types import Count
from jaxfb.linalg import fft, products
from jaxfb.operators.base import (
    AbstractCirculantNormal,
    AbstractDenseMatrix,
    AbstractMatrix,
    AbstractOperator,
)
from jaxfb.operators.centred import Centred
from jaxfb.operators.columns import Columns
from jaxfb.operators.curvature import Curvature, class_sums
from jaxfb.operators.softmax_gram import softmax_gram

# A frequency is weak below this share of the largest eigenvalue.
_WEAK_POWER = 1e-3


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

    # H = adjoint ∘ middle ∘ predictor. Taken in these steps, a product with H resolves curvatures
    # far below eps.

    def predictor(self, v: PyTree) -> PyTree:
        return v

    def middle(self, change: PyTree) -> PyTree:
        return self(change)

    def adjoint(self, r: PyTree) -> PyTree:
        return r

    def visible(self, v: PyTree) -> PyTree:
        """`v` less any part that H ignores whatever the data are."""
        return v

    def power_spectrum(self, like: PyTree) -> Float[Array, "..."] | None:
        """Its eigenvalues, if it is circulant on arrays `like` that one."""
        return None

    def deconvolved(self, v: PyTree) -> PyTree:
        """A multiple of H⁻¹v on the strong frequencies of a circulant H; for any other, `v`."""
        spectrum = self.power_spectrum(v)
        if spectrum is None or spectrum.ndim == 0:
            return v
        spectrum /= _tree.unit(spectrum)
        inverse = spectrum / jnp.maximum(spectrum, _WEAK_POWER) ** 2
        return fft.from_spectrum(_tree.scale(inverse, fft.spectrum(v)), v)


class Rounded(NamedTuple):
    """A Hessian H = dKd: K in single precision and its `scales` d, or H itself and no scales."""

    hessian: AbstractHessian
    scales: Float[Array, "..."] | None


class AbstractFeatureHessian(AbstractHessian):
    """A Hessian that can be restricted to some features of an x of shape (n,) or (n, tasks)."""

    @property
    @abc.abstractmethod
    def max_rank(self) -> int:
        """A bound on the rank that follows from shapes."""

    @property
    @abc.abstractmethod
    def is_dense(self) -> bool:
        """Whether it has few enough zeros for a factorisation to pay."""

    @property
    def has_matrix(self) -> bool:
        """Whether it is dense, and one n×n `matrix` serves all tasks."""
        return self.is_dense

    @property
    def has_entry_matrix(self) -> bool:
        """Whether it couples the tasks, and can give an `entry_matrix`."""
        return False

    def entry_matrix(
        self, entries: Integer[Array, " size"], count: Count
    ) -> Float[Array, "size size"]:
        """H between the first `count` of some `entries` of the flattened x."""
        raise NotImplementedError

    @abc.abstractmethod
    def restrict(
        self, features: Integer[Array, " capacity"], count: Count
    ) -> "AbstractFeatureHessian":
        """H[features][:, features], of which only the first `count` are in use."""

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, "n ..."]:
        """The diagonal of H, by feature or by entry. Without a `matrix` it may be a bound."""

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
    """AᴴCA for the `curvature` C, with A seeing an x of some `shape` as its `domain`."""

    operator: AbstractOperator
    curvature: Curvature
    domain: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, v: Array) -> Array:
        return _normal(self.operator, self.curvature, v.reshape(self.domain)).reshape(v.shape)

    def predictor(self, v: Array) -> Array:
        return self.curvature.centred(self.operator.apply(v.reshape(self.domain)))

    def middle(self, change: Array) -> Array:
        return self.curvature(change)

    def adjoint(self, r: Array) -> Array:
        return self.visible(self.operator.adjoint(r).reshape(self.shape))

    def visible(self, v: Array) -> Array:
        is_softmax = self.curvature.probabilities is not None
        return unshifted(self.operator, v.reshape(self.domain), is_softmax).reshape(v.shape)

    def power_spectrum(self, like: Array) -> Float[Array, "..."] | None:
        if not (self.curvature.is_identity and isinstance(self.operator, AbstractCirculantNormal)):
            return None
        spectrum = self.operator.power_spectrum()
        return spectrum if spectrum.ndim == 0 or like.shape == self.domain else None

    def rounded(self) -> Rounded | None:
        return _round_factors(self)


class ColumnHessian(AbstractFeatureHessian):
    """AᴴCA for the `curvature` C and a matrix A, held as its columns."""

    operator: AbstractMatrix
    curvature: Curvature

    def __call__(self, v: Array) -> Array:
        return _normal(self.operator, self.curvature, v)

    def predictor(self, v: Array) -> Array:
        return self.curvature.centred(self.operator.apply(v))

    def middle(self, change: Array) -> Array:
        return self.curvature(change)

    def adjoint(self, r: Array) -> Array:
        return self.visible(self.operator.adjoint(r))

    def visible(self, v: Array) -> Array:
        return unshifted(self.operator, v, self.curvature.probabilities is not None)

    def rounded(self) -> Rounded | None:
        return _round_factors(self)

    @property
    def max_rank(self) -> int:
        return min(self.operator.shape)

    @property
    def is_dense(self) -> bool:
        return isinstance(self.operator, AbstractDenseMatrix)

    @property
    def has_matrix(self) -> bool:
        return self.is_dense and self.curvature.is_by_row

    @property
    def has_entry_matrix(self) -> bool:
        return self.is_dense and self.curvature.probabilities is not None

    def entry_matrix(
        self, entries: Integer[Array, " size"], count: Count
    ) -> Float[Array, "size size"]:
        assert self.curvature.probabilities is not None
        features, classes = jnp.divmod(entries, self.curvature.probabilities.shape[1])
        columns = self.operator.columns(features, count)
        assert isinstance(columns, Columns)
        return softmax_gram(self.curvature, columns.stacked, classes, count)

    def restrict(self, features: Integer[Array, " capacity"], count: Count) -> "ColumnHessian":
        return ColumnHessian(self.operator.columns(features, count), self.curvature)

    def diagonal(self) -> Float[Array, "n ..."]:
        operator, means = self.operator, self._means()
        if means is not None:
            is_dense = isinstance(operator, AbstractDenseMatrix)
            operator = operator.less(means) if is_dense else Centred(operator, means)
        return operator.squared_column_norms(self.curvature.diagonal())

    def matrix(self) -> Inexact[Array, "n n"]:
        assert isinstance(self.operator, AbstractDenseMatrix) and self.has_matrix
        return self.operator.gram(self.curvature.weights, self._means())

    def multiplied_out(self) -> "GramHessian":
        count = self.operator.count if isinstance(self.operator, Columns) else None
        return GramHessian(self.matrix(), self.max_rank, count)

    def _means(self) -> Inexact[Array, " n"] | None:
        """The weighted means of the columns, if an intercept takes up the same for all tasks."""
        operator, curvature = self.operator, self.curvature
        if curvature.inverse is None or not curvature.is_by_row:
            return None
        weights = curvature.by_sample(jnp.ones(operator.shape[0], operator.dtype))
        return _tree.scale(curvature.inverse, jnp.conj(operator.adjoint(weights)))


class GramHessian(AbstractFeatureHessian):
    """A Hessian that has been multiplied out. With a `count`, only that many rows are in use."""

    gram: Inexact[Array, "n n"]
    rank_bound: int = eqx.field(static=True)
    count: Count | None = None

    def __call__(self, v: Array) -> Array:
        if self.count is not None:
            return jnp.conj(products.combine_rows(jnp.conj(v), self.gram, self.count, self.count))
        # From the left, `vmap` leaves the members on the first axis, and transposes nothing.
        return jnp.conj(_jax.matmul(jnp.conj(v).T, self.gram)).T

    def rounded(self) -> Rounded:
        scales = jnp.sqrt(self.diagonal())
        inverse = _tree.reciprocal(scales)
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


def unshifted(operator: AbstractOperator, v: Array, is_softmax: bool) -> Array:
    """`v` less any shift of all classes, along which a softmax of a matrix's product is flat.

    Only R resists such a shift, so rounding errors along it would be magnified by 1/λ.
    """
    if not (is_softmax and isinstance(operator, AbstractMatrix)):
        return v
    return v - class_sums(v) / v.shape[1]


def _normal(operator: AbstractOperator, curvature: Curvature, v: Array) -> Array:
    if curvature.is_identity and isinstance(operator, AbstractCirculantNormal):
        return operator.normal(v)
    return operator.adjoint(curvature(operator.apply(v)))


def _round_factors(hessian: OperatorHessian | ColumnHessian) -> Rounded | None:
    if not isinstance(hessian.operator, AbstractDenseMatrix):
        return None
    operator, scales = hessian.operator.rounded(by_column=isinstance(hessian, ColumnHessian))
    curvature, heaviest = hessian.curvature.rounded()
    single = dataclasses.replace(hessian, operator=operator, curvature=curvature)
    return Rounded(single, heaviest**0.5 * scales)
