"""Both ends of a spectrum by Lanczos' method, in the memory of a few vectors.

The vectors are not reorthogonalised. That only repeats eigenvalues that have converged, and
leaves the ends of the spectrum as they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, PyTree

from jaxfb import _tree
from jaxfb._types import Count, Flag, LinearMap, Scalar
from jaxfb.analysis.modes import Extremes, rounding_level
from jaxfb.manifolds.base import AbstractManifold

MAX_STEPS = 8192
_RTOL = 1e-5
_SECTIONS = 32


class _Recurrence(NamedTuple):
    """The tridiagonal matrix so far. `coupling[j]` joins rows j − 1 and j."""

    previous: PyTree
    residual: PyTree
    diagonal: Float[Array, " steps"]
    coupling: Float[Array, " steps"]
    steps: Count
    exhausted: Flag


def extremes(
    apply: LinearMap, weigh: LinearMap, manifold: AbstractManifold, scale: Scalar
) -> Extremes:
    """Of WK on the tangent space, for a semi-definite K = `apply` and a definite W = `weigh`."""
    start = manifold.project(_tree.random_like(manifold.point))
    noise = rounding_level(manifold.dimension, scale)

    def step(now: _Recurrence) -> _Recurrence:
        weighed = weigh(now.residual)
        length = jnp.sqrt(_tree.dot(now.residual, weighed))
        current, direction = _tree.scale(1 / length, (now.residual, weighed))
        product = _tree.add_scaled(apply(direction), -length, now.previous)
        entry = _tree.dot(direction, product)
        # Rounding errors off the tangent space would grow into a kernel that is not there.
        residual = manifold.project(_tree.add_scaled(product, -entry, current))
        return _Recurrence(
            previous=current,
            residual=residual,
            diagonal=now.diagonal.at[now.steps].set(entry),
            coupling=now.coupling.at[now.steps].set(jnp.where(now.steps > 0, length, 0)),
            steps=now.steps + 1,
            exhausted=~(_tree.norm(residual) > noise * _tree.norm(current)),
        )

    def stretch(
        state: tuple[_Recurrence, Extremes, Scalar],
    ) -> tuple[_Recurrence, Extremes, Scalar]:
        now, last, older = state
        end = jnp.minimum(now.steps + jnp.maximum(now.steps // 4, 24), MAX_STEPS)
        now = jax.lax.while_loop(lambda r: (r.steps < end) & ~r.exhausted, step, now)
        found = _ritz_values(now, manifold.dimension, scale)

        def agree(new: Scalar, old: Scalar) -> Flag:
            return jnp.abs(new - old) <= _RTOL * new + 2 * _tree.eps(new) * found.highest

        # A copy of a zero eigenvalue passes below the lowest one now and then, so look twice.
        settled = agree(found.lowest, last.lowest) | agree(found.lowest, older)
        settled &= agree(found.highest, last.highest)
        return now, found._replace(converged=settled | now.exhausted), last.lowest

    empty, unknown = jnp.zeros(MAX_STEPS, scale.dtype), jnp.full_like(scale, jnp.nan)
    is_point = manifold.dimension == 0
    first = _Recurrence(_tree.zeros_like(start), start, empty, empty, jnp.int32(0), is_point)
    nothing = Extremes(jnp.array(False), jnp.full_like(scale, jnp.inf), unknown, is_point)
    return jax.lax.while_loop(
        lambda s: ~s[1].converged & (s[0].steps < MAX_STEPS), stretch, (first, nothing, unknown)
    )[1]


def _ritz_values(recurrence: _Recurrence, dimension: Count, scale: Scalar) -> Extremes:
    """The ends of the tridiagonal matrix's spectrum, by repeatedly cutting up two brackets."""
    ceiling = jnp.max(recurrence.diagonal) + 2 * jnp.max(recurrence.coupling)
    floor = rounding_level(dimension, jnp.maximum(scale, ceiling))
    zeros = _count_below(recurrence, floor)
    wanted = jnp.stack([zeros + 1, recurrence.steps])
    fractions = jnp.linspace(0, 1, _SECTIONS + 1, dtype=scale.dtype)

    def narrow(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket
        shifts = low[:, None] + width * fractions[None, 1:-1]
        passed = jnp.sum(_count_below(recurrence, shifts) < wanted[:, None], axis=1)
        return low + width * fractions[passed], width / _SECTIONS

    rounds = jnp.finfo(scale.dtype).nmant // 5 + 2
    (lowest, highest), _ = jax.lax.fori_loop(0, rounds, narrow, (jnp.full(2, floor), ceiling))
    lowest = jnp.where(zeros < recurrence.steps, lowest, jnp.inf)
    return Extremes(zeros > 0, lowest, highest, jnp.array(False))


def _count_below(recurrence: _Recurrence, shifts: Float[Array, "*s"]) -> Int32[Array, "*s"]:
    """The eigenvalues below each shift: the negative pivots of the shifted matrix (Sturm)."""

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot, count = state
        # A zero pivot makes the next one infinite, and the one after that finite again.
        pivot = recurrence.diagonal[j] - shifts - recurrence.coupling[j] ** 2 / pivot
        return pivot, count + (pivot < 0).astype(jnp.int32)

    start = jnp.ones_like(shifts), jnp.zeros(shifts.shape, jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), recurrence.steps, eliminate, start)[1]
