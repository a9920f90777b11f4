"""The simplex."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _inputs, _tree
from jaxfb._types import Flag, Scalar, ScalarLike
from jaxfb.manifolds.simplex_face import SimplexFace
from jaxfb.regularizers._entries import flatten_real
from jaxfb.regularizers.constraint import AbstractSumConstraint


class Simplex(AbstractSumConstraint):
    """The constraint x ≥ 0 and Σ xᵢ = total, over all the entries of a real pytree x.

    Args:
        total: A non-negative scalar.

    Example:
        >>> import jaxfb as fb
        >>> fb.Simplex().prox([1.0, 0.5, -1.0]).tolist()
        [0.75, 0.25, 0.0]
    """

    total: Scalar

    def __init__(self, total: ScalarLike = 1.0) -> None:
        self.total = _inputs.scalar("total", total, _inputs.NON_NEGATIVE)

    def contains(self, x: PyTree) -> Flag:
        flat = flatten_real(self, x)
        return jnp.all(flat >= 0) & self._meets_bound(flat)

    def identify(
        self,
        z: PyTree,
        gamma: Array,
        previous: SimplexFace | None = None,
        tol: Scalar | None = None,
    ) -> SimplexFace:
        flat = flatten_real(self, z)
        # Projecting a sum that is short by rounding error would lift every zero.
        point = jnp.where((gamma == 0) & self.contains(z), flat, self._onto_simplex(flat, previous))
        return SimplexFace(_tree.unflatten(z, point), self._bound(z), jnp.array(True), signed=False)

    def conjugate(self, v: PyTree) -> Scalar:
        return self._bound(v) * jnp.max(flatten_real(self, v))

    def _bound(self, x: PyTree) -> Scalar:
        return _tree.as_real(self.total, x)
