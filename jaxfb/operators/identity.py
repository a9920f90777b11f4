"""The operator of denoising."""

import equinox as eqx
from jaxtyping import Array

from jaxfb import _inputs
from jaxfb._types import ShapeLike
from jaxfb.operators.orthogonal import AbstractOrthogonal


class Identity(AbstractOrthogonal):
    """Ax = x, real or complex: with `LeastSquares`, denoising.

    Args:
        shape: The shape of x, and of y.

    Example:
        >>> import jaxfb as fb
        >>> float(fb.LeastSquares(fb.Identity((2,)), [1.0, 2.0])([1.0, 4.0]))
        2.0
    """

    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: ShapeLike) -> None:
        self.shape = _inputs.shape(shape)

    def forward(self, x: Array) -> Array:
        return x

    def inverse(self, c: Array) -> Array:
        return c
