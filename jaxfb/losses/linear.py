"""What all losses of the form F(x) = Σ wᵢ f(uᵢ, yᵢ) share."""

import abc
import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer, PyTree

from jaxfb import _inputs, _jax, _tree
from jaxfb._types import AnyArray, ArrayLike, Count, Flag, Scalar
from jaxfb.linalg.eigenvalues import top_eigenvector
from jaxfb.linalg.semidefinite import least_for_zeros
from jaxfb.losses import intercepts
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.data import LinearData, Means, centred
from jaxfb.operators.base import AbstractKnownNorm, AbstractMatrix
from jaxfb.operators.columns import Columns
from jaxfb.operators.curvature import Curvature, along_rows
from jaxfb.operators.dense import Dense
from jaxfb.operators.hessians import AbstractHessian, ColumnHessian, OperatorHessian, unshifted

# Random vectors for the norms of an operator's columns. With eight, few are off by half.
_PROBES = 8


class AbstractLinearLoss(AbstractLoss):
    """F(x) = Σ wᵢ f(uᵢ, yᵢ) with u = Ax + offset + b, for a convex f ≥ 0.

    The intercept b, if there is one, minimises F for each x. A subclass describes f as a function
    of u, and gets a duality gap and working sets in return. All else takes the `predictor` Ax.

    Attributes:
        max_curvature: A bound on f″, which may be infinite.
        is_residual: Whether f depends on u − y alone.
        is_entrywise: Whether f treats each entry of u apart, and not a whole row together.
        needed_for_intercept: `bounding_targets`, in words.
    """

    data: eqx.AbstractVar[LinearData]
    shape: eqx.AbstractVar[tuple[int, ...] | None]
    max_curvature: eqx.AbstractClassVar[float]
    has_samples: ClassVar[bool] = True
    is_residual: ClassVar[bool] = False
    is_entrywise: ClassVar[bool] = True
    needed_for_intercept: ClassVar[str] = ""

    def __check_init__(self) -> None:
        self.check_intercept(self.data.weights, "the samples of positive weight")

    def check_intercept(self, weights: AnyArray | None, samples: str) -> None:
        """Raises if the best intercept is known to be infinite, for `samples` of these weights."""
        targets = self.data.y, weights
        if not (self.has_intercept and self.needed_for_intercept and _jax.is_concrete(targets)):
            return
        if not _jax.inspect(self._has_best_intercept, *targets, self.intercept_axes):
            raise ValueError(
                f"With an intercept, `y` must hold {self.needed_for_intercept} among {samples}, "
                "or the best intercept is infinite. Add such samples, or fit no intercept."
            )

    # What a subclass says of f

    @abc.abstractmethod
    def f(self, u: Array) -> Float[Array, "..."]:
        """f(u)."""

    @abc.abstractmethod
    def f_prime(self, u: Array) -> Array:
        """f′(u)."""

    @abc.abstractmethod
    def f_double_prime(self, u: Array) -> Curvature:
        """f″(u), without the weights."""

    @abc.abstractmethod
    def fenchel_young_gap(self, u: Array, theta: Array) -> Float[Array, "..."]:
        """At least f(u) + f*(θ) − uθ ≥ 0, and 0 at θ = f′(u)."""

    @abc.abstractmethod
    def has_valid_targets(self) -> Flag:
        """Whether y and the numbers of f are in range."""

    @property
    def is_quadratic(self) -> bool:
        return False

    @property
    def has_conjugate(self) -> bool:
        """Whether there is a `fenchel_young_gap`. Without one, f may be negative."""
        return True

    def curvature_scale(self, u: Array) -> Float[Array, "..."] | float:
        """A positive bound on f″ between u and a good fit, within a small factor."""
        return self.max_curvature

    def fit_intercept(self, u: Array) -> Array:
        """The b that minimises Σ w f(u + b), with the axes of u."""

        def derivatives(u: Array) -> tuple[Array, Array]:
            slope = self.weigh(self.f_prime(u))
            return slope, self.weigh(self.f_double_prime(u).by_sample(jnp.ones_like(u)))

        return intercepts.by_bracketing(derivatives, u, self.data.y, self.intercept_axes)

    def without_overflow(self, u: Array) -> Array:
        """u, with 0 wherever f would overflow at a sample of no weight."""
        return u

    def normalised_intercept(self, b: Array) -> Array:
        """The intercept that users see, if several fit as well as `b`."""
        return b

    @staticmethod
    def bounding_targets(y: AnyArray) -> list[AnyArray]:
        """The kinds of target of which each task needs one, to keep its intercept finite."""
        return []

    # F as a function of the predictor

    def full_predictor(self, predictor: Array) -> Array:
        """u, less `data.origin`."""
        u = self._with_offset(predictor)
        return self.without_overflow(u + self.intercept_at(predictor) if self.has_intercept else u)

    def intercept_at(self, predictor: Array) -> Array | float:
        """The best intercept for the centred data, with the axes of u."""
        if self.data.best_intercept is not None:
            return self.data.best_intercept
        return _best_intercept(self, self._with_offset(predictor)) if self.has_intercept else 0.0

    def only_at(self, predictor: Array) -> Self:
        """This loss for use at one `predictor`, with no further search for its intercept."""
        if not self.has_intercept:
            return self
        return self.with_data(self.data._replace(best_intercept=self.intercept_at(predictor)))

    def with_intercept_in(self, predictor: Array) -> tuple[Self, Array]:
        if not self.has_intercept:
            return self, predictor
        # Later searches start from there.
        b = jnp.asarray(self.intercept_at(predictor))
        return self.with_data(self.data._replace(best_intercept=jnp.zeros_like(b))), predictor + b

    def value_at(self, predictor: Array) -> Scalar:
        return jnp.sum(self.weigh(self.f(self.full_predictor(predictor))))

    def dual_at(self, predictor: Array) -> Array:
        """θ = f′(u)."""
        loss = self.only_at(predictor)
        return loss.balanced(predictor, loss.f_prime(loss.full_predictor(predictor)))

    def dual_change(self, predictor: Array, change: Array) -> Array:
        # Scaling by f″ keeps θ in the domain of f*.
        second = self.f_double_prime(self.full_predictor(predictor))
        return second.by_sample(self.curvature_from(second).centred(change))

    def balanced(self, predictor: Array, theta: Array) -> Array:
        if not self.has_intercept:
            return theta
        # Rounding u leaves Σ wθ far from 0 beside a small θ. One more Newton step mends θ alone.
        u = self.full_predictor(predictor)
        second = self.f_double_prime(u)
        step = self.curvature_from(second).intercept_step(self.weigh(theta))
        return theta - jax.lax.stop_gradient(second.by_sample(jnp.broadcast_to(step, u.shape)))

    def gradient_at(self, predictor: Array) -> Array:
        return self.adjoint_of(self.dual_at(predictor))

    def secant(self, move: Array, new: Array, old: Array) -> Scalar:
        if self.is_quadratic:
            return _tree.dot(self.curvature_from(Curvature())(new - old), new - old)
        return _tree.dot(self.weigh(self.dual_at(new) - self.dual_at(old)), new - old)

    def curvature_at(self, predictor: Array) -> Curvature:
        return self.curvature_from(self.f_double_prime(self.full_predictor(predictor)))

    def curvature_from(self, second: Curvature) -> Curvature:
        """The Hessian of F in the predictor, if `second` were f″."""
        weights = self.data.weights if second.weights is None else self.weigh(second.weights)
        curvature = Curvature(weights, second.probabilities)
        if not self.has_intercept:
            return curvature
        return curvature.with_intercept(self.data.y, self.intercept_axes)

    def hessian_at(self, predictor: Array) -> AbstractHessian:
        return self.hessian_with(self.f_double_prime(self.full_predictor(predictor)))

    def hessian_with(self, second: Curvature) -> AbstractHessian:
        """∇²F, if `second` were f″."""
        operator, curvature = self.data.operator, self.curvature_from(second)
        if isinstance(operator, AbstractMatrix) and self.has_columns:
            return ColumnHessian(operator, curvature)
        return OperatorHessian(operator, curvature, self._domain, self.shape or self._domain)

    def rough_beta(self, predictor: Array, direction: Array) -> Scalar:
        direction = _tree.scale(1 / _tree.unit(direction), direction)
        direction = jnp.where(jnp.any(direction != 0), direction, 1)
        change = self.sparse_predictor(direction)
        scale = _tree.as_real(self.curvature_scale(self.full_predictor(predictor)), change)
        bound = self.curvature_from(Curvature(scale if scale.ndim else None))
        curvature = _tree.dot(bound(change), bound.centred(change)) * (1 if scale.ndim else scale)
        return jnp.where(curvature > 0, _tree.dot(direction, direction) / curvature, 1)

    def column_norms(self, x: Array, guess: Array | None = None) -> Array:
        operator, weights, y = self.data.operator, self.data.weights, self.data.y

        def add(seed: Count, total: Array) -> Array:
            probe = _tree.random_like(y, seed)
            probe = probe if weights is None else Curvature(jnp.sqrt(weights)).by_sample(probe)
            return total + jnp.abs(operator.adjoint(probe)) ** 2 / _PROBES

        if isinstance(operator, AbstractMatrix):
            squares = along_rows(operator.squared_column_norms(weights), x.reshape(self._domain))
        elif isinstance(operator, AbstractKnownNorm):
            squares = operator.squared_norm() * (1 if weights is None else jnp.max(weights))
        else:
            squares = jax.lax.fori_loop(0, _PROBES, add, jnp.zeros(self._domain, x.real.dtype))
        norms = jnp.sqrt(least_for_zeros(_tree.as_real(squares, x)))
        return jnp.broadcast_to(norms, self._domain).reshape(x.shape)

    def largest_change(self, predictor: Array, change: Array) -> Scalar:
        """The largest entry of the change of u that counts, for a `change` of Ax."""
        change = self.curvature_at(predictor).centred(change)
        if not self.is_entrywise:
            change -= jnp.mean(change, axis=1, keepdims=True)
        return _tree.max_abs(jnp.where(self.weigh(change) == 0, 0, change))

    def root_curvature(self, predictor: Array) -> Float[Array, "..."]:
        """√(wc) for each entry of u, with c the `curvature_scale`: the weights of F's own norm."""
        scale = _tree.as_real(self.curvature_scale(self.full_predictor(predictor)), predictor)
        return jnp.sqrt(self.weigh(jnp.broadcast_to(scale, predictor.shape)))

    def predictor_size(self, predictor: Array) -> Scalar:
        """That norm of u. An exponential rounds as if no entry were below 1."""
        u = jnp.abs(self.full_predictor(predictor))
        return _tree.norm(self.root_curvature(predictor) * (u if self.is_residual else u + 1))

    # F as a function of x

    def intercept(self, x: ArrayLike) -> Array:
        """The best intercept at `x`, or one for each task or class; 0 without `intercept=True`.

        Example:
            >>> import jaxfb as fb
            >>> float(fb.LeastSquares([[0], [2]], [3, 5], intercept=True).intercept([1.0]))
            3.0
        """
        return _intercept(self, self.as_point("x", _inputs.tree("x", x)))

    def prediction(self, x: Array) -> Array:
        """u, as users would find it from `intercept`."""
        u, b = self.full_predictor(self.predictor(x)), self._user_intercept(x)
        u += self.normalised_intercept(b) - b
        return u if self.data.origin is None else u + self.data.origin

    @property
    def has_intercept(self) -> bool:
        return self.data.means is not None

    @property
    def intercept_axes(self) -> tuple[int, ...]:
        return self.data.intercept_axes if self.is_entrywise else (0,)

    @property
    def lipschitz(self) -> Scalar | None:
        if self.data.lipschitz is not None:
            return _tree.as_real(self.data.lipschitz, self.data.y)
        return _estimate_lipschitz(self) if self.has_bounded_curvature else None

    @property
    def may_have_no_minimiser(self) -> bool:
        return not self.is_residual

    @property
    def has_bounded_curvature(self) -> bool:
        return math.isfinite(self.max_curvature)

    @property
    def has_columns(self) -> bool:
        """Whether each feature meets one column of a matrix A, which `restrict` needs."""
        return isinstance(self.data.operator, AbstractMatrix) and self.shape is None

    def predictor(self, x: Array) -> Array:
        return self.data.operator.apply(x.reshape(self._domain))

    def sparse_predictor(self, x: Array) -> Array:
        return self.data.operator.apply_to_sparse(x.reshape(self._domain))

    def as_point(self, name: str, x: PyTree | None) -> Array:
        shape = self._domain if self.shape is None else self.shape
        dtype = self.data.operator.x_dtype
        if x is None:
            return jnp.zeros(shape, dtype)
        point = _inputs.array(name, x, dtype=dtype)
        if point.shape != shape:
            raise ValueError(f"`{name}` must have shape {shape}, but has shape {point.shape}.")
        return point

    def is_valid(self) -> Flag:
        targets = self.data.y, self.data.weights
        return (
            self.has_valid_targets()
            & _inputs.holds(_inputs.NON_NEGATIVE, self.data.weights)
            & _inputs.holds(_inputs.POSITIVE, self.data.lipschitz)
            & (not self.has_intercept or self._has_best_intercept(*targets, self.intercept_axes))
        )

    def weigh(self, values: Array) -> Array:
        """w · values, for values shaped like y."""
        return Curvature(self.data.weights).by_sample(values)

    def unweighted_adjoint(self, r: Array) -> Array:
        operator = self.data.operator
        gradient = unshifted(operator, operator.adjoint(r), is_softmax=not self.is_entrywise)
        return gradient if self.shape is None else gradient.reshape(self.shape)

    def with_data(self, data: LinearData) -> Self:
        return eqx.tree_at(lambda loss: loss.data, self, data)

    def with_intercept(self) -> Self:
        return self if self.has_intercept else self.with_data(centred(self.data, self.is_residual))

    def restrict(self, features: Integer[Array, " capacity"], count: Count) -> Self:
        """F as a function of `x[features]`, where x is 0 on all but the first `count` of them."""
        assert isinstance(self.data.operator, AbstractMatrix)
        return self.with_data(
            self.data._replace(operator=self.data.operator.columns(features, count))
        )

    def on_features(self, features: Integer[Array, " size"]) -> Self:
        """`restrict`, with all of the `features` in use."""
        loss = self.restrict(features, jnp.int32(len(features)))
        if not isinstance(columns := loss.data.operator, Columns):
            return loss
        # Products then need not go block by block.
        return loss.with_data(loss.data._replace(operator=Dense(columns.stacked, transposed=True)))

    def _with_offset(self, predictor: Array) -> Array:
        return predictor if self.data.offset is None else predictor + self.data.offset

    def _user_intercept(self, x: Array) -> Array:
        """A best intercept for the data as they were given, with the axes of u."""
        b, (columns, targets) = self.intercept_at(self.predictor(x)), self.data.means or Means()
        b = b + (0 if targets is None else targets)
        b = b - (0 if columns is None else _jax.matmul(columns, x.reshape(self._domain))[None])
        return b + jnp.zeros_like(self.data.y).sum(self.intercept_axes, keepdims=True)

    @property
    def _domain(self) -> tuple[int, ...]:
        return self.data.operator.domain(self.data.y.shape)

    @classmethod
    def _has_best_intercept(cls, y: PyTree, weights: PyTree, axes: tuple[int, ...]) -> PyTree:
        found = True
        for flags in cls.bounding_targets(y):
            if weights is not None:
                flags = flags & along_rows(weights > 0, y)
            found = found & flags.any(axes).all()
        return found


