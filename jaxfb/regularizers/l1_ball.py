"""The ℓ1 ball."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _inputs, _tree
from jaxfb._types import Flag, Scalar, ScalarLike
from jaxfb.manifolds.simplex_face import SimplexFace
from jaxfb.regularizers._entries import flatten_real
from jaxfb.regularizers.constraint import AbstractSumConstraint


class L1Ball(AbstractSumConstraint):
    """The constraint Σ|xᵢ| ≤ radius, over all the entries of a real pytree x.

    Args:
        radius: A non-negative scalar.

    Example:
        >>> import jaxfb as fb
        >>> fb.L1Ball(3.0).prox([3.0, -2.0, 0.5]).tolist()
        [2.0, -1.0, 0.0]
    """

    radius: Scalar

    def __init__(self, radius: ScalarLike) -> None:
        self.radius = _inputs.scalar("radius", radius, _inputs.NON_NEGATIVE)

    def contains(self, x: PyTree) -> Flag:
        sizes = jnp.abs(flatten_real(self, x))
        return (jnp.sum(sizes) <= self._bound(x)) | self._meets_bound(sizes)

    def identify(
        self,
        z: PyTree,
        gamma: Array,
        previous: SimplexFace | None = None,
        tol: Scalar | None = None,
    ) -> SimplexFace:
        flat, radius = flatten_real(self, z), self._bound(z)
        sizes = jnp.abs(flat)
        inside = jnp.sum(sizes) < radius
        # A point that is being read, not moved, is on the surface if it is so up to rounding.
        on_surface = (gamma == 0) & self._meets_bound(sizes)
        heights = self._onto_simplex(sizes, previous)
        projected = jnp.where(heights == 0, 0, jnp.sign(flat) * heights)
        point = _tree.unflatten(z, jnp.where(inside | on_surface, flat, projected))
        return SimplexFace(point, radius, on_surface | ~inside, signed=True)

    def conjugate(self, v: PyTree) -> Scalar:
        return self._bound(v) * _tree.max_abs(v)

    def _bound(self, x: PyTree) -> Scalar:
        return _tree.as_real(self.radius, x)
