"""Algorithm 1 with parameters that are only known to work near a solution (§4.5)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _inputs, _jax, _tree
from jaxfb._types import Count, Flag, IntegerLike, Scalar, ScalarLike
from jaxfb.solvers.first_order.base import AbstractFirstOrder
from jaxfb.solvers.first_order.iteration import Iterate, Splitting, inertial_step, restarted

_BELOW_ONE: _inputs.Requirement = ("in [0, 1)", lambda v: (v >= 0) & (v < 1))
# The constant c of (2.3), in units of the first step's squared length.
_ONLINE_BUDGET = 1e6


class _Guard(NamedTuple):
    """The safeguard's memory. The residual of a step is ‖y_a − x⁺‖ β/γ, which is 0 at a solution.

    Attributes:
        bold: Whether an episode with the solver's own parameters is under way.
        failed: Whether the last step ended one, so that the next starts from `refuge`.
        refuge: The episode's latest point from which the residual was at most `level`.
        level: The residual at which the last episode began.
        envelope: The residual past which the episode ends.
        first_residual: The unit of length in (2.3).
    """

    bold: Flag
    failed: Flag
    refuge: PyTree
    level: Scalar
    envelope: Scalar
    first_residual: Scalar


class SafeguardedFB(AbstractFirstOrder):
    """Algorithm 1 with any constant (a, b, γ), kept only while they deliver the promised `rate`.

    It alternates two kinds of steps. *Safe* steps take γ = β and a_k = b_k < 1 by the rule (2.3).
    Once they have halved the residual at which the last *episode* began, another begins, with the
    given parameters. It lasts while the residual stays below an envelope that shrinks by
    (1 + `rate`)/2 per step. If it ends, safe steps resume, at rest, from its last good point.

    It converges from any start. The length of an episode's path is at most a fixed multiple of the
    residual at which it began, so all episodes together move x a finite distance. Either one of
    them never ends, and x converges to a fixed point; or the safe steps converge by Theorem 2.1,
    whose proof allows for summable disturbances.

    Args:
        a, b: The inertia, in [0, 1).
        step: γ/β, which may exceed 2.
        rate: The local rate of these parameters, in [0, 1). A wrong one costs only speed.

    Example:
        >>> import jaxfb as fb
        >>> from jaxfb.spectral import SafeguardedFB
        >>> reckless = SafeguardedFB(0.5, 0.0, step=50.0, rate=0.5)
        >>> loss = fb.LeastSquares([[1, 1], [0, 1]], [3, 1])
        >>> fb.trajectory(loss, fb.L1(1.0), reckless, 300).final.round(6).tolist()
        [1.0, 1.0]
    """

    a: Scalar
    b: Scalar
    step: Scalar
    rate: Scalar

    def __init__(self, a: ScalarLike, b: ScalarLike, *, step: ScalarLike, rate: ScalarLike) -> None:
        self.a = _inputs.scalar("a", a, _BELOW_ONE)
        self.b = _inputs.scalar("b", b, _BELOW_ONE)
        self.step = _inputs.scalar("step", step, _inputs.POSITIVE)
        self.rate = _inputs.scalar("rate", rate, _BELOW_ONE)

    @property
    def always_backtracks(self) -> bool:
        return False

    def first_memory(self, x: PyTree) -> PyTree:
        no, infinite = jnp.array(False), _tree.as_real(jnp.inf, x)
        return _Guard(no, no, x, infinite, infinite, infinite)

    def attempt(self, splitting: Splitting, now: Iterate, backtracks: bool) -> Iterate:
        if backtracks:
            raise TypeError("`SafeguardedFB` cannot backtrack. Give the loss its `lipschitz`.")
        guard = now.memory
        a, b, step, rate = (_tree.as_real(v, now.x) for v in (*self.parameters(), self.rate))
        now = _jax.when(guard.failed, lambda _: _at_rest(splitting, now, guard.refuge), now)
        momentum = _tree.sub(now.x, now.previous)

        last_move = _tree.norm(jax.lax.stop_gradient(momentum))
        spent = (_tree.as_real(now.k, a) * last_move / _tree.unit(guard.first_residual)) ** 2
        safe = jnp.minimum(jnp.maximum(a, rate), _ONLINE_BUDGET / jnp.maximum(spent, 1))
        a, b, step = _tree.where(guard.bold, (a, b, step), (safe, safe, jnp.ones_like(step)))
        following = inertial_step(splitting, now, a, b, step).iterate

        lead = _tree.sub(_tree.add_scaled(now.x, a, momentum), following.x)
        residual, shrink = jax.lax.stop_gradient((lead, (1 + rate) / 2))
        residual = _tree.norm(residual) / jax.lax.stop_gradient(step)
        begins = ~guard.bold & (residual < guard.level / 2)
        failed = guard.bold & ~(residual <= guard.envelope)
        is_good = begins | (guard.bold & (residual <= guard.level))
        guard = _Guard(
            bold=begins | (guard.bold & ~failed),
            failed=failed,
            refuge=_tree.where(is_good, _tree.where(begins, following.x, now.x), guard.refuge),
            level=jnp.where(begins, residual, guard.level),
            # Optimal parameters give a double root, whose k·rateᵏ rises before it falls.
            envelope=jnp.where(begins, 4 * residual / (1 - shrink), shrink * guard.envelope),
            first_residual=jnp.where(now.k == 0, residual, guard.first_residual),
        )
        return restarted(following, begins)._replace(memory=guard)

    def parameters(self, k: IntegerLike | None = None) -> tuple[Scalar, Scalar, Scalar]:
        return self.a, self.b, self.step

    def is_valid(self, k: Count) -> Flag:
        below_one = _inputs.holds(_BELOW_ONE, (self.a, self.b, self.rate))
        return below_one & _inputs.holds(_inputs.POSITIVE, self.step)


def _at_rest(splitting: Splitting, now: Iterate, x: PyTree) -> Iterate:
    return restarted(now._replace(x=x, predictor=splitting.forward.predictor(x)), jnp.array(True))
