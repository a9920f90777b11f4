"""First-order methods for the dual variables p of ‖Dx‖₁, which use only products with D and Dᵀ.

Nothing here promises accuracy. Callers judge the p that they get, by a gap or by a residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxfb import _tree
from jaxfb._types import Flag, Scalar

_MAX_ROUNDS = 60


class Analysis(NamedTuple):
    """A linear map D from an array to a pytree of arrays, with an upper bound on ‖D‖²."""

    apply: Callable[[Array], PyTree]
    adjoint: Callable[[PyTree], Array]
    squared_norm: ArrayLike


def clip(p: Array, bound: Array) -> Array:
    # XLA copies `jnp.clip` into every kernel that reads its result, which makes `relax` 5× slower.
    return jnp.where(p > bound, bound, jnp.where(p < -bound, -bound, p))


def relax(D: Analysis, z: Array, dual: PyTree, bounds: PyTree, steps: ArrayLike) -> PyTree:
    """`dual` moved towards a minimiser of ‖z − Dᵀp‖ over |p| ≤ `bounds`, leaf by leaf.

    These are Arrow–Hurwicz steps, which update p and x ≈ z − Dᵀp in place. x lags behind p, and
    the lag acts as inertia. It grows as FISTA's does, to reach slow modes, and then shrinks again,
    so that the last p has stopped ringing.
    """

    def step(k: Array, state: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        p, x = state
        damping = 4 / (4 + _tree.as_real(jnp.minimum(k, steps - 1 - k), z))
        # Nine tenths of the longest step that is stable at this damping.
        length = 0.9 * (4 / damping - 2) / D.squared_norm
        p = jax.tree.map(lambda p, d, bound: clip(p + length * d, bound), p, D.apply(x), bounds)
        return p, x + damping * (z - D.adjoint(p) - x)

    steps = jnp.asarray(steps, jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), steps, step, (dual, z - D.adjoint(dual)))[0]


class _Search(NamedTuple):
    dual: PyTree
    level: Scalar
    steps: Array
    rounds: Array
    finished: Flag


def least_dual(D: Analysis, v: Array, weights: PyTree, max_steps: int) -> PyTree:
    """A p with Dᵀp ≈ v whose largest |pᵢ|/wᵢ is as small as possible; pᵢ = 0 where wᵢ = 0.

    The least value is the dual norm sup ⟨v, x⟩/Σwᵢ|Dx|ᵢ. This is Dinkelbach's method: what p cannot
    match of v within one level is the x that gives the next, and the levels rise to the dual norm.
    """
    unit = _tree.unit(v)
    v = v / unit

    def raise_level(state: _Search) -> _Search:
        dual = relax(D, v, state.dual, _tree.scale(state.level, weights), state.steps)
        x = v - D.adjoint(dual)
        rounding = _tree.eps(v) * (_tree.norm(v) + D.squared_norm**0.5 * _tree.norm(dual))
        terms = jax.tree.map(lambda w, d: w * jnp.abs(d), weights, D.apply(x))
        penalty = jnp.sum(_tree.flatten(terms))
        matched = ~(_tree.norm(x) > 2 * rounding) | (penalty == 0)
        # The duality gap of this level's prox, which counts as none if rounding explains it.
        gap = state.level * penalty - _tree.dot(dual, D.apply(x))
        noise = rounding * _tree.max_abs(dual) * (D.squared_norm * _tree.size(dual)) ** 0.5
        gap = jnp.where(gap > noise, gap, 0)
        level = state.level + (_tree.dot(x, x) - gap) / penalty
        steps = jnp.where(gap > _tree.dot(x, x) / 2, 2 * state.steps, state.steps)
        finished = matched | (steps > max_steps) | (state.rounds >= _MAX_ROUNDS)
        return _Search(dual, jnp.maximum(level, state.level), steps, state.rounds + 1, finished)

    zero = _tree.as_real(0, v)
    start = _Search(
        _tree.zeros_like(D.apply(v)), zero, jnp.int32(64), jnp.int32(0), jnp.array(False)
    )
    end = jax.lax.while_loop(lambda state: ~state.finished, raise_level, start)
    # Whatever is still unmatched is spread with no bound, in the least-squares sense.
    unbounded = jax.tree.map(lambda w: jnp.where(w > 0, jnp.inf, zero), weights)
    return _tree.scale(unit, relax(D, v, end.dual, unbounded, end.steps))
