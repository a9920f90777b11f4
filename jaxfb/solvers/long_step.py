"""Testing a manifold by a long Forward–Backward step, where a usual one is lost in rounding.

A step of length β shows a force only if it moves x by more than the rounding of x. Flat runs, ties
and ranks would therefore look optimal under any weak force. But a minimiser is a fixed point for
every step length, so a stationary point can be tested with a step as long as need be.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _tree
from jaxfb._tree import Flag, Scalar
from jaxfb.regularizers.base import AbstractBlockSeparable, declares
from jaxfb.solvers.backward import backward
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.problem import Assessment, Problem, riemannian_gradient

# The forward move over the size of x. It shows any force above 8 eps times the gradient.
_FRACTION = 1 / 8
# A relative gap above the rounding error of float32.
_SUSPECT_GAP = 1e-6


def is_needed(regularizer: Any, now: Assessment, beta: Scalar, is_stuck: Flag) -> Flag:
    """Whether a step of `beta` from a stationary point cannot be trusted to judge its manifold."""
    if declares(regularizer, AbstractBlockSeparable):
        # The shortest move from 0 shows, but so does the rounding error of the gradient.
        return is_stuck & ~now.is_stationary
    # It can miss a force of eps^⅔ times the gradient, or the gap says that it did miss one.
    is_too_short = beta < _tree.eps(beta) ** (1 / 3) * _reach(now.at.x, now.at.gradient)
    return is_too_short | (now.excess > _SUSPECT_GAP)


def retested(
    problem: Problem, manifold: Any, now: Assessment, gradient: PyTree, stalls: Count
) -> Assessment:
    """`now`, as a long step along `gradient` judges it.

    If the step leaves the manifold, `preview` is a point close to x on the larger one.
    """
    x, strength = manifold.point, problem.strength
    gradient = _tree.sub(gradient, riemannian_gradient(manifold, gradient, strength))
    # A move that rounding leaves intact, and that hardly changes the objective. Each round that
    # got nowhere suggests that rounding undid it after all, and doubles it.
    eps, growth = _tree.eps(x), 2 ** _tree.as_real(stalls, x)
    visible = jnp.minimum(eps ** (5 / 6) * growth, eps ** (2 / 3)) * _tree.max_abs(x)

    def step(count: Count, state: tuple[Scalar, Any]) -> tuple[Scalar, Any]:
        gamma, previous = state
        z = _tree.add_scaled(x, -gamma, gradient)
        stepped, preview = backward(problem.regularizer, z, gamma * strength, previous)
        preview = _tree.where((count > 0) & preview.same_as(manifold), previous, preview)
        cut = jnp.fmin(visible / _tree.max_abs(_tree.sub(stepped, x)), 1)
        return gamma * jnp.where(count == 0, cut**0.5, cut), preview

    # The first step gives the verdict. Two shorter ones come as close to x as still shows it.
    has_zeros = declares(problem.regularizer, AbstractBlockSeparable)
    start = problem.beta if has_zeros else _FRACTION * _reach(x, gradient), now.preview
    _, preview = jax.lax.fori_loop(jnp.int32(0), jnp.int32(3), step, start)
    is_stable = preview.same_as(manifold)
    return now._replace(preview=preview, is_stable=is_stable, must_widen=~is_stable)


def _reach(x: PyTree, gradient: PyTree) -> Scalar:
    """The step whose forward move is as large as x."""
    return _tree.max_abs(x) / _tree.unit(gradient)
