"""What all losses of the form F(x) = Σ wᵢ f((Ax)ᵢ, yᵢ) share."""

import abc
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Integer, PyTree

from jaxfb import _inputs, _jax, _tree
from jaxfb._types import ArrayLike, Count, Flag, Scalar, ScalarLike, ShapeLike
from jaxfb.linalg.eigenvalues import top_eigenvector
from jaxfb.losses.base import AbstractLoss
from jaxfb.operators.base import AbstractKnownNorm, AbstractMatrix, AbstractOperator
from jaxfb.operators.convert import OperatorLike, as_operator
from jaxfb.operators.hessians import AbstractHessian, ColumnHessian, OperatorHessian, along_rows


class LinearData(NamedTuple):
    """The checked arguments of a linear loss."""

    operator: AbstractOperator
    y: Inexact[Array, "..."]
    weights: Float[Array, "..."] | None
    lipschitz: Scalar | None


def linear_data(
    A: OperatorLike,
    y: ArrayLike,
    weights: ArrayLike | None,
    shape: ShapeLike | None,
    lipschitz: ScalarLike | None,
    *,
    has_labels: bool = False,
) -> tuple[LinearData, tuple[int, ...] | None]:
    """Converts and checks a linear loss's arguments. Also gives `shape`, if it reshapes x."""
    y = _inputs.numeric("y", y)
    shape = None if shape is None else _inputs.shape(shape)
    # Labels widen no matrix, but they are all that tells the precision of a function.
    operator = as_operator("A", A, bool if has_labels and not callable(A) else y.dtype, shape)
    domain = operator.domain(y.shape)
    if shape is not None and math.prod(shape) != math.prod(domain):
        raise ValueError(f"`shape` is {shape}, but `A` and `y` need {math.prod(domain)} entries.")
    # What was not observed may hold anything, and must not count towards F(0).
    y = operator.observed(y, fill=np.asarray(has_labels, y.dtype))
    y = _inputs.array("y", y, _inputs.FINITE, operator.dtype)
    if weights is not None:
        weights = _inputs.array("weights", weights, _inputs.NON_NEGATIVE, _tree.real_dtype(y))
        if weights.shape not in (y.shape, y.shape[:1]):
            raise ValueError(
                f"`weights` must have one value per entry or per row of `y`, whose shape is "
                f"{y.shape}, but has shape {weights.shape}."
            )
    if lipschitz is not None:
        lipschitz = _inputs.scalar("lipschitz", lipschitz, _inputs.POSITIVE)
    return LinearData(operator, y, weights, lipschitz), None if shape == domain else shape


