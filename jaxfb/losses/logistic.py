"""The logistic loss."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Array, Float

from jaxfb import _inputs
from jaxfb._types import AnyArray, ArrayLike, Flag, ScalarLike, ShapeLike
from jaxfb.losses.data import LinearData, linear_data
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.operators.convert import OperatorLike
from jaxfb.operators.curvature import Curvature


class Logistic(AbstractLinearLoss):
    """F(x) = Σ wᵢ log(1 + exp(−yᵢuᵢ)), with u = Ax + offset.

    The labels `y` are ±1, or 0 and 1 with 0 read as −1. The other arguments are those of
    `LeastSquares`. x takes the dtype of A.

    Example:
        >>> import jaxfb as fb
        >>> round(float(fb.Logistic([[1.0], [2.0]], [0, 1])([0.0])), 4)  # 2 log 2
        1.3863
    """

    data: LinearData
    shape: tuple[int, ...] | None = eqx.field(static=True)
    max_curvature: ClassVar[float] = 0.25
    is_self_concordant: ClassVar[bool] = True
    needed_for_intercept: ClassVar[str] = "both labels in each column"

    def __init__(
        self,
        A: OperatorLike,
        y: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        intercept: bool = False,
        shape: ShapeLike | None = None,
        lipschitz: ScalarLike | None = None,
    ) -> None:
        self.data, self.shape = linear_data(
            A, y, weights, offset, intercept, shape, lipschitz, has_labels=True
        )
        if (found := _inputs.culprit(_is_label, self.data.y)) is not None:
            raise ValueError(f"`y` must hold the labels ±1, or else 0 and 1, but holds {found}.")

    def f(self, u: Array) -> Float[Array, "..."]:
        return jax.nn.softplus(-self._signs * u)

    def f_prime(self, u: Array) -> Array:
        return -self._signs * jax.nn.sigmoid(-self._signs * u)

    def f_double_prime(self, u: Array) -> Curvature:
        return Curvature(jax.nn.sigmoid(u) * jax.nn.sigmoid(-u))

    def fenchel_young_gap(self, u: Array, theta: Array) -> Float[Array, "..."]:
        p = -self._signs * theta
        conjugate = xlogy(p, p) + xlog1py(1 - p, -p)
        return jnp.where((p >= 0) & (p <= 1), self.f(u) + conjugate - u * theta, jnp.inf)

    def has_valid_targets(self) -> Flag:
        return jnp.all(_is_label(self.data.y))

    @staticmethod
    def bounding_targets(y: AnyArray) -> list[AnyArray]:
        return [y == 1, y != 1]

    @property
    def _signs(self) -> Float[Array, "..."]:
        return jnp.where(self.data.y == 0, -1, self.data.y)


def _is_label(y: AnyArray) -> AnyArray:
    return (y == 1) | (y == -1) | ((y == 0) & (y != -1).all())