@eqx.filter_custom_jvp
def _best_intercept(loss: AbstractLinearLoss, u: Array) -> Array:
    return _fit_intercept(loss, u)


@_best_intercept.def_jvp
def _best_intercept_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Differentiates Σ w f′(u + b) = 0, and not the search for b."""
    (loss, u), b = primals, _best_intercept(*primals)

    def slope(loss: AbstractLinearLoss, u: Array) -> Array:
        return loss.weigh(loss.f_prime(loss.without_overflow(u + b)))

    curvature = loss.curvature_from(loss.f_double_prime(loss.without_overflow(u + b)))
    return b, -curvature.intercept_step(_jax.jvp(slope, primals, tangents)[1])


@_jax.jit
def _fit_intercept(loss: AbstractLinearLoss, u: Array) -> Array:
    return loss.fit_intercept(u)


@_jax.jit
def _intercept(loss: AbstractLinearLoss, x: Array) -> Array:
    b = loss.normalised_intercept(loss._user_intercept(x)).squeeze(loss.intercept_axes)
    return jnp.where(loss.is_valid(), b, jnp.nan)


@_jax.jit
def _estimate_lipschitz(loss: AbstractLinearLoss) -> Scalar:
    operator, curvature = loss.data.operator, loss.curvature_from(Curvature())
    if isinstance(operator, AbstractKnownNorm) and curvature.is_identity:
        return loss.max_curvature * operator.squared_norm()
    # A Rayleigh quotient is stationary at an eigenvector, so holding that fixed loses nothing
    # of the derivative.
    fixed = _jax.stop_gradient(loss)
    top = top_eigenvector(fixed.hessian_with(Curvature()), loss.as_point("x", None))
    change = loss.predictor(top)
    return loss.max_curvature * _tree.dot(curvature(change), change)
