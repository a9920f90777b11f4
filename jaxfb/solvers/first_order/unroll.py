"""Running a solver for a set number of steps, in a way that can be differentiated."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._status import RUNNING, Status
from jaxfb._types import Count, Flag
from jaxfb.losses.base import AbstractLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers import driver
from jaxfb.solvers.backward import manifold_of
from jaxfb.solvers.base import Limits
from jaxfb.solvers.driver import State, Task
from jaxfb.solvers.first_order import iteration
from jaxfb.solvers.first_order.base import AbstractFirstOrder
from jaxfb.solvers.first_order.iteration import Iterate, Splitting, has_step, restarted
from jaxfb.solvers.problem import evaluate

# A solver's own state after k steps, with x_k and its manifold.
_Seen: TypeAlias = tuple[PyTree, PyTree, AbstractManifold]


def stepper(
    loss: AbstractLoss,
    regularizer: AbstractRegularizer,
    solver: AbstractFirstOrder,
    x0: PyTree | None,
) -> tuple[Iterate, Callable[[Iterate], Iterate]]:
    """The first iterate, and the map from each to the next. An iterative prox is run to the end."""
    x = loss.as_point("x0", x0)
    splitting, zero = Splitting(loss, regularizer, is_unrolled=True), _tree.as_real(0, x)
    beta = solver.fixed_beta(loss, x)
    backtracks = beta is None
    if beta is None:
        fixed, point = _jax.stop_gradient((loss, x))
        at = evaluate(fixed, point)
        beta = fixed.rough_beta(at.predictor, at.gradient)
    start = iteration.first_iterate(splitting, x, manifold_of(regularizer, x), beta, zero)
    start = start._replace(memory=solver.first_memory(x))

    def step(now: Iterate) -> Iterate:
        if not backtracks:
            return solver.attempt(splitting, now, backtracks=False)
        # The search is not differentiated: it only picks the β with which the step is then taken.
        fixed_solver, fixed_splitting, fixed = _jax.stop_gradient((solver, splitting, now))

        def attempt(pair: tuple[Iterate, Iterate]) -> tuple[Iterate, Iterate]:
            return pair[1], fixed_solver.attempt(fixed_splitting, pair[1], backtracks=True)

        passed, after = jax.lax.while_loop(
            lambda pair: (pair[1].k == now.k) & has_step(pair[1]), attempt, (fixed, fixed)
        )
        retried = restarted(now, passed.age != now.age)
        following = solver.attempt(splitting, retried._replace(beta=passed.beta), backtracks=False)
        return following._replace(beta=after.beta)

    return start, step


def follow(
    task: Task, num_steps: int, observe: Callable[[PyTree, AbstractManifold], PyTree]
) -> tuple[PyTree, PyTree]:
    """`observe(x_k, manifold_k)` for k = 0 … `num_steps`, stacked; and the last x.

    Every x is NaN if an argument that could not be checked beforehand is out of range.
    """
    if isinstance(task.solver, AbstractFirstOrder):
        state, advance = _by_steps(task, task.solver)
    else:
        state, advance = _by_outer_iterations(task)

    def scanned(state: _Seen, k: Count) -> tuple[_Seen, PyTree]:
        state = advance(state, k)
        return state, observe(*state[1:])

    steps = jnp.arange(1, num_steps + 1, dtype=jnp.int32)
    last, rest = jax.lax.scan(scanned, state, steps)
    rows = jax.tree.map(
        lambda a, b: jnp.concatenate([jnp.asarray(a, b.dtype)[None], b]), observe(*state[1:]), rest
    )
    return rows, last[1]


def replay(task: Task, solver: AbstractFirstOrder, steps: Count, bound: int) -> PyTree:
    """x after `steps` ≤ `bound` steps. Reverse mode stores O(√bound) iterates."""
    start, step = stepper(task.loss, task.regularizer, solver, task.x0)
    block = int(bound**0.5) + 1

    def repeated(body: Callable[[Iterate], Iterate]) -> Callable[[Iterate], Iterate]:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def guarded(now: Iterate, _: None) -> tuple[Iterate, None]:
            return _jax.when(now.k < steps, body, now), None

        return lambda now: jax.lax.scan(guarded, now, length=block)[0]

    return repeated(repeated(step))(start).x


def _by_steps(
    task: Task, solver: AbstractFirstOrder
) -> tuple[_Seen, Callable[[_Seen, Count], _Seen]]:
    start, step = stepper(task.loss, task.regularizer, solver, task.x0)
    valid = driver.invalid_argument(_jax.stop_gradient(task)) == RUNNING

    def advance(state: _Seen, k: Count) -> _Seen:
        now = step(state[0])
        sound = valid & _jax.stop_gradient(solver).is_valid(k - 1)
        now = now._replace(x=_tree.scale(jnp.where(sound, 1, jnp.nan), now.x))
        return now, now.x, now.manifold

    return (start, start.x, start.manifold), advance


def _by_outer_iterations(task: Task) -> tuple[_Seen, Callable[[_Seen, Count], _Seen]]:
    """Any other solver is seen at step k by running its current outer iteration up to there."""
    context, start = driver.init(task)

    def advance(state: _Seen, k: Count) -> _Seen:
        limited = context._replace(limits=Limits(0 * task.limits.tol, k, jnp.array(False)))

        def unfinished(pair: tuple[State, State]) -> Flag:
            return driver.is_running(pair[1])

        def iterate(pair: tuple[State, State]) -> tuple[State, State]:
            return pair[1], driver.iterate(limited, pair[1])

        kept, cut = jax.lax.while_loop(unfinished, iterate, (state[0], state[0]))
        kept = _tree.where(cut.status == Status.MAX_STEPS.code, kept, cut)
        manifold = cut.last.manifold
        sound = jnp.where(start.status == RUNNING, 1, jnp.nan)
        return kept, _tree.scale(sound, manifold.point), manifold

    return (start, start.last.at.x, start.last.manifold), advance
