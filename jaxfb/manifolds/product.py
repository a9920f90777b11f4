"""Products of manifolds, one for each subtree of x."""

import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, PyTree

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.base import AbstractManifold


class Product(AbstractManifold):
    """The manifold of a sum of regularizers on disjoint subtrees of x.

    Attributes:
        tree: A pytree prefix of the point, with a manifold at each leaf.
    """

    tree: PyTree

    # Spelled out, since type checkers take the abstract `point` for a field.
    def __init__(self, tree: PyTree) -> None:
        self.tree = tree

    @property
    def parts(self) -> list[AbstractManifold]:
        """The factors, in the order of the leaves of `tree`."""
        return jax.tree.leaves(self.tree, is_leaf=_is_manifold)

    @property
    def point(self) -> PyTree:
        return self._join([part.point for part in self.parts])

    @property
    def dimension(self) -> Int32[Array, ""]:
        return jnp.sum(jnp.stack([part.dimension for part in self.parts]), dtype=jnp.int32)

    @property
    def dimension_is_bound(self) -> Flag:
        return jnp.any(jnp.stack([part.dimension_is_bound for part in self.parts]))

    @property
    def margin_is_bound(self) -> bool:
        return any(part.margin_is_bound for part in self.parts)

    def project(self, v: PyTree) -> PyTree:
        return self._join([part.project(u) for part, u in self._split(v)])

    def embed(self, coordinates: Float[Array, " size"]) -> PyTree:
        padded = jnp.pad(coordinates, (0, coordinates.size))
        starts = itertools.accumulate((part.dimension for part in self.parts), initial=0)
        pieces = []
        for part, start in zip(self.parts, starts, strict=False):
            # A start past the end is clamped, which leaves only padding.
            own = jax.lax.dynamic_slice_in_dim(padded, start, coordinates.size)
            pieces.append(part.embed(_tree.as_real(own, part.point)))
        return self._join(pieces)

    def gradient(self) -> PyTree:
        return self._join([part.gradient() for part in self.parts])

    def hessian(self, v: PyTree, loss_gradient: PyTree) -> PyTree:
        return self._join([part.hessian(u, g) for part, u, g in self._split(v, loss_gradient)])

    def retract(self, v: PyTree) -> "Product":
        return Product(self._join([part.retract(u) for part, u in self._split(v)]))

    def reach(self, v: PyTree) -> Scalar:
        return jnp.min(_tree.flatten([part.reach(u) for part, u in self._split(v)]))

    def margin(self, subgradient: PyTree) -> Scalar:
        return jnp.min(_tree.flatten([part.margin(u) for part, u in self._split(subgradient)]))

    def same_as(self, other: AbstractManifold) -> Flag:
        assert isinstance(other, Product)
        pairs = zip(self.parts, other.parts, strict=True)
        return jnp.all(jnp.stack([mine.same_as(theirs) for mine, theirs in pairs]))

    def _split(self, *vectors: PyTree) -> Iterator[tuple[PyTree, ...]]:
        structure = jax.tree.structure(self.tree, is_leaf=_is_manifold)
        return zip(self.parts, *map(structure.flatten_up_to, vectors), strict=True)

    def _join(self, pieces: list[PyTree]) -> PyTree:
        return jax.tree.structure(self.tree, is_leaf=_is_manifold).unflatten(pieces)


def _is_manifold(node: object) -> bool:
    return isinstance(node, AbstractManifold)
