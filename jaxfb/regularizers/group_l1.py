"""The ℓ1,2 norm, or group Lasso penalty."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Integer, PyTree

from jaxfb import _inputs, _tree
from jaxfb._types import ArrayLike, Flag, Scalar
from jaxfb.manifolds.group_support import GroupSupport
from jaxfb.prox.partition import AbstractPartition, Groups, as_partition
from jaxfb.regularizers import _weights
from jaxfb.regularizers._entries import keeping
from jaxfb.regularizers.base import AbstractBlockSeparable, AbstractGauge, ratio


class GroupL1(AbstractGauge[GroupSupport], AbstractBlockSeparable[GroupSupport]):
    """R(x) = Σ λ_g‖x_g‖, which zeroes whole groups. x is any pytree, real or complex.

    Args:
        lam: A scalar, or one weight per group in the order of the sorted labels. A weight of 0
            leaves its group unpenalised, and one of `inf` holds it at 0. No factor is added for a
            group's size.
        groups: A block size, or one label per entry, over x flattened in row-major order. For x of
            shape (n, T), `groups=T` makes a group of each row. It is fixed at compile time.

    Example:
        >>> import jaxfb as fb
        >>> fb.GroupL1(2.5, groups=2).prox([3.0, 4.0, 1.0, -1.0]).tolist()
        [1.5, 2.0, 0.0, 0.0]
        >>> float(fb.GroupL1([1.0, 10.0], groups=[0, 1, 0])([3.0, -2.0, 4.0]))
        25.0
    """

    lam: Float[Array, "..."]
    groups: AbstractPartition

    def __init__(self, lam: ArrayLike, groups: Groups) -> None:
        self.lam = _inputs.real("lam", lam, _inputs.WEIGHT)
        self.groups = as_partition(groups)

    def value(self, x: PyTree) -> Scalar:
        return _weights.weighted_sum(self._weights(x), self.groups.norms(_tree.flatten(x)))

    def identify(
        self,
        z: PyTree,
        gamma: Array,
        previous: GroupSupport | None = None,
        tol: Scalar | None = None,
    ) -> GroupSupport:
        flat, lam = _tree.flatten(z), self._weights(z)
        if gamma.ndim:
            # An empty group has a maximum of −∞.
            gamma = jnp.maximum(self.groups.max(gamma.ravel()), 0)
        before = self.groups.norms(flat)
        after = jnp.maximum(before - jnp.where(jnp.isinf(lam), lam, gamma * lam), 0)
        shrunk = self.groups.scale(after / jnp.where(before == 0, 1, before), flat)
        # Scaling by 0 would leave negative zeros.
        point = jnp.where(shrunk == 0, 0, shrunk)
        return GroupSupport(_tree.unflatten(z, point), after, _weights.capped(lam), self.groups)

    def prox_on(self, manifold: GroupSupport, z: PyTree, gamma: Scalar) -> PyTree:
        flat, lam = _tree.flatten(z), _weights.finite(self._weights(z))
        norms, directions = self.groups.decompose(flat)
        moved = flat - self.groups.scale(jnp.broadcast_to(gamma * lam, norms.shape), directions)
        return manifold.project(_tree.unflatten(z, moved))

    def is_polyhedral(self, x: PyTree) -> bool:
        return False

    def is_valid(self) -> Flag:
        return _inputs.holds(_inputs.WEIGHT, self.lam)

    def scaled(self, factor: Scalar) -> "GroupL1":
        return GroupL1(_weights.scaled(factor, self.lam), self.groups)

    def unpenalised_subspace(self, x: PyTree) -> Callable[[PyTree], PyTree] | None:
        lam = self._weights(x)
        return keeping(self.groups.spread(lam == 0)) if lam.ndim else None

    def polar(self, v: PyTree, manifold: GroupSupport | None = None) -> Scalar:
        return jnp.max(self._group_violation(v))

    def restrict(self, features: Integer[Array, " size"], x: Array) -> "GroupL1":
        lam = self._weights(x)
        groups, origins = self.groups.restrict(features, x)
        return GroupL1(lam[origins] if lam.ndim else lam, groups)

    def violation(self, v: Array) -> Float[Array, "..."]:
        return self.groups.spread(self._group_violation(v)).reshape(v.shape)

    def block_max(self, values: Float[Array, "*x"]) -> Float[Array, "*x"]:
        return self.groups.spread(self.groups.max(values.ravel())).reshape(values.shape)

    def _weights(self, x: PyTree) -> Float[Array, "..."]:
        return per_group("lam", self.lam, self.groups, x)

    def _group_violation(self, v: PyTree) -> Float[Array, " groups"]:
        lam = self._weights(v)
        return ratio(self.groups.norms(_tree.flatten(v)), lam)


def per_group(
    name: str, weights: Array, groups: AbstractPartition, x: PyTree
) -> Float[Array, "..."]:
    """`weights` in the real precision of `x`, once they and `groups` are seen to fit it."""
    count = groups.count(x)
    if weights.shape not in ((), (count,)):
        raise ValueError(
            f"`{name}` must be a scalar or have one value per group, but its shape is "
            f"{weights.shape} and x has {count} groups."
        )
    return _tree.as_real(weights, x)
