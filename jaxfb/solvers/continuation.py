"""Continuation: a small λ is reached through a sequence of larger ones (Hale, Yin and Zhang, 2008).

Started cold at a small λ, steps fit the data first and then shed structure at a speed that is
proportional to λ. Instead, F + sR is solved for a falling factor s, each time from the last
solution. The larger λ also give dual points that rounding would hide at the small one.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _tree
from jaxfb._tree import Flag, Scalar
from jaxfb.regularizers.base import AbstractThresholding, declares
from jaxfb.solvers.duality import penalised_part
from jaxfb.solvers.inertia import Count

# Down to this fraction of λ_max, a cold start does well.
_COLD_FRACTION = 1e-3
# s falls by this factor from one solve to the next.
_RATIO = 10.0
# With fewer steps to spend, they all go to the problem that was asked.
_MIN_BUDGET = 1000


def has_budget(steps: Count, max_steps: Count) -> Flag:
    """Whether continuation may go on: it leaves half of the budget for the last solve."""
    return (max_steps >= _MIN_BUDGET) & (steps < max_steps // 2)


def first_strength(regularizer: Any, gradient: PyTree, manifold: Any) -> Scalar:
    """The largest power of the ratio that keeps λ below the cold fraction of λ_max, or else 1.

    λ_max is judged by the `gradient` at the start, so a good warm start needs no continuation.
    """
    if not declares(regularizer, AbstractThresholding):
        return _tree.as_real(1, gradient)
    force = regularizer.polar(penalised_part(regularizer, _tree.scale(-1, gradient)), manifold)
    strength = _RATIO ** jnp.floor(jnp.log(_COLD_FRACTION * force) / jnp.log(_RATIO))
    # Below eps² λ_max, R is smaller than the rounding error of F at an exact fit.
    return jnp.where((strength > 1) & (force < _tree.eps(force) ** -2), strength, 1)


def next_strength(strength: Scalar, penalty: Scalar, objective: Scalar) -> Scalar:
    """The factor after `strength`; at once 1, if sR is already lost in the rounding of F."""
    is_lost = strength * penalty <= _tree.eps(objective) * objective
    return jnp.where(is_lost, 1, jnp.maximum(jnp.round(strength / _RATIO), 1))
