"""Rewrites of a problem that make first-order steps on it cheap, or long."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfb import _tree
from jaxfb._tree import Scalar
from jaxfb.losses.base import AbstractField
from jaxfb.losses.hessians import (
    AbstractHessian,
    AbstractRowHessian,
    GramHessian,
    Rounded,
    along_rows,
)

_MAX_GRAM = 2048


class QuadraticModel(AbstractField):
    """∇F(x) = ∇F(anchor) + H(x − anchor).

    H is `hessian`; or, given `scales` d, it is dKd for a `hessian` K in single precision. Its error
    is then relative to x − anchor, so each new anchor refines the last, and the answer is as
    accurate as the gradient given.
    """

    anchor: Array
    anchor_gradient: Array
    hessian: Callable[[Array], Array]
    # The factors that take a move into the range of single precision, and a force back out of it.
    factors: tuple[Array, Array] | None

    def __init__(
        self,
        anchor: Array,
        gradient: Array,
        hessian: Callable[[Array], Array],
        scales: Float[Array, "..."] | None,
    ) -> None:
        self.anchor, self.anchor_gradient, self.hessian = anchor, gradient, hessian
        self.factors = None
        if scales is not None:
            scales = along_rows(scales, anchor) if scales.ndim else scales
            moves = jnp.where(scales > 0, jnp.abs(gradient) / scales, 0) + scales * jnp.abs(anchor)
            self.factors = scales / _tree.unit(moves), scales * _tree.unit(moves)

    def image(self, x: Array) -> Array:
        if self.factors is None:
            return self.hessian(x - self.anchor)
        return self.hessian(_tree.single(_tree.scale(self.factors[0], x - self.anchor)))

    def gradient_at(self, image: Array) -> Array:
        return self.anchor_gradient + self._force(image)

    def secant(self, move: Array, new: Array, old: Array) -> Scalar:
        # The `where` keeps XLA from handing the widening to its library for sums, which is slow.
        return _tree.dot(move, jnp.where(move == 0, 0, self._force(new - old)))

    def _force(self, image: Array) -> Array:
        if self.factors is None:
            return image
        return _tree.scale(self.factors[1], image.astype(self.anchor.dtype))


def multiplied_out(hessian: Any, size: int) -> Any:
    """The Gram matrix of a Hessian on `size` rows, if a product with it is the cheaper one."""
    if not isinstance(hessian, AbstractRowHessian) or not hessian.is_dense:
        return hessian
    if size > min(max(1.5 * hessian.max_rank, 128), _MAX_GRAM):
        return hessian
    return GramHessian(hessian.matrix(), hessian.max_rank)


def cheapest(hessian: AbstractHessian, x: Array) -> Rounded:
    """`hessian` in single precision with its scales if that is faster, else as it is."""
    rounded = hessian.rounded() if _tree.eps(x) < 1e-10 else None
    return (hessian, None) if rounded is None else rounded


def step_metric(regularizer: Any, diagonal: Float[Array, " n"], x: Array) -> Array:
    """A step for each block from the Hessian's `diagonal`, so that column scales do not matter."""
    diagonal = regularizer.block_max(jnp.broadcast_to(along_rows(diagonal, x), x.shape))
    return 1 / jnp.where(diagonal > 0, diagonal, _tree.unit(diagonal))
