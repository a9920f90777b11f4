"""What the driver asks of a solver, and what they tell each other."""

import abc
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from jaxfb._status import RUNNING
from jaxfb._types import AnyArray, Count, Flag, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers.problem import Evaluation, Position, Problem

Memory = TypeVar("Memory")


class Limits(NamedTuple):
    """When to stop.

    Attributes:
        is_default: Whether the user gave no `tol`, which asks for more.
        interrupt: The flag that Ctrl-C raises, in a plain call.
    """

    tol: Scalar
    max_steps: Count
    is_default: Flag
    interrupt: AnyArray | None = None


class Assessment(NamedTuple):
    """What the verdict found at a point.

    Attributes:
        penalty: R there.
        residual: As in `Solution`.
        error: What `tol` bounds.
        mapping: The largest entry of the gradient mapping.
        is_exact: Whether the point solves a problem whose data differ by rounding.
        is_stable: Whether a Forward–Backward step keeps its manifold.
        is_identified: As in `Solution`.
        violation: The factor by which −∇F lies outside what a subgradient of sR can be.
        lower_bound: The best that is known for min (F + R).
    """

    manifold: AbstractManifold
    at: Evaluation
    penalty: Scalar
    residual: Scalar
    error: Scalar
    mapping: Scalar
    is_exact: Flag
    is_stable: Flag
    is_identified: Flag
    violation: Scalar
    lower_bound: Scalar

    @property
    def position(self) -> Position:
        return Position(self.manifold, self.at.predictor, self.at.dual)


class Round(NamedTuple):
    """Where a method's steps ended, and what it says of them. The verdict is the driver's.

    Attributes:
        dual: The carried dual point, if the method has one.
        beta: A step that is short enough for ∇F there.
        prox_tol: How accurate an iterative prox must be in that step.
        has_arrived: Whether a whole Newton step led there; `None` if the method takes none.
        is_blocked: Whether the last Newton step ended on the edge of its manifold.
        is_finished: Whether the method would stop within `tol`, and not go on to an exact point.
        stops_if_identified: Whether it would at an identified point.
        fault: The status that it gave up with, or `RUNNING`.
    """

    manifold: AbstractManifold
    dual: PyTree | None
    steps: Count
    beta: Scalar
    prox_tol: Scalar
    newton_steps: Count | int = 0
    has_arrived: Flag | None = None
    is_blocked: Flag | bool = False
    is_finished: Flag | bool = True
    stops_if_identified: Flag | bool = False
    fault: Count | np.int32 = RUNNING


class AbstractMethod(eqx.Module, Generic[Memory]):
    """Takes the steps of each round. It alone reads the `Memory` that it keeps between them."""

    @abc.abstractmethod
    def init(self, problem: Problem, start: Assessment, kept: PyTree) -> Memory:
        """The first memory, given what was `kept` from the last solve of a path."""

    @abc.abstractmethod
    def step(
        self, problem: Problem, last: Assessment, memory: Memory, limits: Limits, steps: Count
    ) -> tuple[Round, Memory]:
        """Adds to the `steps` so far at least one if any is left, and never passes `max_steps`."""

    def usable(self, x0: PyTree) -> PyTree:
        """Where to begin, given the user's `x0`."""
        return x0

    def kept(self, memory: Memory | None) -> PyTree:
        """What a path hands from each solve to the next; for no `memory`, to the first."""
        return None

    @property
    def starts_anywhere(self) -> bool:
        """Whether it begins at x₀ or 0 itself, and not at a feasible point or a fit."""
        return False

    @property
    def first_share(self) -> float | None:
        """The share of λ_max at which continuation starts, or `None` for no continuation."""
        return None

    @property
    def is_exact(self) -> bool:
        """Whether Newton's method can always afford to make the gradient vanish on the manifold."""
        return False

    @property
    def is_direct(self) -> bool:
        """Whether, on a CPU, the first round usually ends at the solution."""
        return False


class AbstractSolver(eqx.Module):
    """What users choose."""

    @abc.abstractmethod
    def method(
        self, loss: AbstractLoss, regularizer: AbstractRegularizer, x: PyTree
    ) -> AbstractMethod:
        """The method, with what all its rounds need, such as a Lipschitz constant or a Gram matrix.

        It may depend on the shapes of the regularizer and of `x`, but not on their values, so that
        a path or a batch can share it.
        """
