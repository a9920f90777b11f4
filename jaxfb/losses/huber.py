"""Huber's loss."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfb import _inputs, _tree
from jaxfb._types import ArrayLike, Flag, Scalar, ScalarLike, ShapeLike
from jaxfb.losses.linear import AbstractLinearLoss, LinearData, linear_data
from jaxfb.operators.convert import OperatorLike


class Huber(AbstractLinearLoss):
    """F(x) = Σ wᵢ h((Ax − y)ᵢ), with h(r) = r²/2 up to |r| = δ and δ|r| − δ²/2 beyond.

    `delta` is δ > 0, in the units of `y`. The other arguments are those of `LeastSquares`, and
    are real.

    Example:
        >>> import jaxfb as fb
        >>> float(fb.Huber([[1.0], [1.0]], [0.5, 3.0], delta=1.0)([0.0]))
        2.625
    """

    data: LinearData
    delta: Scalar
    shape: tuple[int, ...] | None = eqx.field(static=True)
    max_curvature: ClassVar[float] = 1.0

    def __init__(
        self,
        A: OperatorLike,
        y: ArrayLike,
        delta: ScalarLike,
        *,
        weights: ArrayLike | None = None,
        shape: ShapeLike | None = None,
        lipschitz: ScalarLike | None = None,
    ) -> None:
        self.data, self.shape = linear_data(A, y, weights, shape, lipschitz)
        self.delta = _inputs.scalar("delta", delta, _inputs.POSITIVE)
        if _tree.is_complex(self.data.y):
            raise TypeError("`A` and `y` must be real for Huber's loss.")

    @property
    def is_quadratic(self) -> bool:
        return False

    def f(self, u: Array) -> Float[Array, "..."]:
        clipped = self.f_prime(u)
        return clipped * (u - self.data.y - 0.5 * clipped)

    def f_prime(self, u: Array) -> Array:
        r = u - self.data.y
        return jnp.where(self._is_inlier(r), r, jnp.sign(r) * _tree.as_real(self.delta, u))

    def f_double_prime(self, u: Array) -> Float[Array, "..."]:
        return self._is_inlier(u - self.data.y).astype(u.dtype)

    def fenchel_young_gap(self, u: Array, theta: Array) -> Float[Array, "..."]:
        clipped = self.f_prime(u)
        gap = (clipped - theta) * (u - self.data.y - 0.5 * (clipped + theta))
        return jnp.where(self._is_inlier(theta), gap, jnp.inf)

    def has_valid_targets(self) -> Flag:
        return _inputs.holds(_inputs.POSITIVE, self.delta)

    def _is_inlier(self, r: Array) -> Array:
        return jnp.abs(r) <= _tree.as_real(self.delta, r)
