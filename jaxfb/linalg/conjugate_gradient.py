"""The conjugate-gradient method (Hestenes and Stiefel, 1952) on pytrees."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Flag, LinearMap, Scalar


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
    *,
    flatness: float | None = None,
    chunk: int = 8,
) -> tuple[PyTree, Flag]:
    """Solves Kx = b from x = 0, for a positive semi-definite K; also says whether it got there.

    It stops at a direction with no curvature, where the library versions divide by zero. The last
    iterate is then still a descent direction for ½⟨x, Kx⟩ − ⟨b, x⟩. No curvature means
    `flatness` times the largest that was met; eps by default. An accelerator takes `chunk` steps
    between two waits for the host.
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
        product = apply(state.direction)
        curvature = _tree.dot(state.direction, product)
        steepest = jnp.maximum(state.steepest, curvature / state.energy)
        flat = ~(curvature / state.energy > flatness * steepest)
        length = jnp.where(flat, 0, state.energy / curvature)
        residual = _tree.add_scaled(state.residual, -length, product)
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
    end = _jax.while_loop(unfinished, step, start, chunk=chunk)
    return _tree.scale(unit, end.x), end.energy <= target
