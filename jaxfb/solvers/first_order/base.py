"""Solvers that are a sequence of like steps."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._status import Status, first_of
from jaxfb._types import Count, Flag, IntegerLike, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers import termination, tuning
from jaxfb.solvers.backward import has_manifold, manifold_of
from jaxfb.solvers.base import FIRST_ORDER, AbstractSolver, Limits, Progress, Report
from jaxfb.solvers.first_order.iteration import Iterate, Splitting, first_iterate, has_step
from jaxfb.solvers.problem import Assessment, Evaluation, Problem, evaluate


class FirstOrderState(NamedTuple):
    """The iterate; the gradient mappings at which to assess it, and at which it has diverged."""

    iterate: Iterate
    target: Scalar
    ceiling: Scalar


class AbstractFirstOrder(AbstractSolver[Scalar | None, FirstOrderState]):
    """A solver that `trajectory` can follow step by step."""

    @abc.abstractmethod
    def first_memory(self, x: PyTree) -> PyTree:
        """`Iterate.memory` at the start."""

    @abc.abstractmethod
    def attempt(self, splitting: Splitting, now: Iterate, backtracks: bool) -> Iterate:
        """The next iterate; or, if it `backtracks` and the step failed, `now` with a smaller β."""

    @abc.abstractmethod
    def parameters(self, k: IntegerLike | None = None) -> tuple[Scalar, Scalar, Scalar]:
        """(a, b, γ/β) near a solution, at step `k` or in the limit.

        A `TypeError` says why, if the solver has no fixed parameters.
        """

    @abc.abstractmethod
    def is_valid(self, k: Count) -> Flag:
        """Whether the parameters of step `k` are in range."""

    @property
    @abc.abstractmethod
    def always_backtracks(self) -> bool:
        """Whether β is found by backtracking even where the loss knows it."""

    def prepare(
        self, loss: AbstractLoss, regularizer: AbstractRegularizer, x: PyTree
    ) -> Scalar | None:
        """1/Lipschitz, or `None` if the run backtracks."""
        lipschitz = None if self.always_backtracks else loss.lipschitz
        if lipschitz is None:
            return None
        return _tree.as_real(1 / jnp.where(lipschitz == 0, 1, lipschitz), x)

    def first_iterate(
        self, splitting: Splitting, x: PyTree, beta: Scalar, mapping: Scalar
    ) -> Iterate:
        first = first_iterate(splitting, x, manifold_of(splitting.regularizer, x), beta, mapping)
        return first._replace(memory=self.first_memory(x))

    def init(
        self,
        problem: Problem,
        prepared: Scalar | None,
        start: Evaluation,
        limits: Limits,
        is_warm: bool,
    ) -> tuple[Problem, Evaluation, Progress[FirstOrderState]]:
        # Algorithm 1 starts from 0 itself, as `trajectory` shows it.
        start = start if is_warm else evaluate(problem.loss, _tree.zeros_like(start.x))
        beta, mapping = problem.beta if prepared is None else prepared, _tree.norm(start.gradient)
        first = self.first_iterate(
            Splitting(problem.loss, problem.regularizer), start.x, beta, mapping
        )
        # No convergent run far exceeds the mapping that the gradient and constraints first give.
        mapping += (_tree.norm(start.x) + _tree.norm(first.manifold.point)) / beta
        ceiling = termination.DIVERGENCE * (problem.gradient_scale + mapping)
        target = limits.tol * problem.gradient_scale
        state = FirstOrderState(first, target, jnp.where(ceiling > 0, ceiling, jnp.inf))
        fault = first_of((~self.is_valid(first.k), Status.INVALID_SOLVER))
        return problem, start, _progress(state, fault)

    def advance(
        self,
        problem: Problem,
        prepared: Scalar | None,
        progress: Progress[FirstOrderState],
        last: Assessment,
        limits: Limits,
    ) -> Progress[FirstOrderState]:
        splitting = Splitting(problem.loss, problem.regularizer)
        iterate, target, ceiling = progress.state
        first = iterate.k
        steps = jnp.maximum(tuning.MIN_UNASSESSED, first // tuning.UNASSESSED_RATIO)
        end = first + jnp.minimum(steps, limits.max_steps - first)

        def is_sound(now: Iterate) -> Flag:
            mapping = now.gradient_mapping
            return (mapping <= ceiling) & jnp.isfinite(mapping) & has_step(now)

        def goes_on(now: Iterate) -> Flag:
            is_wanted = (now.k < end) & ((now.gradient_mapping > target) | (now.k == first))
            return is_wanted & is_sound(now) & self.is_valid(now.k)

        iterate = _jax.while_loop(
            goes_on,
            lambda now: self.attempt(splitting, now, backtracks=prepared is None),
            iterate,
            chunk=tuning.MIN_UNASSESSED,
        )
        fault = first_of(
            (~self.is_valid(iterate.k) & (iterate.k < end), Status.INVALID_SOLVER),
            (~is_sound(iterate), Status.DIVERGED),
        )
        return _progress(FirstOrderState(iterate, target, ceiling), fault)

    def plan(
        self,
        problem: Problem,
        progress: Progress[FirstOrderState],
        before: Assessment,
        now: Assessment,
        limits: Limits,
    ) -> tuple[Progress[FirstOrderState], Report]:
        # Look again when the mapping has fallen by as much as the residual still has to.
        fall = jnp.minimum(limits.tol / limits.error(now), tuning.MIN_FALL)
        state = progress.state._replace(target=fall * progress.state.iterate.gradient_mapping)
        is_stationary = has_manifold(problem.regularizer) & termination.is_balanced(now)
        report = Report(jnp.array(True), is_stationary, can_identify=jnp.array(False))
        return progress._replace(state=state), report


def _progress(state: FirstOrderState, fault: Count) -> Progress[FirstOrderState]:
    now = state.iterate
    prox_tol = tuning.PROX_ACCURACY * now.beta * now.gradient_mapping
    phase = jnp.int32(FIRST_ORDER)
    return Progress(now.manifold, now.beta, prox_tol, now.k, jnp.int32(0), fault, phase, state)
