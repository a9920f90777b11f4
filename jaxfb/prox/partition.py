"""Disjoint groups of the entries of a flattened vector, and reductions over them."""

import abc
import functools
import math
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Integer, PyTree, Shaped

from jaxfb import _inputs, _jax, _tree
from jaxfb._types import AnyArray, ArrayLike, Untyped

_MAX_UNROLLED = 8
# A block size, or one label per entry.
Groups: TypeAlias = "int | ArrayLike | AbstractPartition"


class AbstractPartition(eqx.Module):
    """Assigns each entry to one group. Values per group are in the order of the sorted labels."""

    @abc.abstractmethod
    def count(self, x: PyTree) -> int:
        """The number of groups in `x`; a `ValueError` if the partition does not fit it."""

    @abc.abstractmethod
    def group_of(self, entries: Integer[Array, " size"]) -> Integer[Array, " size"]:
        """The group of each of the given entries."""

    @abc.abstractmethod
    def sum(self, values: Float[Array, " n"]) -> Float[Array, " groups"]:
        """The sum over each group."""

    @abc.abstractmethod
    def max(self, values: Float[Array, " n"]) -> Float[Array, " groups"]:
        """The largest value in each group."""

    @abc.abstractmethod
    def spread(self, values: Shaped[Array, " groups"]) -> Shaped[Array, " n"]:
        """For each entry, the value of its group."""

    def scale(self, factors: Float[Array, " groups"], flat: Inexact[Array, " n"]) -> Array:
        """Each group times its own factor."""
        return _tree.scale(self.spread(factors), flat)

    def dot(self, u: Inexact[Array, " n"], v: Inexact[Array, " n"]) -> Float[Array, " groups"]:
        """The real inner product within each group."""
        return self.sum((jnp.conj(u) * v).real)

    def decompose(
        self, flat: Inexact[Array, " n"]
    ) -> tuple[Float[Array, " groups"], Inexact[Array, " n"]]:
        """The norm and the direction of each group. At 0 both are 0, with all their derivatives."""
        peak = self.max(jnp.abs(jax.lax.stop_gradient(flat)))
        unit = jnp.where(peak > 0, peak, 1)
        # In units of the group's own peak, no square overflows or underflows.
        flat = self.scale(1 / unit, flat)
        squares = self.dot(flat, flat)
        length = jnp.sqrt(jnp.where(squares == 0, 1, squares))
        norms = jnp.where(squares == 0, 0, unit * length)
        return norms, self.scale(jnp.where(squares == 0, 0, 1 / length), flat)

    def norms(self, flat: Inexact[Array, " n"]) -> Float[Array, " groups"]:
        return self.decompose(flat)[0]

    def restrict(
        self, rows: Integer[Array, " size"], x: Array
    ) -> tuple["AbstractPartition", Integer[Array, " groups"]]:
        """The partition of `x[rows]`, and the group of `x` that each of its groups is part of."""
        width, count = math.prod(x.shape[1:]), self.count(x)

        def within_rows(length: int) -> Array:
            return (length * rows[:, None] + jnp.arange(length, dtype=rows.dtype)[None]).ravel()

        if isinstance(self, Blocks) and width % self.size == 0:
            return Blocks(self.size), within_rows(width // self.size)
        groups = self.group_of(within_rows(width))
        if count <= groups.size:
            return TracedLabels(count, groups), jnp.arange(count)
        # Naming each group after its first entry makes the count follow the rows, with no sort.
        first = jax.ops.segment_min(jnp.arange(groups.size, dtype=jnp.int32), groups, count)
        return TracedLabels(groups.size, first[groups]), groups


class Blocks(AbstractPartition):
    """Consecutive runs of `size` entries. `shape` is that of the labels they came from, if any."""

    size: int = eqx.field(static=True)
    shape: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def count(self, x: PyTree) -> int:
        if self.shape is not None:
            _check_labels_fit(self.shape, x)
        if _tree.size(x) % self.size:
            raise ValueError(
                f"`groups` is a block size of {self.size}, which does not divide the "
                f"{_tree.size(x)} entries of x. For unequal groups, give one label per entry."
            )
        return _tree.size(x) // self.size

    def group_of(self, entries: Integer[Array, " size"]) -> Integer[Array, " size"]:
        return entries // self.size

    def sum(self, values: Float[Array, " n"]) -> Float[Array, " groups"]:
        return self._reduce(jnp.add, values)

    def max(self, values: Float[Array, " n"]) -> Float[Array, " groups"]:
        return self._reduce(jnp.maximum, values)

    def spread(self, values: Shaped[Array, " groups"]) -> Shaped[Array, " n"]:
        return jnp.repeat(values, self.size)

    def _reduce(self, combine: Untyped, values: Float[Array, " n"]) -> Float[Array, " groups"]:
        blocks = values.reshape(-1, self.size)
        if self.size > _MAX_UNROLLED:
            return combine.reduce(blocks, axis=1)
        # On a large batch, XLA's CPU reduction over so short an axis is several times slower.
        return functools.reduce(combine, jnp.unstack(blocks, axis=1))


class AbstractLabels(AbstractPartition):
    """Groups of any sizes, in any order."""

    num_groups: eqx.AbstractVar[int]

    @property
    @abc.abstractmethod
    def index(self) -> AnyArray:
        """The group of each entry, numbered from 0."""

    def group_of(self, entries: Integer[Array, " size"]) -> Integer[Array, " size"]:
        return jnp.asarray(self.index)[entries]

    def sum(self, values: Float[Array, " n"]) -> Float[Array, " groups"]:
        return jax.ops.segment_sum(values, self.index, self.num_groups, mode="promise_in_bounds")

    def max(self, values: Float[Array, " n"]) -> Float[Array, " groups"]:
        return jax.ops.segment_max(values, self.index, self.num_groups, mode="promise_in_bounds")

    def spread(self, values: Shaped[Array, " groups"]) -> Shaped[Array, " n"]:
        return values[self.index]


class Labels(AbstractLabels):
    """Labels fixed at compile time. As bytes they compare by value and hash only once."""

    num_groups: int = eqx.field(static=True)
    packed: bytes = eqx.field(static=True, repr=False)
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def index(self) -> np.ndarray:
        return np.frombuffer(self.packed, np.int32)

    def count(self, x: PyTree) -> int:
        _check_labels_fit(self.shape, x)
        return self.num_groups


class TracedLabels(AbstractLabels):
    """The labels of a working set, which are known only at run time. Groups may be empty."""

    num_groups: int = eqx.field(static=True)
    labels: Integer[Array, " n"]

    @property
    def index(self) -> Integer[Array, " n"]:
        return self.labels

    def count(self, x: PyTree) -> int:
        return self.num_groups


def as_partition(groups: Groups) -> AbstractPartition:
    """The partition that a block size, or one label per entry, stands for."""
    if isinstance(groups, AbstractPartition):
        return groups
    if not _jax.is_concrete(groups):
        raise TypeError("`groups` fixes shapes, so it cannot be traced: close over it instead.")
    try:
        labels = np.asarray(groups)
        names, index = np.unique(labels.ravel(), return_inverse=True)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`groups` must be a block size or one label per entry: {error}") from None
    if labels.ndim == 0:
        return Blocks(_inputs.count("groups", labels.item(), minimum=1))
    if labels.size == 0 or np.any(names != names):
        raise ValueError("`groups` must have one label per entry, but is empty or holds NaN.")
    size = labels.size // names.size
    if np.array_equal(index, np.arange(names.size).repeat(size)):
        return Blocks(size, labels.shape)
    return Labels(names.size, index.astype(np.int32).tobytes(), labels.shape)


def _check_labels_fit(shape: tuple[int, ...], x: PyTree) -> None:
    shapes = [leaf.shape for leaf in jax.tree.leaves(x)]
    if shape != (_tree.size(x),) and [shape] != shapes:
        raise ValueError(
            f"`groups` must have one label per entry of x (not a list of sizes or of indices), "
            f"but its shape is {shape} and that of x is {jax.tree.map(jnp.shape, x)}."
        )
