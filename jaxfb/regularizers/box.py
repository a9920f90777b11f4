"""Bounds on each entry."""

import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfb import _inputs, _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.box_face import BoxFace
from jaxfb.regularizers._entries import LOWER, UPPER, keeping, require_real
from jaxfb.regularizers.base import AbstractPiecewiseQuadratic, Pieces
from jaxfb.regularizers.constraint import AbstractConstraint


class Box(AbstractConstraint[BoxFace], AbstractPiecewiseQuadratic[BoxFace]):
    """The constraint lowerᵢ ≤ xᵢ ≤ upperᵢ. x is any real pytree.

    Args:
        lower: A scalar, or one bound per entry, shaped like x. It may be `-inf`.
        upper: Likewise, and at least `lower`. It may be `inf`.

    Example:
        >>> import jaxfb as fb
        >>> fb.Box(0.0, [1.0, 1.0, float("inf")]).prox([3.0, -2.0, 5.0]).tolist()
        [1.0, 0.0, 5.0]
    """

    lower: PyTree
    upper: PyTree

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        self.lower = _as_bound("lower", lower, LOWER)
        self.upper = _as_bound("upper", upper, UPPER)
        for low, high in self._pairs():
            if _inputs.culprit(operator.le, low, high) is not None:
                raise ValueError("`lower` must not exceed `upper`, or the box is empty.")

    def contains(self, x: PyTree) -> Flag:
        flat, (lower, upper) = _tree.flatten(x), self._bounds(x)
        return jnp.all((lower <= flat) & (flat <= upper))

    def identify(
        self, z: PyTree, gamma: Array, previous: BoxFace | None = None, tol: Scalar | None = None
    ) -> BoxFace:
        return BoxFace.clipping(z, *self._bounds(z))

    def prox_on(self, manifold: BoxFace, z: PyTree, gamma: Scalar) -> PyTree:
        lower, upper = self._bounds(z)
        bound = jnp.where(manifold.sides < 0, lower, upper)
        return _tree.unflatten(z, jnp.where(manifold.active, _tree.flatten(z), bound))

    def is_valid(self) -> Flag:
        ordered = jnp.stack([jnp.all(low <= high) for low, high in self._pairs()])
        return ordered.all() & _inputs.holds(LOWER, self.lower) & _inputs.holds(UPPER, self.upper)

    def unpenalised_subspace(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        lower, upper = self._bounds(x)
        return keeping(jnp.isinf(lower) & jnp.isinf(upper))

    def dual_scale(self, v: PyTree, manifold: BoxFace) -> Scalar:
        # No multiple of a v that points to an open side has a finite R*.
        flat, (lower, upper) = _tree.flatten(v), self._bounds(v)
        escapes = ((flat < 0) & jnp.isinf(lower)) | ((flat > 0) & jnp.isinf(upper))
        return _tree.as_real(~jnp.any(escapes), v)

    def conjugate(self, v: PyTree) -> Scalar:
        flat, (lower, upper) = _tree.flatten(v), self._bounds(v)
        corner = jnp.where(flat < 0, lower, upper)
        return jnp.sum(flat * jnp.where(jnp.isinf(corner), 0, corner))

    def pieces(self, x: Float[Array, "..."]) -> Pieces:
        return Pieces(_tree.as_real(0, x), _tree.as_real(0, x), *self._bounds(x))

    def _bounds(self, x: PyTree) -> tuple[Array, Array]:
        require_real(self, x)
        return _inputs.per_entry("lower", self.lower, x), _inputs.per_entry("upper", self.upper, x)

    def _pairs(self) -> list[tuple[Array, Array]]:
        """The leaves of `lower` and `upper` that bound the same entries."""
        lows, highs = jax.tree.leaves(self.lower), jax.tree.leaves(self.upper)
        if len(lows) == 1 or len(highs) == 1:
            lows, highs = lows * len(highs), highs * len(lows)
        if len(lows) != len(highs) or not all(map(_broadcast_together, lows, highs)):
            shapes = jax.tree.map(jnp.shape, [self.lower, self.upper])
            raise ValueError(f"`lower` and `upper` must fit the same x, but have shapes {shapes}.")
        return list(zip(lows, highs, strict=True))


def _as_bound(name: str, value: PyTree, require: _inputs.Requirement) -> PyTree:
    if value is None:
        raise TypeError(f"`{name}` must be a number or an array; an infinite one is no bound.")
    return jax.tree.map(lambda v: _inputs.real(name, v), _inputs.tree(name, value, require))


def _broadcast_together(a: Array, b: Array) -> bool:
    if a.ndim != b.ndim:
        return 0 in (a.ndim, b.ndim)
    return all(m == n or 1 in (m, n) for m, n in zip(a.shape, b.shape, strict=True))
