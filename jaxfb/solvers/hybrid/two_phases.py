"""`Hybrid`'s general method: a first phase proposes a manifold, and Newton steps finish on it.

On a well-conditioned problem that is one run of each. On an ill-conditioned one it is an active-set
method, in which the first phase lets features in and Newton steps drop the wrong ones, as in FPC_AS
(Wen, Yin, Goldfarb and Zhang, 2010).
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._status import Status, first_of
from jaxfb._types import Count, Flag, Scalar
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.manifolds.point import Point
from jaxfb.operators.hessians import GramHessian
from jaxfb.solvers import backward, features, newton, tuning
from jaxfb.solvers.base import AbstractMethod, Assessment, Limits, Round
from jaxfb.solvers.hybrid.enlargement import enlarged
from jaxfb.solvers.newton import Outcome
from jaxfb.solvers.problem import Position, Problem
from jaxfb.solvers.tangent_system import Goal

# Where Newton steps have led, and how; how many they were; and how many since one was blocked.
_Newton = tuple[Position, Outcome, Count, Count]


class Stop(NamedTuple):
    """When a first phase ends.

    Attributes:
        patience: The steps for which the manifold must stand still.
        enough: The steps after which a run of Newton steps is overdue anyway.
        is_sparing: Whether only a few features should enter, since Newton steps drop them slowly.
        is_early: Whether continuation is about to replace the problem.
        shortfall: The factor by which the error last exceeded `tol`.
        so_far: The steps of earlier rounds.
    """

    patience: Count
    enough: Count
    is_sparing: Flag
    max_steps: Count
    is_early: Flag
    shortfall: Scalar
    so_far: Count


class Proposal(NamedTuple):
    """Where a first phase ended. `beta` and `prox_tol` are as in `Round`.

    Attributes:
        is_settled: Whether the manifold stood still.
        is_partial: Whether it left out many features that should enter.
    """

    manifold: AbstractManifold
    steps: Count
    beta: Scalar
    prox_tol: Scalar
    is_settled: Flag
    is_partial: Flag
    memory: PyTree


class AbstractFirstPhase(eqx.Module):
    @abc.abstractmethod
    def init(self, problem: Problem, start: Assessment) -> PyTree:
        """The first `memory`."""

    @abc.abstractmethod
    def run(
        self, problem: Problem, last: Assessment, before: Proposal, stop: Stop, resumes: Flag
    ) -> Proposal:
        """Lowers F + sR. It `resumes` if no Newton step has followed the proposal `before`."""

    @property
    @abc.abstractmethod
    def first_share(self) -> float | None:
        """As for a method."""

    def suits_newton(self, x: PyTree) -> bool:
        """Whether its points are accurate enough for Newton's method on a restless manifold."""
        return True


class Memory(NamedTuple):
    """The last proposal and Newton step; the first-phase steps since; how many rounds and runs of
    Newton steps there have been; and the gradient mapping before the last round.
    """

    proposal: Proposal
    outcome: Outcome
    waited: Count
    rounds: Count
    runs: Count
    is_sparing: Flag
    mapping: Scalar


