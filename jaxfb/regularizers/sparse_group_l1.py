"""The sparse-group Lasso penalty."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer, PyTree

from jaxfb import _inputs, _tree
from jaxfb._types import ArrayLike, Flag, Scalar
from jaxfb.manifolds.sparse_group_support import SparseGroupSupport
from jaxfb.prox.monotone_newton import descend
from jaxfb.prox.partition import AbstractPartition, Groups, as_partition
from jaxfb.regularizers import _weights
from jaxfb.regularizers._entries import on_features, require_real, unweighted
from jaxfb.regularizers.base import AbstractBlockSeparable, AbstractGauge, ratio
from jaxfb.regularizers.group_l1 import GroupL1, per_group
from jaxfb.regularizers.l1 import L1


class SparseGroupL1(AbstractGauge[SparseGroupSupport], AbstractBlockSeparable[SparseGroupSupport]):
    """R(x) = Σ l1ᵢ|xᵢ| + Σ group_g‖x_g‖, which zeroes groups, and entries within the others.

    x is any real pytree. A weight of `inf` holds its entry or its group at 0.

    Args:
        l1: A scalar, or one weight per entry, shaped like x.
        group: A scalar, or one weight per group in the order of the sorted labels.
        groups: A block size, or one label per entry, as in `GroupL1`.
        positive: Also require x ≥ 0. With `l1=0`, that is the non-negative group Lasso.

    Example:
        >>> import jaxfb as fb
        >>> fb.SparseGroupL1(l1=1.0, group=2.0, groups=2).prox([5.0, 0.5, 2.0, -2.0]).tolist()
        [2.0, 0.0, 0.0, 0.0]
    """

    l1: PyTree
    group: Float[Array, "..."]
    groups: AbstractPartition
    positive: bool = eqx.field(static=True)

    def __init__(
        self, l1: PyTree, group: ArrayLike, groups: Groups, *, positive: bool = False
    ) -> None:
        self.l1 = _inputs.weights("l1", l1)
        self.group = _inputs.real("group", group, _inputs.WEIGHT)
        self.groups = as_partition(groups)
        self.positive = bool(positive)

    def value(self, x: PyTree) -> Scalar:
        of_entries, of_groups = self._terms(x)
        return of_entries.value(x) + of_groups.value(x)

    def identify(
        self,
        z: PyTree,
        gamma: Array,
        previous: SparseGroupSupport | None = None,
        tol: Scalar | None = None,
    ) -> SparseGroupSupport:
        # Shrinking a group keeps its zeros and signs, so the two proxes compose.
        of_entries, of_groups = self._terms(z)
        support = of_entries.identify(z, gamma)
        groups = of_groups.identify(support.point, gamma)
        return SparseGroupSupport(groups, support.lam, self.positive)

    def prox_on(self, manifold: SparseGroupSupport, z: PyTree, gamma: Scalar) -> PyTree:
        of_entries, of_groups = self._terms(z)
        thresholded = of_entries.prox_on(manifold.entries, z, gamma)
        return of_groups.prox_on(manifold.groups, thresholded, gamma)

    def is_polyhedral(self, x: PyTree) -> bool:
        return False

    def is_valid(self) -> Flag:
        return _inputs.holds(_inputs.WEIGHT, (self.l1, self.group))

    def scaled(self, factor: Scalar) -> "SparseGroupL1":
        l1, group = _weights.scaled(factor, (self.l1, self.group))
        return SparseGroupL1(l1, group, self.groups, positive=self.positive)

    def unpenalised_subspace(self, x: PyTree) -> Callable[[PyTree], PyTree] | None:
        return None if self.positive else unweighted(self._total_weights(x))

    def polar(self, v: PyTree, manifold: SparseGroupSupport | None = None) -> Scalar:
        return jnp.max(self._group_violation(v))

    def restrict(self, features: Integer[Array, " size"], x: Array) -> "SparseGroupL1":
        (l1, _), (_, of_groups) = self._weights(x), self._terms(x)
        of_groups = of_groups.restrict(features, x)
        l1 = on_features(l1, features, x)
        return SparseGroupL1(l1, of_groups.lam, of_groups.groups, positive=self.positive)

    def violation(self, v: Array) -> Float[Array, "..."]:
        return self.groups.spread(self._group_violation(v)).reshape(v.shape)

    def block_max(self, values: Float[Array, "*x"]) -> Float[Array, "*x"]:
        return GroupL1(self.group, self.groups).block_max(values)

    def _weights(self, x: PyTree) -> tuple[Array, Array]:
        require_real(self, x)
        l1 = _inputs.per_entry("l1", self.l1, x)
        return l1, per_group("group", self.group, self.groups, x)

    def _total_weights(self, x: PyTree) -> Array:
        """For each entry, its own weight plus that of its group."""
        l1, group = self._weights(x)
        return l1 + (self.groups.spread(group) if group.ndim else group)

    def _terms(self, x: PyTree) -> tuple[L1, GroupL1]:
        """The two terms of R, once a mismatch with `x` has been reported under its own name."""
        self._weights(x)
        return L1(self.l1, positive=self.positive), GroupL1(self.group, self.groups)

    def _group_violation(self, v: PyTree) -> Float[Array, " groups"]:
        """For each group, the least t with ‖max(size − t·l1, 0)‖ ≤ t·group."""
        (l1, group), flat = self._weights(v), _tree.flatten(v)
        size = flat if self.positive else jnp.abs(flat)
        size = jnp.where(jnp.isinf(self._total_weights(v)), 0, size)
        l1, group = _weights.finite(l1), _weights.finite(group)

        def newton(t: Float[Array, " groups"]) -> Float[Array, " groups"]:
            norms, directions = self.groups.decompose(
                jnp.maximum(size - self.groups.spread(t) * l1, 0)
            )
            return t + ratio(norms - t * group, self.groups.sum(directions * l1) + group)

        # The excess is convex and decreasing in t, so Newton's method rises to its root from 0.
        first = newton(jnp.zeros(self.groups.count(v), size.dtype))
        return -descend(lambda negated: -newton(-negated), -first)
