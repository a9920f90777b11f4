"""Solvers that are a sequence of like steps."""

import abc
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._status import Status, first_of
from jaxfb._types import Count, Flag, IntegerLike, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers import tuning
from jaxfb.solvers.base import AbstractMethod, AbstractSolver, Assessment, Limits, Round
from jaxfb.solvers.first_order.iteration import Iterate, Splitting, first_iterate, has_step
from jaxfb.solvers.problem import Problem

# The least number of steps in a round, unless the error has fallen enough.
_ROUND = 20


class AbstractFirstOrder(AbstractSolver):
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

    def fixed_beta(self, loss: AbstractLoss, x: PyTree) -> Scalar | None:
        """1/Lipschitz, or `None` if the run backtracks."""
        lipschitz = None if self.always_backtracks else loss.lipschitz
        if lipschitz is None:
            return None
        return _tree.as_real(1 / jnp.where(lipschitz == 0, 1, lipschitz), x)

    def method(self, loss: AbstractLoss, regularizer: AbstractRegularizer, x: PyTree) -> "Steps":
        return Steps(self, self.fixed_beta(loss, x))


class Memory(NamedTuple):
    """The iterate, and the gradient mapping past which it has diverged."""

    iterate: Iterate
    ceiling: Scalar


class Steps(AbstractMethod[Memory]):
    """The steps of a `solver` from 0, as `trajectory` shows them. Without `beta` it backtracks."""

    solver: AbstractFirstOrder
    beta: Scalar | None

    @property
    def starts_anywhere(self) -> bool:
        return True

    def init(self, problem: Problem, start: Assessment, kept: PyTree) -> Memory:
        (x, predictor, _, _, gradient), manifold = start.at, start.manifold
        splitting = Splitting(problem.loss, problem.regularizer)
        beta = problem.loss.rough_beta(predictor, gradient) if self.beta is None else self.beta
        first = first_iterate(splitting, x, manifold, beta, _tree.norm(gradient))
        first = first._replace(memory=self.solver.first_memory(x))
        # No convergent run far exceeds the mapping that the gradient and constraints first give.
        ceiling = 1e8 * (first.gradient_mapping + _tree.max_abs((x, manifold.point)) / beta)
        return Memory(first, jnp.where(ceiling > 0, ceiling, jnp.inf))

    def step(
        self, problem: Problem, last: Assessment, memory: Memory, limits: Limits, steps: Count
    ) -> tuple[Round, Memory]:
        (first, ceiling), solver = memory, self.solver
        splitting = Splitting(problem.loss, problem.regularizer)
        end = steps + jnp.minimum(jnp.maximum(_ROUND, steps >> 2), limits.max_steps - steps)
        # The round ends once the mapping has fallen by as much as the error still has to.
        target = first.gradient_mapping * jnp.minimum(limits.tol / jnp.minimum(last.error, 1), 0.9)

        def is_sound(now: Iterate) -> Flag:
            mapping = now.gradient_mapping
            return (mapping <= ceiling) & jnp.isfinite(mapping) & has_step(now)

        def goes_on(now: Iterate) -> Flag:
            is_wanted = (now.k < end) & ((now.gradient_mapping > target) | (now.k == steps))
            return is_wanted & is_sound(now) & solver.is_valid(now.k)

        attempt = functools.partial(solver.attempt, splitting, backtracks=self.beta is None)
        now = _jax.while_loop(goes_on, attempt, first, chunk=_ROUND)
        fault = first_of(
            (~solver.is_valid(now.k) & ((now.k < end) | (now.k == 0)), Status.INVALID_SOLVER),
            (~is_sound(now), Status.DIVERGED),
        )
        prox_tol = tuning.PROX_ACCURACY * now.beta * now.gradient_mapping
        found = Round(now.manifold, None, now.k - steps, now.beta, prox_tol, fault=fault)
        return found, Memory(now, ceiling)
