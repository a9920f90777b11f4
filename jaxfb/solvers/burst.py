"""A run of inertial steps that adapts its own step and ends when the manifold stands still."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._tree import Flag, Scalar
from jaxfb.solvers.base import Progress
from jaxfb.solvers.first_order import has_step
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.iteration import (
    PROX_ACCURACY,
    Iterate,
    Setting,
    Trial,
    advance,
    first_iterate,
    measure,
    noise_floor,
    restarted,
)
from jaxfb.solvers.models import QuadraticModel

# Measuring a step costs more than taking it. On a quadratic, a step that is too long still shows
# a few steps later, so only the last of each stride is measured.
_STRIDE = 4
_BOOST_DECAY = 0.8

_Verdict = tuple[Scalar, Scalar, Flag]


class Plan(NamedTuple):
    """When a run of inertial steps ends.

    Attributes:
        patience: The steps for which the manifold must stand still.
        reduction: A fall in the pull that also ends it.
        boost: A factor on R at the first step, which decays to 1.
    """

    patience: Count
    max_steps: Count
    reduction: Scalar
    boost: Scalar | None = None


class Burst(NamedTuple):
    """The end of a run of inertial steps. It is `settled` unless it ran out of steps."""

    manifold: Any
    beta: Scalar
    prox_tol: Scalar
    steps: Count
    settled: Flag
    sound: Flag
    strength: Scalar


class _Run(NamedTuple):
    iterate: Iterate
    changed_at: Count
    first_pull: Scalar


def run_burst(setting: Setting, x: PyTree, manifold: Any, last: Progress, plan: Plan) -> Burst:
    # In the metric every column has norm 1, so that β is a little below 1 whatever the data.
    beta = last.beta if setting.metric is None else jnp.full_like(last.beta, 0.5)
    pull = last.prox_tol / (PROX_ACCURACY * last.beta)
    stride = _STRIDE if isinstance(setting.field, QuadraticModel) else 1

    def is_settled(run: _Run) -> Flag:
        k = run.iterate.k
        stood_still = k - run.changed_at >= plan.patience + k // 8
        return stood_still | (run.iterate.pull < plan.reduction * run.first_pull)

    def unfinished(run: _Run) -> Flag:
        return (run.iterate.k < plan.max_steps) & ~is_settled(run) & has_step(run.iterate)

    def take_stride(run: _Run) -> _Run:
        now, going = run.iterate, unfinished(run)
        # The smallest budget left in a batch sets the stride, so that it is the same for all.
        cut = jnp.where(going, stride - (plan.max_steps - now.k), 0)
        steps = stride - jnp.maximum(_jax.batch_max(cut), 0)
        boost = 1.0
        if plan.boost is not None:
            boost = jnp.maximum(plan.boost * _BOOST_DECAY ** (now.k + 2).astype(beta.dtype), 1)
        boosted = setting._replace(strength=boost * setting.strength)
        following = _adapt(now, _stride(boosted, now, steps, floor), going, stride > 1)
        same = following.manifold.same_as(now.manifold) & (boost == 1)
        first_pull = jnp.where(run.first_pull == 0, following.pull, run.first_pull)
        first_pull = jnp.where((boost == 1) & (following.k > now.k), first_pull, run.first_pull)
        return _Run(following, jnp.where(same, run.changed_at, following.k), first_pull)

    first = first_iterate(setting, x, beta, None, pull, manifold)
    floor = noise_floor(setting, first)
    # `_adapt` holds finished members still, which spares `vmap` a second pass over the state.
    run = jax.lax.while_loop(
        lambda run: _jax.batch_any(unfinished(run)),
        take_stride,
        _Run(first, jnp.int32(0), 0 * pull),
    )
    end = run.iterate
    return Burst(
        manifold=end.manifold,
        beta=end.beta if setting.metric is None else last.beta,
        prox_tol=PROX_ACCURACY * end.beta * end.pull,
        steps=end.k,
        settled=is_settled(run),
        sound=has_step(end),
        strength=_tree.as_real(setting.strength, x),
    )


def _stride(setting: Setting, start: Iterate, steps: Count, floor: Scalar) -> Trial:
    """Some steps with a = b = k/(k + 1), of which the last is measured."""
    one = jnp.ones_like(start.beta)

    def step(now: Iterate) -> tuple[Iterate, Callable[[], _Verdict]]:
        now = now._replace(x=now.manifold.point)
        a = 1 - one / (now.age + 1).astype(one.dtype)
        following = advance(setting, now, a, a, one)

        def judge() -> _Verdict:
            trial = measure(setting, now, following, a, a, floor)
            return trial.iterate.pull, trial.load, trial.overshot

        # The manifold holds x too, and a loop would copy it at every step.
        return following._replace(x=None), judge

    def step_and_judge(i: Count, state: tuple[Iterate, _Verdict]) -> tuple[Iterate, _Verdict]:
        following, judge = step(state[0])
        return following, jax.lax.cond(i == steps - 1, judge, lambda: state[1])

    if isinstance(setting.field, QuadraticModel):
        state = start._replace(x=None), (one, one, jnp.array(False))
        end, (pull, load, overshot) = jax.lax.fori_loop(jnp.int32(0), steps, step_and_judge, state)
    else:
        end, judge = step(start)
        pull, load, overshot = judge()
    return Trial(end._replace(x=end.manifold.point, pull=pull), load, overshot)


def _adapt(start: Iterate, trial: Trial, going: Flag, is_quadratic: bool) -> Iterate:
    """The end of a stride if it passes, else its start; restarted and with a new β as need be."""
    end, load, overshot = trial
    # A quadratic forgives a few steps that are somewhat too long; nothing else is known to.
    kept = going & (load <= (2.5 if is_quadratic else 1))
    growth = jnp.where(load < 0.5, 1.2 if is_quadratic else 1.05, 1)
    shrink = jnp.where(jnp.isnan(load), 0.1, jnp.clip(1 / load, 1e-3, 1 if is_quadratic else 0.7))
    factor = jnp.where(going, jnp.where(load <= 1, growth, shrink), 1)
    result = restarted(_tree.where(kept, end, start), jnp.where(kept, overshot, jnp.isnan(load)))
    return result._replace(beta=start.beta * factor)
