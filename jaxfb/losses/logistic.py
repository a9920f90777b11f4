"""The logistic loss."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Array, Float

from jaxfb import _jax, _tree
from jaxfb._types import AnyArray, ArrayLike, Flag, ScalarLike, ShapeLike, Untyped
from jaxfb.losses.linear import AbstractLinearLoss, LinearData, linear_data
from jaxfb.operators.convert import OperatorLike


class Logistic(AbstractLinearLoss):
    """F(x) = Σ wᵢ log(1 + exp(−yᵢ(Ax)ᵢ)).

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

    def __init__(
        self,
        A: OperatorLike,
        y: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        shape: ShapeLike | None = None,
        lipschitz: ScalarLike | None = None,
    ) -> None:
        self.data, self.shape = linear_data(A, y, weights, shape, lipschitz, has_labels=True)
        if _tree.is_complex(self.data.y):
            raise TypeError("`A` must be real for a logistic loss.")
        if _jax.is_concrete(self.data.y) and not _are_labels(np.asarray(self.data.y)):
            found = np.unique(self.data.y)[:5]
            raise ValueError(f"`y` must hold the labels ±1, or 0 and 1, but holds {found}.")

    @property
    def is_quadratic(self) -> bool:
        return False

    def f(self, u: Array) -> Float[Array, "..."]:
        return jax.nn.softplus(-self._signs * u)

    def f_prime(self, u: Array) -> Array:
        return -self._signs * jax.nn.sigmoid(-self._signs * u)

    def f_double_prime(self, u: Array) -> Float[Array, "..."]:
        return jax.nn.sigmoid(u) * jax.nn.sigmoid(-u)

    def fenchel_young_gap(self, u: Array, theta: Array) -> Float[Array, "..."]:
        p = -self._signs * theta
        conjugate = xlogy(p, p) + xlog1py(1 - p, -p)
        return jnp.where((p >= 0) & (p <= 1), self.f(u) + conjugate - u * theta, jnp.inf)

    def has_valid_targets(self) -> Flag:
        return _are_labels(self.data.y)

    @property
    def _signs(self) -> Float[Array, "..."]:
        return jnp.where(self.data.y == 0, -1, self.data.y)


def _are_labels(y: AnyArray) -> Untyped:
    return ((y == 1) | (y == -1)).all() | ((y == 1) | (y == 0)).all()
