"""The squared error."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfb._types import ArrayLike, Flag, ScalarLike, ShapeLike
from jaxfb.losses.linear import AbstractLinearLoss, LinearData, linear_data
from jaxfb.operators.convert import OperatorLike


class LeastSquares(AbstractLinearLoss):
    """F(x) = ½ Σ wᵢ|(Ax − y)ᵢ|², real or complex.

    Args:
        A: An m×n array, sparse matrix or Lineax operator, one of jaxfb's operators, or a linear
            function of x.
        y: Shape (m,); or (m, tasks), which gives x the shape (n, tasks); or the shape of the
            operator's output.
        weights: One non-negative weight per row, or per entry, of `y`.
        shape: Makes x a matrix or an image, which A sees flattened in row-major order. A function
            `A` needs it, and sees x in this shape.
        lipschitz: The Lipschitz constant of ∇F, if known. Otherwise it is computed on demand.

    Example:
        >>> import jaxfb as fb
        >>> float(fb.LeastSquares([[1, 1], [0, 1]], [3, 1])([1.0, 1.0]))
        0.5
    """

    data: LinearData
    shape: tuple[int, ...] | None = eqx.field(static=True)
    max_curvature: ClassVar[float] = 1.0

    def __init__(
        self,
        A: OperatorLike,
        y: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        shape: ShapeLike | None = None,
        lipschitz: ScalarLike | None = None,
    ) -> None:
        self.data, self.shape = linear_data(A, y, weights, shape, lipschitz)

    @property
    def is_quadratic(self) -> bool:
        return True

    def f(self, u: Array) -> Float[Array, "..."]:
        return _half_square(u - self.data.y)

    def f_prime(self, u: Array) -> Array:
        return u - self.data.y

    def f_double_prime(self, u: Array) -> None:
        return None

    def fenchel_young_gap(self, u: Array, theta: Array) -> Float[Array, "..."]:
        return _half_square(self.f_prime(u) - theta)

    def has_valid_targets(self) -> Flag:
        return jnp.array(True)


def _half_square(r: Array) -> Float[Array, "..."]:
    return 0.5 * (jnp.conj(r) * r).real
