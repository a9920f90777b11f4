"""The squared error."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfb import _inputs
from jaxfb._types import ArrayLike, Flag, ScalarLike, ShapeLike
from jaxfb.losses.data import LinearData, linear_data
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.operators.convert import OperatorLike
from jaxfb.operators.curvature import Curvature


class LeastSquares(AbstractLinearLoss):
    """F(x) = ½ Σ wᵢ|uᵢ − yᵢ|² with u = Ax + offset, real or complex.

    Args:
        A: An m×n array, sparse matrix or Lineax operator, one of jaxfb's operators, or a linear
            function of x.
        y: Shape (m,); or (m, tasks), which gives x the shape (n, tasks); or the shape of the
            operator's output.
        weights: One non-negative weight per row, or per entry, of `y`.
        offset: A number, or one per row or per entry of `y`.
        intercept: Whether u also holds an unpenalised intercept, over which F is minimised: one
            for each task if `A` is a matrix, and otherwise one in all. x keeps its shape, and
            `loss.intercept(x)` gives the minimiser.
        shape: Makes x a matrix or an image, which A sees flattened in row-major order. A function
            `A` needs it, and sees x in this shape.
        lipschitz: The Lipschitz constant of ∇F, if known. Otherwise it is computed on demand.
        real: Whether x is real even if `A` or `y` is complex. So it is, without this, for an `A`
            that takes only real arrays.

    Example:
        >>> import jaxfb as fb
        >>> float(fb.LeastSquares([[1, 1], [0, 1]], [3, 1])([1.0, 1.0]))
        0.5
    """

    data: LinearData
    shape: tuple[int, ...] | None = eqx.field(static=True)
    max_curvature: ClassVar[float] = 1.0
    is_residual: ClassVar[bool] = True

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
        real: bool = False,
    ) -> None:
        arguments = A, y, weights, offset, intercept, shape, lipschitz
        self.data, self.shape = linear_data(
            *arguments, is_residual=True, is_real=False, has_real_x=_inputs.flag("real", real)
        )

    @property
    def is_quadratic(self) -> bool:
        return True

    def f(self, u: Array) -> Float[Array, "..."]:
        return _half_square(u - self.data.y)

    def f_prime(self, u: Array) -> Array:
        return u - self.data.y

    def f_double_prime(self, u: Array) -> Curvature:
        return Curvature()

    def fenchel_young_gap(self, u: Array, theta: Array) -> Float[Array, "..."]:
        return _half_square(self.f_prime(u) - theta)

    def has_valid_targets(self) -> Flag:
        return jnp.array(True)

    def fit_intercept(self, u: Array) -> Array:
        return self.curvature_from(Curvature()).intercept_step(self.weigh(self.data.y - u))


def _half_square(r: Array) -> Float[Array, "..."]:
    return 0.5 * (jnp.conj(r) * r).real
