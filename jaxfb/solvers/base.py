"""What the driver asks of a solver, and what they tell each other."""

import abc
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb._types import Count, Flag, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers.problem import Assessment, Evaluation, Problem

Prepared = TypeVar("Prepared")
State = TypeVar("State")

FIRST_ORDER, SECOND_ORDER = 0, 1


class Limits(NamedTuple):
    """When to stop.

    Attributes:
        is_default: Whether the user gave no `tol`. Then it bounds the gap over the objective too,
            and `Hybrid` goes on until it has identified the manifold.
    """

    tol: Scalar
    max_steps: Count
    is_default: Flag

    def error(self, now: Assessment) -> Scalar:
        """What `tol` bounds."""
        return jnp.maximum(now.residual, jnp.where(self.is_default, now.suboptimality, 0))


class Progress(NamedTuple, Generic[State]):
    """Where a solver has got to.

    Attributes:
        manifold: Its point, with the structure of that point.
        beta: The step with which to assess the point.
        prox_tol: How accurate an iterative prox must be in that step.
        fault: The status that the solver gave up with, or `RUNNING`.
        phase: `FIRST_ORDER` or `SECOND_ORDER`: the kind of steps that come next.
        state: Whatever else the solver carries from one outer iteration to the next.
        has_duals: Whether `manifold` holds better dual variables than a prox step would find;
            `None` for never.
        factorisation: That of the Hessian, if the solve is part of a path that carries one.
    """

    manifold: AbstractManifold
    beta: Scalar
    prox_tol: Scalar
    steps: Count
    second_order_steps: Count
    fault: Count
    phase: Count
    state: State
    has_duals: Flag | None = None
    factorisation: PyTree = None


class Report(NamedTuple):
    """What a solver says of its point. The verdict is the driver's.

    Attributes:
        is_finished: Whether it would stop here, if the point is accurate enough.
        is_stationary: Whether the point minimises F + R on its manifold, as far as rounding allows.
        can_identify: Whether it can go on to the exact manifold at a sensible cost.
    """

    is_finished: Flag
    is_stationary: Flag
    can_identify: Flag


class AbstractSolver(eqx.Module, Generic[Prepared, State]):
    """A solver takes some steps at each outer iteration, after which the driver judges them."""

    @abc.abstractmethod
    def prepare(self, loss: AbstractLoss, regularizer: AbstractRegularizer, x: PyTree) -> Prepared:
        """What every iteration needs, such as a Lipschitz constant or a Gram matrix.

        It may depend on the shapes of the regularizer and of `x`, but not on their values, so that
        a path or a batch can share it.
        """

    @abc.abstractmethod
    def init(
        self, problem: Problem, prepared: Prepared, start: Evaluation, limits: Limits, is_warm: bool
    ) -> tuple[Problem, Evaluation, Progress[State]]:
        """The problem with whatever the solver adds to it, F where it begins, and its state there.

        `start` is at the user's x₀ if it `is_warm`, and otherwise at the unpenalised fit.
        """

    @abc.abstractmethod
    def advance(
        self,
        problem: Problem,
        prepared: Prepared,
        progress: Progress[State],
        last: Assessment,
        limits: Limits,
    ) -> Progress[State]:
        """At least one step if any is left, and never more than `max_steps` in all."""

    @abc.abstractmethod
    def plan(
        self,
        problem: Problem,
        progress: Progress[State],
        before: Assessment,
        now: Assessment,
        limits: Limits,
    ) -> tuple[Progress[State], Report]:
        """Chooses what the next `advance` does, given how the last one went."""

    def is_direct(self, prepared: Prepared) -> bool:
        """Whether, on a CPU, the first outer iteration usually ends at the solution."""
        return False

    def empty_factorisation(self, prepared: Prepared, regularizer: AbstractRegularizer) -> PyTree:
        """What a path hands from each solve to the next, at its start; `None` for nothing."""
        return None

    def continued(self, progress: Progress[State]) -> Progress[State]:
        """The state from which to go on, once one problem of a continuation has been solved."""
        return progress
