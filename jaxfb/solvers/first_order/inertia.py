"""Rules for the inertial parameters a_k and b_k of Algorithm 1."""

import abc
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Integer

from jaxfb import _inputs
from jaxfb._functions import UserFunction, user_function
from jaxfb._types import Flag, IntegerLike, Scalar, ScalarLike

Count = Integer[Array, ""]

_UNIT_INTERVAL: _inputs.Requirement = ("in [0, 1]", lambda v: (v >= 0) & (v <= 1))


class AbstractInertia(eqx.Module):
    """A sequence of inertial parameters, which may keep one number of memory, 1 at first."""

    @abc.abstractmethod
    def __call__(self, k: Count, memory: Scalar, last_move: Scalar) -> tuple[Scalar, Scalar]:
        """The parameter and the new memory, k steps after the last restart.

        `last_move` is ‖x_k − x_{k−1}‖².
        """

    @abc.abstractmethod
    def limit(self) -> Scalar | None:
        """The limit near a solution as k grows, or `None` if it is not known."""

    @abc.abstractmethod
    def is_valid(self, k: Count) -> Flag:
        """Whether the rule's numbers, and its value at step `k`, are in range."""

    def at(self, k: IntegerLike) -> Scalar:
        """The parameter at step `k` of a run with no restart, near a solution."""
        one = jnp.ones(())

        def advance(i: Count, carried: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            return self(i, carried[1], 0 * one)

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(k) + 1, advance, (one, one))[0]


class ConstantInertia(AbstractInertia):
    value: Scalar

    def __call__(self, k: Count, memory: Scalar, last_move: Scalar) -> tuple[Scalar, Scalar]:
        return self.value.astype(memory.dtype), memory

    def limit(self) -> Scalar:
        return self.value

    def is_valid(self, k: Count) -> Flag:
        return _inputs.holds(_UNIT_INTERVAL, self.value)


class InertiaSchedule(AbstractInertia):
    function: UserFunction

    def __call__(self, k: Count, memory: Scalar, last_move: Scalar) -> tuple[Scalar, Scalar]:
        # The first step has no momentum, so a formula such as (k − 1)/k need not be defined there.
        return jnp.where(k > 0, jnp.asarray(self.function(k), memory.dtype), 0), memory

    def limit(self) -> None:
        return None

    def is_valid(self, k: Count) -> Flag:
        # Formulas such as (k − 2)/(k + 1) start below 0, which is harmless.
        return (k == 0) | (jnp.abs(jnp.asarray(self.function(k))) <= 1)


class ChambolleDossal(AbstractInertia):
    """a_k = max(k − 1, 0)/(k + q), the rule under which FISTA's iterates converge for q > 2.

    Example:
        >>> import jaxfb as fb
        >>> float(fb.ChambolleDossal(q=2).at(4))
        0.5
    """

    q: Scalar

    def __init__(self, q: ScalarLike = 50) -> None:
        self.q = _inputs.scalar("q", q, _inputs.POSITIVE)

    def __call__(self, k: Count, memory: Scalar, last_move: Scalar) -> tuple[Scalar, Scalar]:
        steps = k.astype(memory.dtype)
        return jnp.maximum(steps - 1, 0) / (steps + self.q.astype(memory.dtype)), memory

    def limit(self) -> Scalar:
        return jnp.ones_like(self.q)

    def is_valid(self, k: Count) -> Flag:
        return _inputs.holds(_inputs.POSITIVE, self.q)


class BeckTeboulle(AbstractInertia):
    """a_k = (t_{k−1} − 1)/t_k, with t₀ = 1 and t_k = (1 + √(1 + p t²_{k−1}))/2: the rule (5.3).

    p = 4 is the original FISTA. a_k tends to p/4 for p < 4, and to 2/√p otherwise.

    Example:
        >>> import jaxfb as fb
        >>> float(fb.BeckTeboulle(p=16).limit())
        0.5
    """

    p: Scalar

    def __init__(self, p: ScalarLike = 4) -> None:
        self.p = _inputs.scalar("p", p, _inputs.POSITIVE)

    def __call__(self, k: Count, memory: Scalar, last_move: Scalar) -> tuple[Scalar, Scalar]:
        # The memory is 1/t, since t itself overflows for p > 4.
        ratio = 2 / (memory + jnp.sqrt(memory**2 + self.p.astype(memory.dtype)))
        return jnp.where(k > 0, (1 - memory) * ratio, 0), jnp.where(k > 0, memory * ratio, 1)

    def limit(self) -> Scalar:
        return jnp.where(self.p < 4, self.p / 4, 2 / jnp.sqrt(self.p))

    def is_valid(self, k: Count) -> Flag:
        return _inputs.holds(_inputs.POSITIVE, self.p)


class OnlineInertia(AbstractInertia):
    """a_k = min(a, c / (k^(1+δ) ‖x_k − x_{k−1}‖²)): the rule (2.3).

    It makes any a < 1 converge (Theorem 2.1). `c` has the units of ‖x‖². Restarts do not reset k.

    Example:
        >>> import jaxfb as fb
        >>> solver = fb.InertialFB(fb.OnlineInertia(0.8), fb.OnlineInertia(0.2), step=1.5)
    """

    a: Scalar
    c: Scalar
    delta: Scalar

    def __init__(self, a: ScalarLike, *, c: ScalarLike = 1e5, delta: ScalarLike = 1) -> None:
        self.a = _inputs.scalar("a", a, _UNIT_INTERVAL)
        self.c = _inputs.scalar("c", c, _inputs.POSITIVE)
        self.delta = _inputs.scalar("delta", delta, _inputs.POSITIVE)

    def __call__(self, k: Count, memory: Scalar, last_move: Scalar) -> tuple[Scalar, Scalar]:
        # The memory is one more than the number of steps taken.
        a, c, delta = (v.astype(memory.dtype) for v in (self.a, self.c, self.delta))
        spent = jnp.maximum(memory - 1, 1) ** (1 + delta) * last_move
        capped = a * spent > c
        return jnp.where(capped, c / jnp.where(capped, spent, 1), a), memory + 1

    def limit(self) -> Scalar:
        return self.a

    def is_valid(self, k: Count) -> Flag:
        positive = _inputs.holds(_inputs.POSITIVE, (self.c, self.delta))
        return positive & _inputs.holds(_UNIT_INTERVAL, self.a)


InertiaLike: TypeAlias = ScalarLike | Callable[[Count], ScalarLike] | AbstractInertia


def as_inertia(name: str, value: InertiaLike) -> AbstractInertia:
    """A number, a function of k, or a rule, as a rule."""
    if isinstance(value, AbstractInertia):
        return value
    if callable(value):
        return InertiaSchedule(user_function(name, value, "k"))
    return ConstantInertia(_inputs.scalar(name, value, _UNIT_INTERVAL))
