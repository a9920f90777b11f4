"""Krylov methods for a symmetric map that is only known by its action on pytrees."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxfb import _tree
from jaxfb._tree import Flag, Scalar

LinearMap = Callable[[PyTree], PyTree]

_MAX_EIGEN_STEPS = 300


class _Conjugate(NamedTuple):
    x: PyTree
    residual: PyTree
    direction: PyTree
    energy: Scalar
    steepest: Scalar
    steps: Array
    flat: Flag


def conjugate_gradient(
    apply: LinearMap,
    b: PyTree,
    rtol: ArrayLike,
    max_steps: ArrayLike,
    precondition: LinearMap = lambda r: r,
    flatness: float | None = None,
) -> tuple[PyTree, Flag]:
    """Solves Kx = b from x = 0, for a positive semi-definite K; also says whether it got there.

    It stops at a direction with no curvature, where the library versions divide by zero. The last
    iterate is then still a descent direction for ½⟨x, Kx⟩ − ⟨b, x⟩. No curvature means
    `flatness` times the largest that was met; eps by default.
    """
    flatness = _tree.eps(b) if flatness is None else flatness
    unit = _tree.unit(b)
    b = _tree.scale(1 / unit, b)
    first = precondition(b)
    energy = _tree.dot(b, first)
    target = _tree.as_real(rtol, b) ** 2 * energy

    def unfinished(state: _Conjugate) -> Flag:
        return (state.energy > target) & (state.steps < max_steps) & ~state.flat

    def step(state: _Conjugate) -> _Conjugate:
        pushed = apply(state.direction)
        curvature = _tree.dot(state.direction, pushed)
        steepest = jnp.maximum(state.steepest, curvature / state.energy)
        flat = ~(curvature / state.energy > flatness * steepest)
        length = jnp.where(flat, 0, state.energy / curvature)
        residual = _tree.add_scaled(state.residual, -length, pushed)
        corrected = precondition(residual)
        energy = _tree.dot(residual, corrected)
        return _Conjugate(
            x=_tree.add_scaled(state.x, length, state.direction),
            residual=residual,
            direction=_tree.add_scaled(corrected, energy / state.energy, state.direction),
            energy=energy,
            steepest=steepest,
            steps=state.steps + 1,
            flat=flat,
        )

    start = _Conjugate(
        _tree.zeros_like(b), b, first, energy, 0 * energy, jnp.int32(0), jnp.array(False)
    )
    end = jax.lax.while_loop(unfinished, step, start)
    return _tree.scale(unit, end.x), end.energy <= target


def top_eigenvector(apply: LinearMap, like: PyTree) -> PyTree:
    """A unit vector whose Rayleigh quotient is the largest eigenvalue of a semi-definite map.

    It maximises the quotient over the iterate, its residual and its last move (LOBPCG), which
    converges like Lanczos' method in constant memory. A small residual ends it, never a small
    change: a start that is nearly orthogonal to the answer changes little at first.
    """

    def apply_flat(v: Array) -> Array:
        return _tree.to_real(apply(_tree.from_real(like, v)))

    def residual(basis: Array, pushed: Array) -> Array:
        return pushed[0] - _tree.dot(basis[0], pushed[0]) * basis[0]

    def unfinished(state: tuple[Array, Array, Array]) -> Flag:
        basis, pushed, steps = state
        # The eigenvalue's error is the square of the residual.
        small = _tree.eps(like) ** 0.5 * _tree.norm(pushed[0])
        return (steps < _MAX_EIGEN_STEPS) & (_tree.norm(residual(basis, pushed)) > small)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, pushed, steps = state
        new = residual(basis, pushed)
        new = _normalise(new - _tree.matmul(_tree.matmul(basis, new), basis))
        basis = jnp.concatenate([basis, new[None]])
        pushed = jnp.concatenate([pushed, apply_flat(new)[None]])
        quotients = _tree.matmul(basis, pushed.T)
        best = jnp.linalg.eigh(jnp.nan_to_num(quotients / _tree.unit(quotients)))[1][:, -1]
        # The part of the old iterate that is orthogonal to the new one, free of cancellation.
        moved = _tree.norm(best[1:])
        last_move = jnp.concatenate([-moved[None], best[0] * _normalise(best[1:])])
        mix = jnp.stack([best, last_move])
        return _tree.matmul(mix, basis), _tree.matmul(mix, pushed), steps + 1

    start = _normalise(_tree.to_real(_tree.random_like(like)))
    basis, pushed = (jnp.stack([v, jnp.zeros_like(v)]) for v in (start, apply_flat(start)))
    basis, _, _ = jax.lax.while_loop(unfinished, step, (basis, pushed, jnp.int32(0)))
    return _tree.from_real(like, _normalise(basis[0]))


def _normalise(v: Array) -> Array:
    length = _tree.norm(v)
    return v / jnp.where(length > 0, length, 1)
