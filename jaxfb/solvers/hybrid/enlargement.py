"""Leaving a manifold where an inertial step would be lost in the rounding of x.

Flat runs, ties and ranks would otherwise look optimal under any weak gradient.
"""

import jax
import jax.numpy as jnp

from jaxfb import _jax, _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.solvers import backward, rounding
from jaxfb.solvers.base import Assessment
from jaxfb.solvers.problem import Position, Problem

# Where a step led, the next length to try, and whether to try it.
_Trial = tuple[AbstractManifold, Scalar, Flag]


def enlarged(
    problem: Problem, last: Assessment, beta: Scalar, is_stationary: Flag
) -> tuple[Position, Flag]:
    """A step just long enough to show; and whether it is taken, since one of β would not show."""
    (loss, regularizer, norms, factor), (x, _, dual, _, gradient) = problem, last.at
    least = 16 * _tree.eps(beta) * _tree.max_abs(x)
    is_flat = backward.is_polyhedral(regularizer, x)
    # Along the manifold the gradient is rounding error, which could outweigh what is sought.
    geometry = backward.geometry(regularizer, last.manifold, norms)
    if is_flat:
        noise = _tree.scale(norms.of_dual(loss.weigh(dual)), norms.columns)
        gradient = rounding.stationary(geometry, gradient, factor, noise)
    left = geometry.project(_tree.add_scaled(gradient, factor, geometry.gradient()))
    gradient = _tree.sub(gradient, left)

    def shorten(state: _Trial) -> _Trial:
        # The verdict's long step may have understated the mapping.
        gamma, forward = state[1], _tree.add_scaled(x, -state[1], gradient)
        larger = backward.backward(regularizer, forward, gamma * factor, last.manifold)
        excess = _tree.max_abs(_tree.sub(larger.point, x)) / least
        return larger, jnp.where(excess > 4, gamma / excess, gamma), excess > 4

    def is_hidden(gamma: Scalar) -> Flag:
        return is_stationary & (16 * gamma > beta) & (gamma < jnp.inf)

    start = last.manifold, least / last.mapping, jnp.array(True)
    larger, gamma, _ = jax.lax.while_loop(lambda s: s[2] & is_hidden(s[1]), shorten, start)

    def take(position: Position) -> Position:
        if loss.is_quadratic or not is_flat:
            return problem.moved(position, larger)
        # So long a step drops small entries, and Newton's method may not come back from it. A point
        # on the way has the structure of both ends, unless rounding hides some.
        share = jnp.clip(beta / gamma, _tree.eps(x) ** 0.5, 1)
        on_the_way = _tree.add_scaled(x, share, _tree.sub(larger.point, x))
        nearer = backward.manifold_of(regularizer, on_the_way)
        has_both = nearer.dimension >= jnp.maximum(larger.dimension, last.manifold.dimension + 1)
        return problem.moved(position, _tree.where(has_both, nearer, larger))

    is_taken = is_hidden(gamma) & _tree.all_finite(larger.point)
    return _jax.when(is_taken, take, last.position), is_taken
