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
        before, outcome, waited, rounds, runs, is_sparing, mapping = memory
        left, dimension = jnp.maximum(limits.max_steps - steps, 0), last.manifold.dimension
        cost = tuning.NEWTON_COST + jnp.minimum(dimension, tuning.MAX_WHOLE)
        is_early = (problem.factor > 1) & (
            tuning.CONTINUATION ** _tree.as_real(rounds, last.error) > tuning.EASY_FRACTION
        )
        is_near = last.error <= limits.tol
        # Each run of Newton steps that did not end the solve makes the next wait longer.
        backoff = jnp.where(dimension > tuning.CHEAP_DIMENSION, 1 << jnp.minimum(runs, 4), 1)

        # 1. The first phase, unless Newton steps are due at once, or are still making progress.
        is_due = (before.is_settled & last.is_stable) | is_near | (waited >= 4 * backoff * cost)
        is_due = (waited > 0) & is_due & ~is_early & self.has_newton
        is_converging = (before.steps > 0) | (last.mapping < mapping / 8)
        is_due |= (waited == 0) & (
            (outcome.is_blocked & (backoff == 1) & backward.has_manifold(problem.regularizer))
            | (outcome.has_arrived & last.is_stable & is_converging)
        )
        position = last.position
        if self.has_newton and not features.is_restrictable(problem.regularizer, last.at.x):
            is_stuck = (waited == 0) & outcome.has_arrived & ~last.is_stable & (left > 0)
            # Enlarging and Newton steps can undo each other, so the first phase keeps a turn.
            is_stuck &= rounds & 7 != 7
            position, is_enlarged = enlarged(problem, last, before.beta, is_stuck)
            is_due |= is_enlarged
        patience = tuning.PATIENCE * backoff + cost // 12
        stop = Stop(
            patience,
            100 + backoff * cost,
            is_sparing,
            jnp.where(is_due, 0, left),
            is_early,
            jnp.fmin(last.error, 1) / limits.tol,
            steps,
        )
        is_first = stop.max_steps > 0

        def propose(_: tuple[Proposal, Position]) -> tuple[Proposal, Position]:
            found = self.first_phase.run(problem, last, before, stop, waited > 0)
            if not self.has_newton:
                return found._replace(manifold=None), last.position._replace(
                    manifold=found.manifold
                )
            return found._replace(manifold=None), problem.moved(last.position, found.manifold)

        proposal, position = _jax.when(
            is_first, propose, (before._replace(steps=0 * steps), position)
        )
        waited += proposal.steps
        fault = first_of((~(proposal.beta > jnp.finfo(proposal.beta.dtype).tiny), Status.DIVERGED))
        found = Round(
            position.manifold, None, proposal.steps, proposal.beta, proposal.prox_tol, fault=fault
        )
        if not self.has_newton:
            return found, Memory(
                proposal, outcome, waited, rounds + 1, runs, is_sparing, last.mapping
            )

        # 2. Newton steps. Cheap ones need not wait for the verdict on the proposal.
        dimension = _dimension(problem, position)
        is_cheap = (dimension <= tuning.CHEAP_DIMENSION) & (not self.is_restless)
        is_hard = is_sparing | (rounds >= 8) | ((problem.factor > 1) & ~is_early)
        # The minimiser of a rough model of F says little of the manifold.
        is_sure = proposal.is_settled & ~proposal.is_partial & (not problem.loss.is_self_concordant)
        is_due |= is_cheap & (is_hard | (is_sure & ~is_early & (dimension <= self.capacity)))
        budget = jnp.where(
            is_due, jnp.minimum(left - proposal.steps, jnp.where(is_cheap, 64, 3 * backoff)), 0
        )
        forcing = jnp.clip(last.residual**0.5, _tree.eps(last.error) ** 0.5, tuning.FORCING)
        position, outcome, taken = self._newton(
            problem, position, budget, Goal(forcing, tuning.CG_STEPS * backoff)
        )

        # 3. Whether a point that is within `tol`, but not exact, will do.
        is_small = (
            (dimension <= tuning.MAX_FACTORISED)
            & self.may_factorise
            & (not self.is_restless or runs < 2)
        )
        is_polished = (taken > 0) & is_near & (last.residual <= limits.tol**1.5) | (
            is_near & (runs > 1)
        )
        is_flawless = last.error <= _tree.eps(last.error)
        # A prox that mixes entries, as an SVD does, may round too much for any point to be exact.
        is_converged = outcome.has_arrived & ~outcome.is_rough & (taken > 0)
        is_converged &= newton.is_curved(problem.regularizer, last.at.x)
        found = found._replace(
            manifold=position.manifold,
            dual=position.dual,
            steps=proposal.steps + taken,
            newton_steps=taken,
            prox_tol=jnp.where(
                taken > 0,
                jnp.minimum(proposal.prox_tol, 0.01 * proposal.beta * last.mapping),
                proposal.prox_tol,
            ),
            has_arrived=outcome.has_arrived,
            is_blocked=outcome.is_blocked,
            is_finished=~limits.is_default | (is_polished & (~is_small | is_flawless)),
            stops_if_identified=(dimension > self.capacity) | is_converged,
        )
        return found, Memory(
            proposal,
            outcome,
            jnp.where(taken > 0, 0, waited),
            rounds + 1,
            runs + (taken > 0).astype(runs.dtype),
            is_sparing | (taken > 16 + dimension // 16),
            last.mapping,
        )

    def _newton(
        self, problem: Problem, start: Position, budget: Count, goal: Goal
    ) -> tuple[Position, Outcome, Count]:
        """Steps for as long as they drop features, and a few more while they converge."""

        def goes_on(state: tuple[Position, Outcome, Count, Count]) -> Flag:
            _, outcome, taken, unblocked = state
            return (taken < budget) & (outcome.is_blocked | (outcome.is_rough & (unblocked < 4)))

        def step(
            state: tuple[Position, Outcome, Count, Count],
        ) -> tuple[Position, Outcome, Count, Count]:
            position, _, taken, unblocked = state
            system = newton.system_at(problem, position, self.gram)
            dual, pull = (
                problem.loss.weigh(position.dual),
                _tree.scale(problem.factor, system.manifold.gradient()),
            )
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
