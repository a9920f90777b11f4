"""`Hybrid`'s first phase: inertial steps that end when the manifold stands still.

They take a = b = k/(k + 1), find their step by backtracking, and restart adaptively (O'Donoghue
and Candès, 2015).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax
from jaxfb._types import Count, Flag, Scalar
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.solvers import tuning
from jaxfb.solvers.base import Progress
from jaxfb.solvers.first_order import iteration
from jaxfb.solvers.first_order.iteration import Iterate, Splitting, Trial
from jaxfb.solvers.hybrid.active_set import Minimum


class Stop(NamedTuple):
    """When the steps end.

    Attributes:
        patience: The steps for which the manifold must stand still.
        reduction: A fall in the gradient mapping that also ends them.
        shortfall: The factor by which the error last exceeded `tol`, for steps that are planned.
    """

    patience: Count
    max_steps: Count
    reduction: Scalar
    shortfall: Scalar


class Result(NamedTuple):
    """Where they ended. That `is_settled` unless they ran out.

    Attributes:
        is_minimum: Whether they came to a Newton step in all, as the active-set method's do.
        decrement, length: Those of that step.
        factorisation: As in `Progress`.
        memory: What the next steps resume from, beside the manifold.
    """

    manifold: AbstractManifold
    beta: Scalar
    prox_tol: Scalar
    steps: Count
    is_settled: Flag
    has_diverged: Flag
    is_minimum: Flag
    decrement: Scalar
    length: Scalar
    factorisation: PyTree
    memory: PyTree = None

    @classmethod
    def at(cls, manifold: AbstractManifold, last: Progress) -> "Result":
        """One step to `manifold`, of which nothing else is known."""
        no, zero = jnp.array(False), jnp.zeros_like(last.beta)
        unknown = no, no, no, zero, zero
        return cls(manifold, last.beta, last.prox_tol, jnp.int32(1), *unknown, last.factorisation)

    @classmethod
    def of(cls, found: Minimum, manifold: AbstractManifold, last: Progress) -> "Result":
        """What the active-set method `found`, on that `manifold`."""
        return cls.at(manifold, last)._replace(
            steps=jnp.maximum(found.steps, 1),
            is_settled=found.is_reached,
            is_minimum=found.is_reached,
            decrement=found.decrement,
            length=found.length,
            factorisation=found.factorisation,
        )


class _Run(NamedTuple):
    iterate: Iterate
    changed_at: Count
    first_mapping: Scalar
    is_settled: Flag
    goes_on: Flag


def run(
    splitting: Splitting,
    x: PyTree,
    manifold: AbstractManifold,
    last: Progress,
    stop: Stop,
    is_quadratic: bool,
) -> Result:
    """Steps from `x`, whose `manifold` starts an iterative prox."""
    interval = tuning.CHECK_INTERVAL if is_quadratic else 1
    rule = tuning.QUADRATIC_BACKTRACKING if is_quadratic else tuning.GENERAL_BACKTRACKING
    beta = last.beta if splitting.metric is None else jnp.full_like(last.beta, tuning.SCALED_BETA)
    mapping = last.prox_tol / (tuning.PROX_ACCURACY * last.beta)
    first = iteration.first_iterate(splitting, x, manifold, beta, mapping)
    noise = iteration.mapping_noise(splitting, first)

    def steps_and_check(state: _Run) -> _Run:
        now, goes_on = state.iterate, state.goes_on
        # The smallest budget left in a batch sets the number, so that it is the same for all.
        lacking = jnp.where(goes_on, jnp.maximum(now.k + interval - stop.max_steps, 0), 0)
        # The rounding of x counts for more in the gradient mapping of a shorter step.
        floor = noise * jnp.sqrt(jnp.maximum(beta / now.beta, 1))
        # A finished member's steps are thrown away, so its prox may be off by any amount.
        loose = now._replace(gradient_mapping=jnp.where(goes_on, now.gradient_mapping, jnp.inf))
        trial = _steps(splitting, loose, interval, interval - _jax.batch_max(lacking), floor)
        end = iteration.backtrack(now, trial, *rule, restarts=True, is_wanted=goes_on)
        changed_at = jnp.where(end.manifold.same_as(now.manifold), state.changed_at, end.k)
        first_mapping = jnp.where(now.k == 0, end.gradient_mapping, state.first_mapping)
        stood_still = end.k - changed_at >= stop.patience + jax.lax.div(
            end.k, jnp.int32(tuning.PATIENCE)
        )
        is_settled = stood_still | (end.gradient_mapping < stop.reduction * first_mapping)
        goes_on &= ~is_settled & (end.k < stop.max_steps) & iteration.has_step(end)
        return _Run(end, changed_at, first_mapping, is_settled, goes_on)

    # `backtrack` holds finished members still, which spares `vmap` a second pass over the state.
    start = _Run(first, jnp.int32(0), mapping, jnp.array(False), stop.max_steps > 0)
    end, _, _, is_settled, _ = _jax.while_loop(
        lambda state: _jax.batch_any(state.goes_on),
        steps_and_check,
        start,
        chunk=tuning.ACCELERATOR_STEPS // interval,
    )
    return Result.at(end.manifold, last)._replace(
        beta=end.beta if splitting.metric is None else last.beta,
        prox_tol=tuning.PROX_ACCURACY * end.beta * end.gradient_mapping,
        steps=end.k,
        is_settled=is_settled,
        has_diverged=~iteration.has_step(end),
    )


def _steps(splitting: Splitting, start: Iterate, limit: int, count: Count, noise: Scalar) -> Trial:
    """`count` ≤ `limit` steps, of which the last is measured."""
    one = jnp.ones_like(start.beta)

    def inertia(now: Iterate) -> Scalar:
        return 1 - one / (now.age + 1).astype(one.dtype)

    def step(state: tuple[Iterate, PyTree]) -> tuple[Iterate, PyTree]:
        now = state[0]._replace(x=state[0].manifold.point)
        following = iteration.advance(splitting, now, inertia(now), inertia(now), one)
        # The manifold holds x too, and the loop would copy it at every step.
        return following._replace(x=None), (now.previous, now.previous_predictor)

    state = start._replace(x=None), (start.previous, start.previous_predictor)
    end, older = step(state) if limit == 1 else _jax.repeat_up_to(limit, count, step, state)
    before = start._replace(
        x=end.previous,
        predictor=end.previous_predictor,
        previous=older[0],
        previous_predictor=older[1],
        age=end.age - 1,
    )
    end = end._replace(x=end.manifold.point)
    return iteration.measure(splitting, before, end, inertia(before), inertia(before), noise)
