"""Rules for the step γ_k of Algorithm 1, as a multiple of β = 1/Lipschitz."""

import abc
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp

from jaxfb import _inputs
from jaxfb._functions import UserFunction, user_function
from jaxfb._types import Count, Flag, Scalar, ScalarLike

_STEP_RANGE: _inputs.Requirement = (
    "in (0, 2), as a multiple of 1/Lipschitz",
    lambda v: (v > 0) & (v < 2),
)
_SHRINK_RANGE: _inputs.Requirement = ("in (0, 1)", lambda v: (v > 0) & (v < 1))
_GROW_RANGE: _inputs.Requirement = ("finite and at least 1", lambda v: (v >= 1) & (v < jnp.inf))


class AbstractStep(eqx.Module):
    """A sequence γ_k/β."""

    @abc.abstractmethod
    def __call__(self, k: Count) -> ScalarLike:
        """γ_k/β."""

    @abc.abstractmethod
    def is_valid(self, k: Count) -> Flag:
        """Whether the rule's numbers, and its value at step `k`, are in range."""


class ConstantStep(AbstractStep):
    value: Scalar

    def __call__(self, k: Count) -> Scalar:
        return self.value

    def is_valid(self, k: Count) -> Flag:
        return _inputs.holds(_STEP_RANGE, self.value)


class StepSchedule(AbstractStep):
    function: UserFunction

    def __call__(self, k: Count) -> ScalarLike:
        return self.function(k)

    def is_valid(self, k: Count) -> Flag:
        # Optax's warm-up schedules start from exactly 0.
        value = jnp.asarray(self(k))
        return _inputs.holds(_STEP_RANGE, value) | ((k == 0) & (value == 0))


class Backtracking(AbstractStep):
    """γ_k = β_k, the inverse of the curvature that the steps actually meet.

    A step from y to x is kept if ⟨∇F(x) − ∇F(y), x − y⟩ ≤ ‖x − y‖²/β, and is otherwise taken again
    with a smaller β. Gradients resolve that test down to rounding error, where values of F fail
    at its square root.

    Args:
        shrink: β is multiplied by this, or less, after a step that fails.
        grow: β is multiplied by this after a step that passes with room to spare.

    Example:
        >>> import jaxfb as fb
        >>> solver = fb.FISTA(step=fb.Backtracking(), restart=True)
    """

    shrink: Scalar
    grow: Scalar

    def __init__(self, *, shrink: ScalarLike = 0.5, grow: ScalarLike = 1.05) -> None:
        self.shrink = _inputs.scalar("shrink", shrink, _SHRINK_RANGE)
        self.grow = _inputs.scalar("grow", grow, _GROW_RANGE)

    def __call__(self, k: Count) -> float:
        return 1.0

    def is_valid(self, k: Count) -> Flag:
        return _inputs.holds(_SHRINK_RANGE, self.shrink) & _inputs.holds(_GROW_RANGE, self.grow)


StepLike: TypeAlias = ScalarLike | Callable[[Count], ScalarLike] | AbstractStep


def as_step(value: StepLike) -> AbstractStep:
    """A number, a schedule, or a rule, as a rule."""
    if isinstance(value, AbstractStep):
        return value
    if value is Backtracking:
        raise TypeError("`step` must be an instance: write `Backtracking()`.")
    if callable(value):
        return StepSchedule(user_function("step", value, "k"))
    return ConstantStep(_inputs.scalar("step", value, _STEP_RANGE))
