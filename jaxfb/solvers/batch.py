"""What `vmap` does to the driver: members advance in groups, and finished ones drop out.

A plain `vmap` of a loop keeps every member working until the slowest is done. Here each outer
iteration takes unfinished members only. They share one matrix product wherever they share A.
"""

import functools

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._jax import Packed
from jaxfb._jax.entries import IN_BOUNDS
from jaxfb._status import Status
from jaxfb._types import Scalar
from jaxfb.solvers import driver, tuning
from jaxfb.solvers.base import SECOND_ORDER
from jaxfb.solvers.driver import Context, State, Task
from jaxfb.solvers.solution import Solution


@_jax.traced_once
def run(task: Task) -> tuple[Solution, Scalar]:
    """`driver.run`, with a batching rule of its own."""

    @custom_vmap
    def single(task: Packed[Task]) -> tuple[Solution, Scalar]:
        return driver.run(task.unpack())

    @single.def_vmap
    def _(size: int, batched: PyTree, tasks: Packed[Task]) -> tuple[PyTree, PyTree]:
        result = _run_all(size, jax.tree.map(lambda flag: 0 if flag else None, batched[0]), tasks)
        return result, jax.tree.map(lambda _: True, result)

    return single(_jax.pack(task))


def _run_all(size: int, task_axes: PyTree, tasks: Packed[Task]) -> tuple[Solution, Array]:
    def init(task: Packed[Task]) -> tuple[Packed[Context], State]:
        context, state = driver.init(task.unpack())
        return _jax.pack(context), state

    # Whatever comes from shared data alone stays unbatched, and so is computed and stored once.
    own = _jax.batched_shapes(lambda task: init(task)[0], (task_axes,), tasks)
    axes = jax.tree.map(lambda _: 0, own)
    context, states = jax.vmap(init, (task_axes,), (axes, 0))(tasks)
    unknowns = max(_tree.size(states.assessment.at.x) // max(size, 1), 1)
    on_cpu = tuning.SMALL_MEMBERS if unknowns <= tuning.MAX_WHOLE else tuning.LARGE_MEMBERS
    entries = min(unknowns, tuning.MAX_WHOLE) ** 2
    room = min(tuning.ACCELERATOR_UNKNOWNS // unknowns, tuning.ACCELERATOR_ENTRIES // entries)
    on_accelerator = max(room, on_cpu)

    def finish(width: int, states: State) -> State:
        advance = _advance_all if width >= size else functools.partial(_advance_some, width)
        return jax.lax.while_loop(
            lambda states: jnp.any(driver.is_running(states)),
            lambda states: advance(context, axes, states),
            states,
        )

    if size > on_cpu:
        forms = (functools.partial(finish, width) for width in (on_cpu, on_accelerator))
        states = _jax.on_cpu(*forms, states)
    elif size > 0:
        states = finish(size, states)
    return jax.vmap(driver.postprocess)(states)


def _iterate(context: Packed[Context], state: State) -> State:
    return driver.iterate(context.unpack(), state)


def _advance_all(context: Packed[Context], axes: PyTree, states: State) -> State:
    def advance(context: Packed[Context], state: State) -> State:
        return _tree.where(driver.is_running(state), _iterate(context, state), state)

    return jax.vmap(advance, (axes, 0))(context, states)


def _advance_some(width: int, context: Packed[Context], axes: PyTree, states: State) -> State:
    """Advances `width` members that are all in the commonest phase."""
    waiting, is_second = driver.is_running(states), states.progress.phase == SECOND_ORDER
    is_due = waiting & (is_second == (2 * jnp.sum(waiting & is_second) > jnp.sum(waiting)))
    # Members that have taken as many steps tend to need as many more.
    rank = jnp.where(is_due, -states.progress.steps.astype(jnp.float32), -jnp.inf)
    members = jax.lax.top_k(rank, width)[1]
    targets = jnp.where(is_due[members], members, len(waiting))

    def take(axis: int | None, tree: PyTree) -> PyTree:
        return (
            tree if axis is None else jax.tree.map(lambda v: v.at[members].get(**IN_BOUNDS), tree)
        )

    context = jax.tree.map(take, axes, context, is_leaf=lambda axis: axis is None)
    # A member that only fills a spare place counts as finished, so that it asks for no work.
    chosen = take(0, states._replace(status=jnp.where(is_due, states.status, Status.SUCCESS.code)))
    advanced = jax.vmap(_iterate, (axes, 0))(context, chosen)
    return jax.tree.map(lambda v, new: v.at[targets].set(new, mode="drop"), states, advanced)