class AbstractLinearLoss(AbstractLoss):
    """F(x) = Σ wᵢ f(uᵢ, yᵢ) with u = Ax, for a convex f ≥ 0.

    A subclass describes f entry by entry, and gets a duality gap and working sets in return.
    """

    data: eqx.AbstractVar[LinearData]
    shape: eqx.AbstractVar[tuple[int, ...] | None]
    max_curvature: eqx.AbstractClassVar[float]

    @abc.abstractmethod
    def f(self, u: Array) -> Float[Array, "..."]:
        """f(u)."""

    @abc.abstractmethod
    def f_prime(self, u: Array) -> Array:
        """f′(u)."""

    @abc.abstractmethod
    def f_double_prime(self, u: Array) -> Float[Array, "..."] | None:
        """f″(u), which is at most `max_curvature`; `None` where it is 1 everywhere."""

    @abc.abstractmethod
    def fenchel_young_gap(self, u: Array, theta: Array) -> Float[Array, "..."]:
        """f(u) + f*(θ) − uθ ≥ 0, which is 0 at θ = f′(u) and infinite off the domain of f*."""

    @abc.abstractmethod
    def has_valid_targets(self) -> Flag:
        """Whether y and the numbers of f are in range."""

    @property
    def lipschitz(self) -> Scalar:
        if self.data.lipschitz is not None:
            return _tree.as_real(self.data.lipschitz, self.data.y)
        return _estimate_lipschitz(self)

    @property
    def has_columns(self) -> bool:
        """Whether each feature meets one column of a matrix A, which `restrict` needs."""
        return isinstance(self.data.operator, AbstractMatrix) and self.shape is None

    def predictor(self, x: Array) -> Array:
        return self.data.operator.apply(x.reshape(self._domain))

    def sparse_predictor(self, x: Array) -> Array:
        return self.data.operator.apply_to_sparse(x.reshape(self._domain))

    def value_at(self, predictor: Array) -> Scalar:
        return jnp.sum(self.weigh(self.f(predictor)))

    def gradient_at(self, predictor: Array) -> Array:
        return self.adjoint_of(self.f_prime(predictor))

    def secant(self, move: Array, new: Array, old: Array) -> Scalar:
        change = new - old if self.is_quadratic else self.f_prime(new) - self.f_prime(old)
        return _tree.dot(self.weigh(change), new - old)

    def hessian_at(self, predictor: Array) -> AbstractHessian:
        return self.hessian_with(self.f_double_prime(predictor))

    def hessian_with(self, curvature: Float[Array, "..."] | None) -> AbstractHessian:
        """Aᴴ diag(w · curvature) A."""
        operator = self.data.operator
        weights = self.data.weights if curvature is None else self.weigh(curvature)
        by_row = weights is None or weights.ndim == 1
        if isinstance(operator, AbstractMatrix) and self.has_columns and by_row:
            return ColumnHessian(operator, weights)
        if weights is not None and by_row:
            weights = along_rows(weights, self.data.y)
        return OperatorHessian(operator, weights, self._domain)

    def rough_beta(self, predictor: Array, direction: Array) -> Scalar:
        direction = _tree.scale(1 / _tree.unit(direction), direction)
        direction = jnp.where(jnp.any(direction != 0), direction, 1)
        change = self.sparse_predictor(direction)
        curvature = self.max_curvature * _tree.dot(self.weigh(change), change)
        return jnp.where(curvature > 0, _tree.dot(direction, direction) / curvature, 1)

    def as_point(self, name: str, x: PyTree | None) -> Array:
        shape = self._domain if self.shape is None else self.shape
        if x is None:
            return jnp.zeros(shape, self.data.y.dtype)
        point = _inputs.array(name, x, dtype=self.data.y.dtype)
        if point.shape != shape:
            raise ValueError(f"`{name}` must have shape {shape}, but has shape {point.shape}.")
        return point

    def is_valid(self) -> Flag:
        return (
            self.has_valid_targets()
            & _inputs.holds(_inputs.NON_NEGATIVE, self.data.weights)
            & _inputs.holds(_inputs.POSITIVE, self.data.lipschitz)
        )

    def weigh(self, values: Array) -> Array:
        """w · values, for values shaped like y."""
        weights = self.data.weights
        if weights is None:
            return values
        return _tree.scale(along_rows(weights, values) if weights.ndim == 1 else weights, values)

    def adjoint_of(self, theta: Array) -> Array:
        """Aᴴ(w · θ), shaped like x."""
        gradient = self.data.operator.adjoint(self.weigh(theta))
        return gradient if self.shape is None else gradient.reshape(self.shape)

    def restrict(self, features: Integer[Array, " capacity"], count: Count) -> Self:
        """F as a function of `x[features]`, where x is 0 on all but the first `count` of them."""
        assert isinstance(self.data.operator, AbstractMatrix)
        columns = self.data.operator.columns(features, count)
        return eqx.tree_at(lambda loss: loss.data, self, self.data._replace(operator=columns))

    @property
    def _domain(self) -> tuple[int, ...]:
        return self.data.operator.domain(self.data.y.shape)


@_jax.jit
def _estimate_lipschitz(loss: AbstractLinearLoss) -> Scalar:
    operator = loss.data.operator
    if isinstance(operator, AbstractKnownNorm) and loss.data.weights is None:
        return loss.max_curvature * operator.squared_norm()
    # A Rayleigh quotient is stationary at an eigenvector, so holding that fixed loses nothing
    # of the derivative.
    fixed = _jax.stop_gradient(loss)
    top = top_eigenvector(fixed.hessian_with(None), loss.as_point("x", None))
    change = loss.predictor(top)
    return loss.max_curvature * _tree.dot(loss.weigh(change), change)