class TwoPhases(AbstractMethod[Memory]):
    """The method.

    Attributes:
        gram: ∇²F multiplied out, if that is constant and cheap.
        is_restless: Whether the manifold may never stand still, so that `tol` has to do.
        capacity: The largest dimension at which the tangent system is factorised.
        always_fits: Whether every dimension is that small.
    """

    first_phase: AbstractFirstPhase
    gram: GramHessian | None
    has_newton: bool = eqx.field(static=True)
    may_factorise: bool = eqx.field(static=True)
    is_restless: bool = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    always_fits: bool = eqx.field(static=True)

    @property
    def first_share(self) -> float | None:
        return self.first_phase.first_share

    @property
    def is_exact(self) -> bool:
        return self.always_fits and not self.is_restless

    def init(self, problem: Problem, start: Assessment, kept: PyTree) -> Memory:
        none, no, norms = jnp.int32(0), jnp.array(False), problem.norms
        beta = _tree.max_abs(norms.columns) ** -2
        prox_tol = tuning.PROX_ACCURACY * beta * _tree.max_abs(start.at.gradient)
        own = self.first_phase.init(problem, start)
        proposal = Proposal(None, none, beta, prox_tol, no, no, own)  # pyright: ignore[reportArgumentType]
        return Memory(proposal, Outcome(no, no, no), none, none, none, no, start.mapping)

    def step(
        self, problem: Problem, last: Assessment, memory: Memory, limits: Limits, steps: Count
    ) -> tuple[Round, Memory]:
        before, outcome, waited, rounds, runs, is_sparing, _ = memory
        left, dimension = jnp.maximum(limits.max_steps - steps, 0), last.manifold.dimension
        cost = tuning.NEWTON_COST + jnp.minimum(dimension, tuning.MAX_WHOLE)
        reached = tuning.CONTINUATION ** _tree.as_real(rounds, last.error)
        is_early = (problem.factor > 1) & (reached > tuning.EASY_FRACTION)
        is_near = last.error <= limits.tol
        # Each run of Newton steps that did not end the solve makes the next wait longer.
        backoff = jnp.where(dimension > tuning.CHEAP_DIMENSION, 1 << jnp.minimum(runs, 4), 1)

        # 1. The first phase, unless Newton steps are due at once, or are still making progress.
        is_due = (before.is_settled & last.is_stable) | is_near | (waited >= 4 * backoff * cost)
        is_due &= (waited > 0) & ~is_early & self.has_newton
        is_dropping = outcome.is_blocked & backward.has_manifold(problem.regularizer)
        is_converging = (before.steps > 0) | (last.mapping < memory.mapping / 8)
        is_converging &= outcome.has_arrived & last.is_stable
        is_due |= (waited == 0) & ((is_dropping & (backoff == 1)) | is_converging)
        position = last.position
        if self.has_newton and not features.is_restrictable(problem.regularizer, last.at.x):
            is_stuck = (waited == 0) & outcome.has_arrived & ~last.is_stable & (left > 0)
            # Enlarging and Newton steps can undo each other, so the first phase keeps a turn.
            is_stuck &= rounds & 7 != 7
            position, is_enlarged = enlarged(problem, last, before.beta, is_stuck)
            is_due |= is_enlarged
        patience, enough = tuning.PATIENCE * backoff + cost // 12, 100 + backoff * cost
        budget, shortfall = jnp.where(is_due, 0, left), jnp.fmin(last.error, 1) / limits.tol
        stop = Stop(patience, enough, is_sparing, budget, is_early, shortfall, steps)

        def propose(_: tuple[Proposal, Position]) -> tuple[Proposal, Position]:
            found = self.first_phase.run(problem, last, before, stop, waited > 0)
            move = problem.moved if self.has_newton else lambda p, m: p._replace(manifold=m)
            return found._replace(manifold=None), move(last.position, found.manifold)

        idle = before._replace(steps=0 * steps), position
        proposal, position = _jax.when(budget > 0, propose, idle)
        _, first_steps, beta, prox_tol, is_settled, is_partial, _ = proposal
        fault = first_of((~(beta > jnp.finfo(beta.dtype).tiny), Status.DIVERGED))
        found = Round(position.manifold, None, first_steps, beta, prox_tol, fault=fault)
        waited += first_steps
        memory = Memory(proposal, outcome, waited, rounds + 1, runs, is_sparing, last.mapping)
        if not self.has_newton:
            return found, memory

        # 2. Newton steps. Cheap ones need not wait for the verdict on the proposal.
        dimension, eps = _dimension(problem, position), _tree.eps(last.error)
        is_cheap = (dimension <= tuning.CHEAP_DIMENSION) & (not self.is_restless)
        is_hard = is_sparing | (rounds >= 8) | ((problem.factor > 1) & ~is_early)
        # The minimiser of a rough model of F says little of the manifold.
        is_sure = is_settled & ~is_partial & (not problem.loss.is_self_concordant)
        is_due |= is_cheap & (is_hard | (is_sure & ~is_early & (dimension <= self.capacity)))
        most = jnp.where(is_cheap, 64, 3 * backoff)
        budget = jnp.where(is_due, jnp.minimum(left - first_steps, most), 0)
        forcing = jnp.clip(last.residual**0.5, eps**0.5, tuning.FORCING)
        goal = Goal(forcing, tuning.CG_STEPS * backoff)
        position, outcome, taken = self._newton(problem, position, budget, goal)
        has_run = taken > 0

        # 3. Whether a point that is within `tol`, but not exact, will do.
        is_small = (dimension <= tuning.MAX_FACTORISED) & self.may_factorise
        is_small &= not self.is_restless or runs < 2
        is_polished = is_near & ((has_run & (last.residual <= limits.tol**1.5)) | (runs > 1))
        # A prox that mixes entries, as an SVD does, may round too much for any point to be exact.
        is_converged = has_run & outcome.has_arrived & ~outcome.is_rough
        is_converged &= newton.is_curved(problem.regularizer, last.at.x)
        found = found._replace(
            manifold=position.manifold,
            dual=position.dual,
            steps=first_steps + taken,
            newton_steps=taken,
            prox_tol=jnp.minimum(prox_tol, jnp.where(has_run, 0.01 * beta * last.mapping, jnp.inf)),
            has_arrived=outcome.has_arrived,
            is_blocked=outcome.is_blocked,
            is_finished=~limits.is_default | (is_polished & (~is_small | (last.error <= eps))),
            stops_if_identified=(dimension > self.capacity) | is_converged,
        )
        return found, memory._replace(
            outcome=outcome,
            waited=jnp.where(has_run, 0, waited),
            runs=runs + has_run.astype(runs.dtype),
            is_sparing=is_sparing | (taken > 16 + dimension // 16),
        )

    def _newton(
        self, problem: Problem, start: Position, budget: Count, goal: Goal
    ) -> tuple[Position, Outcome, Count]:
        """Steps for as long as they drop features, and a few more while they converge."""

        def goes_on(state: _Newton) -> Flag:
            _, outcome, taken, unblocked = state
            return (taken < budget) & (outcome.is_blocked | (outcome.is_rough & (unblocked < 4)))

        def step(state: _Newton) -> _Newton:
            position, _, taken, unblocked = state
            system = newton.system_at(problem, position, self.gram)
            dual = problem.loss.weigh(position.dual)
            pull = _tree.scale(problem.factor, system.manifold.gradient())
            own = goal._replace(max_steps=jnp.where(goes_on(state), goal.max_steps, 0))
            found, inverse = newton.direction(problem, system, dual, pull, own, self.may_factorise)
            position, outcome = newton.search(problem, position, system, found, inverse)
            return position, outcome, taken + 1, jnp.where(outcome.is_blocked, 0, unblocked + 1)

        no, none = jnp.array(False), jnp.int32(0)
        return jax.lax.while_loop(goes_on, step, (start, Outcome(no, no, ~no), none, none))[:3]


def _dimension(problem: Problem, position: Position) -> Count:
    if isinstance(position.manifold, Point):
        return jnp.sum(_tree.to_real(position.manifold.point) != 0, dtype=jnp.int32)
    return position.manifold.dimension
