"""The multinomial logistic loss, for several classes."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Float

from jaxfb import _inputs, _jax
from jaxfb._types import AnyArray, ArrayLike, Flag, ScalarLike, ShapeLike
from jaxfb.losses import intercepts
from jaxfb.losses.data import LinearData, linear_data
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.losses.log_link import divergence
from jaxfb.operators.convert import OperatorLike
from jaxfb.operators.curvature import Curvature, class_sums


class Multinomial(AbstractLinearLoss):
    """F(x) = Σ wᵢ(logsumexp(uᵢ) − uᵢ[yᵢ]), with u = Ax + offset and x of shape (features, classes).

    `y` holds one class number per sample, from 0 to `num_classes` − 1. `weights` has one value per
    sample, and `offset` the shape (samples, classes). The intercepts sum to 0. The other arguments
    are those of `LeastSquares`. x takes the dtype of A.

    Example:
        >>> import numpy as np, jaxfb as fb
        >>> loss = fb.Multinomial([[1.0], [2.0]], [0, 2], num_classes=3)
        >>> round(float(loss(np.zeros((1, 3)))), 4)  # 2 log 3
        2.1972
    """

    data: LinearData
    shape: tuple[int, ...] | None = eqx.field(static=True)
    max_curvature: ClassVar[float] = 0.5
    is_self_concordant: ClassVar[bool] = True
    is_entrywise: ClassVar[bool] = False
    needed_for_intercept: ClassVar[str] = "every class"

    def __init__(
        self,
        A: OperatorLike,
        y: ArrayLike,
        num_classes: int,
        *,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        intercept: bool = False,
        shape: ShapeLike | None = None,
        lipschitz: ScalarLike | None = None,
    ) -> None:
        classes = np.arange(_inputs.count("num_classes", num_classes, minimum=2))
        y = _inputs.numeric("y", y)
        if y.ndim != 1:
            raise ValueError(f"`y` must hold one class number per sample, but has shape {y.shape}.")
        if weights is not None and (found := _inputs.numeric("weights", weights).shape) != y.shape:
            raise ValueError(f"`weights` must have the shape of `y`, {y.shape}, not {found}.")
        expected = len(y), len(classes)
        if offset is not None and (found := _inputs.numeric("offset", offset).shape) != expected:
            raise ValueError(f"`offset` must have shape {expected}, one per class, not {found}.")
        y = np.asarray(y) if _jax.is_on_host(y) else y
        with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
            one_hot = y[:, None] == classes[None]
        if (found := _inputs.culprit(_has_class, y, one_hot)) is not None:
            raise ValueError(
                f"`y` must hold class numbers from 0 to {classes[-1]}, but holds {found}."
            )
        self.data, self.shape = linear_data(
            A,
            one_hot.astype(y.dtype),
            weights,
            offset,
            intercept,
            shape,
            lipschitz,
            has_labels=True,
        )

    def f(self, u: Array) -> Float[Array, "..."]:
        return -self.data.y * _log_softmax(u)

    def f_prime(self, u: Array) -> Array:
        return self._less_targets(_softmax(u))

    def f_double_prime(self, u: Array) -> Curvature:
        p = _softmax(u)
        return Curvature(p, p)

    def fenchel_young_gap(self, u: Array, theta: Array) -> Float[Array, "..."]:
        # The true class's probability is what the others leave, which may round to below 0.
        q = jnp.where(self.data.y == 1, jnp.maximum(1 + theta, 0), theta)
        is_feasible = theta >= -1 - 4 * jnp.finfo(q.dtype).eps
        return jnp.where(is_feasible, divergence(q, _log_softmax(u)), jnp.inf)

    def has_valid_targets(self) -> Flag:
        return jnp.all(jnp.any(self.data.y == 1, axis=1))

    @staticmethod
    def bounding_targets(y: AnyArray) -> list[AnyArray]:
        return [y == 1]

    def fit_intercept(self, u: Array) -> Array:
        def direction(b: Array) -> Array:
            p = _softmax(u + b)
            curvature = self.curvature_from(Curvature(p, p))
            return -curvature.intercept_step(self.weigh(self._less_targets(p)))

        # One step of iterative scaling brings in any class that Newton's method could not see.
        counts, weights = jnp.sum(self.weigh(self.data.y), 0), self.weigh(jnp.ones_like(u))
        start = jnp.log(counts) - logsumexp(jax.nn.log_softmax(u), 0, weights)
        return intercepts.by_damped_newton(direction, start[None])

    def normalised_intercept(self, b: Array) -> Array:
        return b - jnp.mean(b)

    def _less_targets(self, p: Array) -> Array:
        # For the true class, p − 1 would cancel.
        wrong = (1 - self.data.y) * p
        return wrong - self.data.y * class_sums(wrong)


def _softmax(u: Array) -> Array:
    powers = jnp.exp(u - jax.lax.stop_gradient(_largest(u)))
    return powers / class_sums(powers)


def _largest(u: Array) -> Array:
    return jnp.take_along_axis(u, jnp.argmax(u, axis=1, keepdims=True), axis=1)


def _log_softmax(u: Array) -> Array:
    """Accurate even for a probability that rounds to 1."""
    is_top = jnp.arange(u.shape[1])[None] == jnp.argmax(u, axis=1, keepdims=True)
    u -= _largest(u)
    return u - jnp.log1p(class_sums(jnp.where(is_top, 0, jnp.exp(u))))


def _has_class(_y: AnyArray, one_hot: AnyArray) -> AnyArray:
    return one_hot.any(axis=1)
