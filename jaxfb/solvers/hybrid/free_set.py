"""The free features of the active-set method: their factorisation, and moves over them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from jaxfb import _tree
from jaxfb._jax.entries import LANES, read, repeat, short_max, write
from jaxfb._types import Count, Flag, Scalar
from jaxfb.linalg.conjugate_basis import Basis, Coordinates, Row
from jaxfb.regularizers.base import Pieces
from jaxfb.solvers.features import take


class Factorisation(NamedTuple):
    """The Hessian on the free features. It does not depend on the gradient or on ℓ1 weights.

    Attributes:
        features: The feature in each slot; for an empty one, the number of all features.
        damping: What is added to the Hessian's diagonal, for each slot.
        empty: The empty slots, from position `basis.size` on.
    """

    basis: Basis
    features: Int32[Array, " slots"]
    damping: Coordinates
    empty: Int32[Array, " slots"]

    @staticmethod
    def rows_like(n: int, slots: int, dtype: np.dtype) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((slots, slots + n + -n % LANES), dtype)

    @classmethod
    def of_none(cls, rows: Array, n: int) -> "Factorisation":
        """With none of `n` features free, whatever the `rows` hold."""
        slots = len(rows)
        return cls(
            basis=Basis(rows, jnp.int32(0)),
            features=jnp.full(slots, n, jnp.int32),
            damping=jnp.zeros(slots, rows.dtype),
            empty=jnp.arange(slots, dtype=jnp.int32),
        )

    def emptied_if(self, condition: Flag, n: int) -> "Factorisation":
        def without_rows(free: Factorisation) -> tuple[Array, ...]:
            return free.basis.size, *free[1:]

        none = self.of_none(self.basis.rows, n)
        size, *rest = _tree.where(condition, without_rows(none), without_rows(self))
        return Factorisation(Basis(self.basis.rows, size), *rest)

    def take(self, values: Array) -> Array:
        """The entry of each slot's feature, unspecified for an empty slot. A scalar stays."""
        return take(values, jnp.minimum(self.features, len(values) - 1)) if values.ndim else values

    def extent(self, n: int) -> Count:
        """The slots from this one on are all empty."""
        numbers = jnp.arange(1, len(self.features) + 1, dtype=jnp.float32)
        return short_max(jnp.where(self.features < n, numbers, 0)).astype(jnp.int32)


class State(NamedTuple):
    """The free features' values and the change in the gradient, which move together.

    Attributes:
        values: x in each slot, and then the change in ∇F for each feature.
        bounds: Where `values` must lie: x on its piece of R, and −∇F in ∂R for a held feature.
        x: The held features, and one spare entry for the empty slots.
        freed: How often a feature was freed, whether that counted among the `steps` or not.
    """

    free: Factorisation
    values: Row
    bounds: Float[Array, "2 width"]
    x: Float[Array, " spare"]
    freed: Count
    steps: Count

    def point(self) -> Float[Array, " n"]:
        features, n = self.free.features, len(self.x) - 1
        values = jnp.clip(self.values[: len(features)], *self.bounds[:, : len(features)])

        def place(slot: Count, x: Array) -> Array:
            return write(x, read(features, slot), read(values, slot))

        return repeat(self.free.extent(n), place, self.x)[:n]


class Move(NamedTuple):
    """`state`, after the `share` of a move at which the first of the `reaches` ended it."""

    state: State
    coordinates: Coordinates
    reaches: Coordinates
    share: Scalar


def move(state: State, direction: Row, coordinates: Coordinates) -> Move:
    """Along `direction`, which has these `coordinates`, until a free feature leaves its piece."""
    slots = len(coordinates)
    rates, (lower, upper) = direction[:slots], state.bounds[:, :slots]
    room = jnp.where(rates > 0, upper, lower) - state.values[:slots]
    reaches = jnp.where(rates == 0, 1, room / rates)
    share = jnp.clip(-short_max(-reaches), 0, 1)
    state = state._replace(values=state.values + share * direction)
    return Move(state, coordinates, reaches, share)


def newton_move(state: State, pieces: Pieces, gradient: Coordinates) -> Move:
    """Towards the minimiser over the free features, given ∇F for each slot."""
    free, slots = state.free, len(gradient)
    sign = jnp.where(state.bounds[0, :slots] >= 0, 1, -1).astype(gradient.dtype)
    gradient += sign * free.take(pieces.weight) + free.take(pieces.ridge) * state.values[:slots]
    coordinates = free.basis.solve(jnp.where(free.features < len(state.x) - 1, -gradient, 0))
    return move(state, free.basis.combine(coordinates), coordinates)


def gradient_bounds(pieces: Pieces, x: Array, gradient: Array) -> Float[Array, "2 ..."]:
    """The least and the most that can be added to `gradient` while its negative is in ∂R(x)."""
    right = jnp.where(x >= pieces.upper, jnp.inf, jnp.where(x < 0, -pieces.weight, pieces.weight))
    left = jnp.where(x <= pieces.lower, -jnp.inf, jnp.where(x > 0, pieces.weight, -pieces.weight))
    return jnp.stack([-right - gradient, -left - gradient])


def piece_towards(pieces: Pieces, x: Array, direction: Array) -> Float[Array, "2 ..."]:
    """The ends of the interval on which R is smooth, from `x` in a `direction`."""
    side = jnp.where(pieces.weight > 0, jnp.where(x == 0, direction, x), 0)
    lower = jnp.where(side > 0, jnp.maximum(pieces.lower, 0), pieces.lower)
    return jnp.stack([lower, jnp.where(side < 0, jnp.minimum(pieces.upper, 0), pieces.upper)])
