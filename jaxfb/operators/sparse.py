"""A sparse matrix, held column by column in chunks of one width.

A column fills as many chunks as it needs, so a few long columns cost only their own entries.
Within a chunk, XLA sums by vector operations where single entries would need a scatter.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int32, Integer

from jaxfb import _jax, _tree
from jaxfb._jax import kernel, on_cpu
from jaxfb._jax.blocks import Block, for_blocks
from jaxfb._jax.entries import IN_BOUNDS, read, repeat, write
from jaxfb._types import Count
from jaxfb.linalg.top_k import flagged_first
from jaxfb.operators.base import AbstractMatrix

_BLOCK = 512


class Chunks(NamedTuple):
    """Entries, in order of their columns. Unused places hold a 0 at any position in range."""

    values: Inexact[Array, "width chunks"]
    rows: Int32[Array, "width chunks"]
    column: Int32[Array, " chunks"]


class Sparse(AbstractMatrix):
    """A matrix with no two entries at one position, unless one is 0.

    Attributes:
        starts: Column j owns the chunks from `starts[j]` up to `starts[j + 1]`.
        usual, excess: Any k columns together own at most k · `usual` + `excess` chunks.
        is_selection: Whether it came from `columns`, and so may leave most of its chunks unused.
    """

    chunks: Chunks
    starts: Int32[Array, " n_plus_1"]
    num_rows: int = eqx.field(static=True)
    usual: int = eqx.field(static=True)
    excess: int = eqx.field(static=True)
    is_selection: bool = eqx.field(static=True, default=False)

    @property
    def dtype(self) -> np.dtype:
        return self.chunks.values.dtype

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_rows, len(self.starts) - 1

    @property
    def room_per_column(self) -> int:
        return self.usual * len(self.chunks.values)

    @_jax.jit
    def apply(self, x: Array) -> Array:
        def add(chunks: Chunks, total: Array) -> Array:
            factors = x.at[chunks.column].get(**IN_BOUNDS)

            def add_lane(total: Array, lane: tuple[Array, Array]) -> tuple[Array, None]:
                values, rows = lane
                return total.at[rows].add(_spread(values, x) * factors, **IN_BOUNDS), None

            # All lanes at once would need a temporary as large as the matrix.
            return jax.lax.scan(add_lane, total, (chunks.values, chunks.rows))[0]

        return self._accumulate(add, jnp.zeros((self.num_rows, *x.shape[1:]), x.dtype))

    def apply_to_sparse(self, x: Array) -> Array:
        def skipping_zeros(x: Array) -> Array:
            nonzero = jnp.any(x.reshape(len(x), -1) != 0, axis=1)
            count = jnp.sum(nonzero, dtype=jnp.int32)
            return _sum_of_columns(self, x, flagged_first(nonzero), count)

        return on_cpu(skipping_zeros, lambda x: self.apply(x), x)

    @_jax.jit
    def adjoint(self, r: Array) -> Array:
        return self._column_sums(jnp.conj, r)

    @_jax.jit
    def squared_column_norms(self, weights: Float[Array, "m ..."] | None) -> Float[Array, "n ..."]:
        if weights is None:
            weights = jnp.ones(self.num_rows, _tree.real_dtype(self.chunks.values))
        return self._column_sums(lambda v: (jnp.conj(v) * v).real, weights)

    @_jax.jit
    def columns(self, indices: Integer[Array, " capacity"], count: Count) -> "Sparse":
        first = self.starts[indices]
        is_used = jnp.arange(len(indices), dtype=jnp.int32) < count
        lengths = jnp.where(is_used, self.starts[indices + 1] - first, 0)
        starts = jnp.cumulative_sum(lengths, include_initial=True).astype(jnp.int32)
        room = min(len(indices) * self.usual + self.excess, len(self.chunks.column))
        block = min(room, _BLOCK)
        room += -room % block

        def fill(part: Block, chunks: Chunks) -> Chunks:
            places = part.start + jnp.arange(part.size, dtype=jnp.int32)
            column = jnp.minimum(jnp.searchsorted(starts, places, "right"), len(indices)) - 1
            used = places < starts[-1]
            source = jnp.where(used, first[column] + places - starts[column], 0)
            values, rows = (v.at[:, source].get(**IN_BOUNDS) for v in self.chunks[:2])
            filled = Chunks(jnp.where(used[None], values, 0), rows, column)
            return jax.tree.map(
                lambda v, new: jax.lax.dynamic_update_slice_in_dim(v, new, part.start, -1),
                chunks,
                filled,
            )

        empty = jax.tree.map(lambda v: jnp.zeros((*v.shape[:-1], room), v.dtype), self.chunks)
        chunks = on_cpu(
            lambda: for_blocks(starts[-1], block, fill, empty), lambda: fill(Block(0, room), empty)
        )
        return dataclasses.replace(self, chunks=chunks, starts=starts, is_selection=True)

    def _column_sums(self, entry: Callable[[Array], Array], r: Array) -> Array:
        """Σᵢ entry(Aᵢⱼ) rᵢ for each column j."""

        def add(chunks: Chunks, total: Array) -> Array:
            # Written out, the sum fuses with its gathers: several times faster than `jnp.sum`.
            sums = sum(
                _spread(entry(values), r) * r.at[rows].get(**IN_BOUNDS)
                for values, rows in zip(chunks.values, chunks.rows, strict=True)
            )
            return total.at[chunks.column].add(sums, **IN_BOUNDS)

        return self._accumulate(add, jnp.zeros((self.shape[1], *r.shape[1:]), r.dtype))

    def _accumulate(self, add: Callable[[Chunks, Array], Array], total: Array) -> Array:
        if not self.is_selection or len(self.chunks.column) <= _BLOCK:
            return add(self.chunks, total)

        def add_block(part: Block, total: Array) -> Array:
            block = (jax.lax.dynamic_slice_in_dim(v, part.start, _BLOCK, -1) for v in self.chunks)
            return add(Chunks(*block), total)

        return on_cpu(
            lambda: for_blocks(self.starts[-1], _BLOCK, add_block, total),
            lambda: add(self.chunks, total),
        )


@kernel
def _sum_of_columns(A: Sparse, x: Array, columns: Array, count: Array) -> Array:
    def add_column(i: Array, total: Array) -> Array:
        j = read(columns, i)

        def add_chunk(chunk: Array, total: Array) -> Array:
            values, rows = (read(v, chunk, axis=1) for v in A.chunks[:2])

            def add_entry(lane: Array, total: Array) -> Array:
                row = read(rows, lane)
                return write(total, row, read(total, row) + read(values, lane) * read(x, j))

            return repeat(len(rows), add_entry, total)

        return jax.lax.fori_loop(read(A.starts, j), read(A.starts, j + 1), add_chunk, total)

    return repeat(count, add_column, jnp.zeros((A.num_rows, *x.shape[1:]), x.dtype))


def _spread(values: Array, operand: Array) -> Array:
    """`values` with an axis for the tasks, if `operand` has one."""
    return values[..., None] if operand.ndim > 1 else values
