"""A Cholesky factorisation that gains and loses one variable at a time, for use inside a kernel.

For a positive definite H and a set S of k variables, row r of a `Basis` is (pᵣ, Hpᵣ), where the pᵣ
vanish off S and satisfy pᵣᵀHpₛ = δᵣₛ. So the Hpᵣ are the rows of a Cholesky factor of H, the pᵣ
those of its inverse, and Σ pᵣpᵣᵀ is the inverse of H on S. Holding both makes every solve a sum of
rows, with no substitution. A variable enters by a Gram–Schmidt step, and leaves by a Householder
reflection, which is orthogonal and so does not let errors grow (Goldfarb and Idnani, 1983).

pᵣ has one entry for each *slot*. A variable keeps the slot that it was given until it leaves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfb._jax.blocks import Block
from jaxfb._jax.entries import read, repeat, short_max, short_sum, write
from jaxfb._types import Count, Scalar

Row = Float[Array, " width"]
Coordinates = Float[Array, " slots"]

# Adding this many rows at once halves the time, by storing their sum less often.
_ROWS = 4


class Basis(NamedTuple):
    """The first `size` of some `rows`. The others may hold anything."""

    rows: Float[Array, "slots width"]
    size: Count

    def combine(self, coordinates: Coordinates) -> Row:
        """Σ cᵣ (pᵣ, Hpᵣ)."""
        return sum_of_rows(self.rows, self.size, lambda r: read(coordinates, r))

    def solve(self, b: Coordinates) -> Coordinates:
        """The coordinates cᵣ = pᵣᵀb of H⁻¹b on S, for a `b` by slot."""

        def add(r: Count, found: Coordinates) -> Coordinates:
            return write(found, r, short_sum(read(self.rows, r)[: len(b)] * b))

        return repeat(self.size, add, jnp.zeros_like(b))

    def add(
        self,
        slot: Count,
        variable: Count,
        column: Float[Array, " n"],
        shift: Scalar,
        damping: Coordinates,
    ) -> tuple["Basis", Row, Scalar]:
        """The basis with a variable more; its new row; and that row's entry in the `slot`.

        H is a semi-definite matrix with this `column`, plus a diagonal whose entry here is `shift`,
        and which is at least the `damping` of each slot.
        """
        slots, place = len(self.rows), len(self.rows) + variable
        row = sum_of_rows(self.rows, self.size, lambda r: -self._entry(r, place))
        part = Block(slots, len(column))
        row = write(part.into(row, part.of(row) + column), slot, jnp.ones_like(shift))
        # Only rounding can take the pivot below this, and later rows would then blow up.
        least = short_sum(damping * row[:slots] * row[:slots])
        scale = jax.lax.rsqrt(jnp.maximum(read(row, place) + shift, least))
        row = scale * row
        return Basis(write(self.rows, self.size, row), self.size + 1), row, scale

    def remove(self, slot: Count, coordinates: Coordinates) -> tuple["Basis", Coordinates]:
        """The basis without the variable in `slot`, and the `coordinates` of a projection on it."""
        last, places = self.size - 1, jnp.arange(self.rows.shape[1], dtype=jnp.int32)
        # The reflection takes this column to the last row, which is then dropped.
        column = jnp.where(places[: len(self.rows)] <= last, read(self.rows, slot, axis=1), 0)
        # Its squares could overflow.
        peak = short_max(jnp.abs(column))
        unit = column / peak
        products = self.combine(unit)
        square, corner = read(products, slot) / peak, read(unit, last)
        length = jnp.copysign(jnp.sqrt(square), corner)
        divisor = square + length * corner
        change = 1 / (divisor * peak) * (products + length * read(self.rows, last))
        change = jnp.where(places == slot, 1, change)

        def reflect(r: Count, state: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
            (rows, product), row = state, Block(r, 1)
            rows = row.into(rows, row.of(rows) - read(column, r) * change[None])
            return rows, product + read(unit, r) * read(coordinates, r)

        start = self.rows, (length + corner) * read(coordinates, last)
        rows, product = repeat(last, reflect, start)
        return Basis(rows, last), coordinates - product / divisor * unit

    def _entry(self, row: Count, place: Count) -> Scalar:
        corner = row, place
        return jax.lax.dynamic_slice(self.rows, corner, (1, 1), allow_negative_indices=False)[0, 0]


def sum_of_rows(
    rows: Float[Array, "rows width"], count: Count | int, weight: Callable[[Count], Scalar]
) -> Row:
    """Σ weight(r) · rows[r] over the first `count` of them."""

    def add(block: Count, total: Row) -> Row:
        for offset in range(_ROWS):
            # A row that is not in use may hold a NaN, which a weight of 0 would let through.
            r = jnp.minimum(_ROWS * block + offset, count - 1)
            total += jnp.where(r == _ROWS * block + offset, weight(r), 0) * read(rows, r)
        return total

    blocks = jax.lax.div(jnp.int32(count) + (_ROWS - 1), jnp.int32(_ROWS))
    return repeat(blocks, add, jnp.zeros_like(rows[0]))
