"""The logistic loss."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Array, Float

from jaxfb import _jax, _tree
from jaxfb._tree import Flag
from jaxfb.losses.linear import AbstractLinearLoss, LinearData, linear_data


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
    max_bend: ClassVar[float] = 0.25

    def __init__(
        self, A: Any, y: Any, *, weights: Any = None, shape: Any = None, lipschitz: Any = None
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

    def misfit(self, u: Array) -> Float[Array, "..."]:
        return jax.nn.softplus(-self._signs * u)

    def slope(self, u: Array) -> Array:
        return -self._signs * jax.nn.sigmoid(-self._signs * u)

    def bend(self, u: Array) -> Float[Array, "..."]:
        return jax.nn.sigmoid(u) * jax.nn.sigmoid(-u)

    def slack(self, u: Array, theta: Array) -> Float[Array, "..."]:
        p = -self._signs * theta
        conjugate = xlogy(p, p) + xlog1py(1 - p, -p)
        return jnp.where((p >= 0) & (p <= 1), self.misfit(u) + conjugate - u * theta, jnp.inf)

    def has_valid_targets(self) -> Flag:
        return _are_labels(self.data.y)

    @property
    def _signs(self) -> Float[Array, "..."]:
        return jnp.where(self.data.y == 0, -1, self.data.y)


def _are_labels(y: Any) -> Any:
    return ((y == 1) | (y == -1)).all() | ((y == 1) | (y == 0)).all()
