"""Algorithm 1 and its special cases."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfb import _inputs, _tree
from jaxfb._functions import UserFunction, user_function
from jaxfb._types import Count, Flag, IntegerLike, Scalar, ScalarLike
from jaxfb.solvers.first_order.base import AbstractFirstOrder
from jaxfb.solvers.first_order.inertia import (
    AbstractInertia,
    ChambolleDossal,
    InertiaLike,
    as_inertia,
)
from jaxfb.solvers.first_order.iteration import (
    Error,
    Iterate,
    Splitting,
    backtrack,
    inertial_step,
    restarted,
)
from jaxfb.solvers.first_order.step_size import (
    AbstractStep,
    Backtracking,
    ConstantStep,
    StepLike,
    as_step,
)

_PERIOD_RANGE: _inputs.Requirement = ("True, False or a period of at least 1", lambda v: v >= 1)


class AbstractInertialFB(AbstractFirstOrder):
    """Algorithm 1 with a rule for each of a_k, b_k and γ_k."""

    a: AbstractInertia
    b: AbstractInertia | None
    step: AbstractStep
    restarts_adaptively: bool = eqx.field(static=True)
    restart_period: Scalar | None
    gradient_error: UserFunction | None
    prox_error: UserFunction | None

    def _configure(
        self,
        a: InertiaLike,
        b: InertiaLike | None,
        step: StepLike,
        restart: bool | ScalarLike,
        gradient_error: Error | None = None,
        prox_error: Error | None = None,
    ) -> None:
        self.a = as_inertia("a", a)
        self.b = None if b is None else as_inertia("b", b)
        self.step = as_step(step)
        is_switch = isinstance(restart, bool | np.bool_)
        self.restarts_adaptively = is_switch and bool(restart)
        self.restart_period = (
            None if is_switch else _inputs.scalar("restart", restart, _PERIOD_RANGE)
        )
        self.gradient_error = gradient_error and user_function(
            "gradient_error", gradient_error, "k", "x"
        )
        self.prox_error = prox_error and user_function("prox_error", prox_error, "k", "x")

    @property
    def always_backtracks(self) -> bool:
        return isinstance(self.step, Backtracking)

    def first_memory(self, x: PyTree) -> PyTree:
        return _tree.as_real(1, x), _tree.as_real(1, x)

    def attempt(self, splitting: Splitting, now: Iterate, backtracks: bool) -> Iterate:
        momentum = _tree.sub(now.x, now.previous)
        last_move = _tree.dot(momentum, momentum)
        a, a_memory = self.a(now.age, now.memory[0], last_move)
        b, b_memory = (a, a_memory) if self.b is None else self.b(now.age, now.memory[1], last_move)
        step = _tree.as_real(self.step(now.k), now.x)
        trial = inertial_step(splitting, now, a, b, step, self.gradient_error, self.prox_error)
        following = trial.iterate._replace(memory=(a_memory, b_memory))
        if self.restarts_adaptively:
            following = restarted(following, trial.has_overshot)
        if self.restart_period is not None:
            period = jnp.round(self.restart_period)
            following = restarted(following, following.age.astype(period.dtype) >= period)
        if backtracks:
            rule = self.step if isinstance(self.step, Backtracking) else Backtracking()
            shrink, grow = (_tree.as_real(v, now.x) for v in (rule.shrink, rule.grow))
            following = backtrack(now, trial._replace(iterate=following), shrink, grow)
        return following

    def parameters(self, k: IntegerLike | None = None) -> tuple[Scalar, Scalar, Scalar]:
        if self.restarts_adaptively or self.restart_period is not None:
            raise TypeError("`solver` restarts, so it has no fixed rate. Set `restart=False`.")
        if self.always_backtracks:
            raise TypeError("`solver` backtracks, so it has no fixed rate. Give it a fixed `step`.")
        rules = self.a, self.a if self.b is None else self.b
        if k is not None:
            return rules[0].at(k), rules[1].at(k), jnp.asarray(self.step(jnp.int32(k)), float)
        a, b = (rule.limit() for rule in rules)
        if a is None or b is None or not isinstance(self.step, ConstantStep):
            raise TypeError("`solver` follows a function of k, whose limit is unknown. Give `k`.")
        return a, b, self.step.value

    def is_valid(self, k: Count) -> Flag:
        valid = self.a.is_valid(k) & self.step.is_valid(k)
        valid &= _inputs.holds(_PERIOD_RANGE, self.restart_period)
        return valid if self.b is None else valid & self.b.is_valid(k)


class InertialFB(AbstractInertialFB):
    """The inertial Forward–Backward method, Algorithm 1 of the paper:

        x_{k+1} = prox_{γ_k R}(x_k + a_k(x_k − x_{k−1}) − γ_k ∇F(x_k + b_k(x_k − x_{k−1})))

    Args:
        a: A number in [0, 1], a function of k (counted from 0), or a rule: `ChambolleDossal`,
            `BeckTeboulle` or `OnlineInertia`.
        b: The same; `None` means b = a.
        step: γ_k/β with β = 1/Lipschitz: a number in (0, 2), an Optax schedule, or
            `Backtracking()`.
        restart: `True` drops the momentum whenever a step turns against it; a number drops it
            with that period. The rules for a and b then count from 0 again.
        gradient_error: `(k, y) -> ξ_k`, added to ∇F(y): the inexact iteration (2.5).
        prox_error: `(k, x) -> e_k`, added to the prox's output x. `solve` returns the last x
            without it, so that its structure is exact.

    Example:
        >>> import jaxfb as fb
        >>> loss = fb.LeastSquares([[1, 1], [0, 1]], [3, 1])
        >>> fb.solve(loss, fb.L1(1.0), fb.InertialFB(0.3)).x.round(4).tolist()
        [1.0, 1.0]
    """

    def __init__(
        self,
        a: InertiaLike,
        b: InertiaLike | None = None,
        *,
        step: StepLike = 1.0,
        restart: bool | ScalarLike = False,
        gradient_error: Error | None = None,
        prox_error: Error | None = None,
    ) -> None:
        self._configure(a, b, step, restart, gradient_error, prox_error)


class ForwardBackward(AbstractInertialFB):
    """x_{k+1} = prox_{γ_k R}(x_k − γ_k ∇F(x_k)): `InertialFB` with a = b = 0.

    Example:
        >>> import jaxfb as fb
        >>> solver = fb.ForwardBackward(step=1.5)
    """

    def __init__(self, *, step: StepLike = 1.0) -> None:
        self._configure(0.0, None, step, False)


class FISTA(AbstractInertialFB):
    """`InertialFB` with a_k = b_k = max(k − 1, 0)/(k + q). Its theory needs q > 2 and step ≤ 1.

    Example:
        >>> import jaxfb as fb
        >>> solver = fb.FISTA(q=50, restart=True)
    """

    def __init__(
        self, *, q: ScalarLike = 50, step: StepLike = 1.0, restart: bool | ScalarLike = False
    ) -> None:
        self._configure(ChambolleDossal(q), None, step, restart)
