"""What `vmap` does to the driver: a queue of members, served a few at a time.

A plain `vmap` of a loop keeps every member working until the slowest is done. Here each round
takes only unfinished members, all due for the same kind of work. They share one matrix product
wherever they share A, and are few enough to stay in the cache.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._tree import Scalar
from jaxfb.solvers import driver
from jaxfb.solvers.driver import State, Task
from jaxfb.solvers.solution import Solution


def run(task: Task) -> tuple[Solution, Scalar]:
    """`driver.run`, with the queue as its batching rule."""
    arrays, skeleton = _jax.split_arrays(task)

    @custom_vmap
    def single(arrays: list[Any]) -> Any:
        return driver.run(_jax.join_arrays(arrays, skeleton))

    @single.def_vmap
    def _(size: int, batched: Any, arrays: list[Any]) -> tuple[Any, Any]:
        result = _serve(size, [0 if flag else None for flag in batched[0]], arrays, skeleton)
        return result, jax.tree.map(lambda _: True, result)

    return single(arrays)


def _serve(size: int, axes: list[int | None], arrays: list[Any], skeleton: Any) -> Any:
    skeletons = []

    @jax.jit
    def begin(arrays: list[Any]) -> tuple[list[Any], State]:
        context, state = driver.begin(_jax.join_arrays(arrays, skeleton))
        leaves, context_skeleton = _jax.split_arrays(context)
        skeletons.append(context_skeleton)
        return leaves, state

    # Whatever comes from shared data alone stays unbatched, and so is computed and stored once.
    own = _jax.batched_shapes(lambda a: begin(a)[0], (axes,), arrays)
    context_axes = [None if shape is None else 0 for shape in own]
    context, states = jax.vmap(begin, (axes,), (context_axes, 0))(arrays)
    width = min(size, _lanes(_tree.size(states.assessment.at.x) // max(size, 1)))

    def one_round(leaves: list[Any], state: State) -> State:
        return driver.one_round(_jax.join_arrays(leaves, skeletons[-1]), state)

    def serve_some(states: State) -> State:
        waiting, stage = driver.is_running(states), states.progress.stage
        commonest = 2 * jnp.sum(waiting & (stage > 0)) > jnp.sum(waiting)
        chosen = waiting & ((stage > 0) == commonest)
        # Members that have taken as many steps tend to need as many more.
        rank = jnp.where(chosen, -states.progress.steps.astype(jnp.float32), -jnp.inf)
        lanes = jax.lax.top_k(rank, width)[1]
        targets = jnp.where(chosen[lanes], lanes, size)
        # Spare lanes repeat the first. A member that only waited would still set the static sizes.
        lanes = jnp.where(chosen[lanes], lanes, lanes[0])
        leaves = [
            v if axis is None else v[lanes] for v, axis in zip(context, context_axes, strict=True)
        ]
        served = jax.vmap(one_round, (context_axes, 0))(leaves, _take(states, lanes))
        return jax.tree.map(lambda v, new: v.at[targets].set(new, mode="drop"), states, served)

    if size > 0:
        states = jax.lax.while_loop(lambda s: jnp.any(driver.is_running(s)), serve_some, states)
    return jax.vmap(driver.conclude)(states)


def _lanes(entries: int) -> int:
    """How many members with this many unknowns to advance together."""
    if not _jax.cpu_is_default():
        return max(2**21 // max(entries, 1), 8)
    return 64 if entries <= 512 else 8


def _take(tree: PyTree, lanes: Array) -> PyTree:
    return jax.tree.map(lambda v: v.at[lanes].get(mode="promise_in_bounds"), tree)
