"""What `vmap` does to the driver: members advance in groups, and finished ones drop out.

A plain `vmap` of a loop keeps every member working until the slowest is done. Here each outer
iteration takes unfinished members only. They share one matrix product wherever they share A.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._jax import Packed, blocks
from jaxfb._jax.entries import IN_BOUNDS
from jaxfb._status import Status
from jaxfb.solvers import driver, tuning
from jaxfb.solvers.driver import Byproducts, Context, Prepared, State, Task
from jaxfb.solvers.solution import Solution

# How many large members a CPU advances together.
_FEW = 8


@_jax.traced_once
def run(task: Task) -> tuple[Solution, Byproducts]:
    """`driver.run`, with a batching rule of its own."""
    # What members do not share is prepared again with each block of them, and this goes unused.
    prepared = driver.prepare(task)

    @custom_vmap
    def single(
        task: Packed[Task], prepared: Packed[Prepared], kept: PyTree
    ) -> tuple[Solution, Byproducts]:
        whole = task.unpack()._replace(prepared=prepared.unpack(), kept=kept)
        return driver.run(whole)

    @single.def_vmap
    def _(
        size: int, batched: PyTree, tasks: Packed[Task], prepared: Packed, unused: PyTree
    ) -> PyTree:
        axes = _jax.axes_of(batched[0])
        shared = _jax.pack(None) if any(jax.tree.leaves(batched[1])) else prepared
        run_all = functools.partial(_run_all, size, axes, unknowns, is_direct)
        # A further `vmap` around this one may only fill what room is left.
        run_all = _jax.in_chunks(_room(unknowns) // max(size, 1), run_all)
        results, flags = _jax.all_batched(run_all(tasks, shared))
        # What each member of a path kept would not stay in the cache, so a batch keeps nothing.
        return _with_kept(results, unused), _with_kept(flags, batched[2])

    unknowns = _tree.size(task.loss.as_point("x0", task.x0))
    is_direct = prepared.method.is_direct
    packed = _jax.pack(task._replace(kept=None)), _jax.pack(prepared)
    return single(*packed, task.kept)


def _with_kept(results: PyTree, kept: PyTree) -> PyTree:
    solutions, byproducts = results
    return solutions, byproducts._replace(kept=kept)


def _run_all(
    size: int,
    task_axes: PyTree,
    unknowns: int,
    is_direct: bool,
    tasks: Packed[Task],
    shared: Packed[Prepared | None],
) -> tuple[Solution, Byproducts]:
    def init(task: Packed[Task]) -> tuple[Packed[Context], State]:
        member = task.unpack()
        context, state = driver.init(member._replace(prepared=member.prepared or shared.unpack()))
        return _jax.pack(context), state

    # Whatever comes from shared data alone stays unbatched, and so is computed and stored once.
    own = _jax.batched_shapes(lambda task: init(task)[0], (task_axes,), tasks)
    axes = jax.tree.map(lambda _: 0, own)

    def solve(width: int, count: int, tasks: Packed[Task]) -> tuple[Solution, Byproducts]:
        """Solves `count` members, which advance `width` at a time."""
        context, states = jax.vmap(init, (task_axes,), (axes, 0), axis_size=count)(tasks)
        advance = _advance_all if width >= count else functools.partial(_advance_some, width)
        states = jax.lax.while_loop(
            lambda states: jnp.any(driver.is_running(states)),
            lambda states: advance(context, axes, states),
            states,
        )
        return jax.vmap(_postprocess, (axes, 0))(context, states)

    def in_blocks(width: int, tasks: Packed[Task]) -> tuple[Solution, Byproducts]:
        """Each block from start to end in the cache. No member of it would wait for long."""

        def solve_block(block: blocks.Block) -> tuple[Solution, Byproducts]:
            return solve(width, width, _members(block.of, task_axes, tasks))

        return blocks.stack_blocks(solve_block, size, size, width)

    most = tuning.CPU_MEMBERS if unknowns <= tuning.MAX_WHOLE else _FEW
    if size <= most:
        # Splitting so few members would gain less than it costs to compile.
        return solve(size, size, tasks)
    on_cpu = _cpu_width(most, _tree.size(own) // size, is_direct)
    sequential = in_blocks if is_direct else functools.partial(solve, count=size)
    return _jax.on_cpu(
        lambda: sequential(on_cpu, tasks=tasks),
        lambda: solve(max(_room(unknowns), most), size, tasks),
    )


def _room(unknowns: int) -> int:
    """How many members an accelerator advances together."""
    entries = min(unknowns, tuning.MAX_WHOLE) ** 2
    return min(tuning.ACCELERATOR_UNKNOWNS // unknowns, tuning.ACCELERATOR_ENTRIES // entries)


def _cpu_width(most: int, own_entries: int, is_direct: bool) -> int:
    """How many members a CPU advances together, if each has so many entries of its own."""
    # More of them share a matrix product, but inertial steps make all wait for the slowest.
    width = most if is_direct else max(most // 2, _FEW)
    while width > _FEW and width * own_entries > tuning.CACHED_ENTRIES:
        width //= 2
    return width


def _members(take: Callable[[Array], Array], axes: PyTree, tree: PyTree) -> PyTree:
    """`tree`, with `take` applied to those leaves that have an axis of members."""
    return jax.tree.map(
        lambda axis, part: part if axis is None else jax.tree.map(take, part),
        axes,
        tree,
        is_leaf=lambda axis: axis is None,
    )


def _iterate(context: Packed[Context], state: State) -> State:
    return driver.iterate(context.unpack(), state)


def _postprocess(context: Packed[Context], state: State) -> tuple[Solution, Byproducts]:
    return driver.postprocess(context.unpack(), state)


def _advance_all(context: Packed[Context], axes: PyTree, states: State) -> State:
    def advance(context: Packed[Context], state: State) -> State:
        return _tree.where(driver.is_running(state), _iterate(context, state), state)

    return jax.vmap(advance, (axes, 0))(context, states)


def _advance_some(width: int, context: Packed[Context], axes: PyTree, states: State) -> State:
    """Advances `width` of the unfinished members."""
    is_due = driver.is_running(states)
    # Members that have taken as many steps tend to need as many more.
    rank = jnp.where(is_due, -states.steps.astype(jnp.float32), -jnp.inf)
    members = jax.lax.top_k(rank, width)[1]
    targets = jnp.where(is_due[members], members, len(is_due))

    def take(values: Array) -> Array:
        return values.at[members].get(**IN_BOUNDS)

    context = _members(take, axes, context)
    # A member that only fills a spare place counts as finished, so that it asks for no work.
    states_due = states._replace(status=jnp.where(is_due, states.status, Status.SUCCESS.code))
    chosen = jax.tree.map(take, states_due)
    advanced = jax.vmap(_iterate, (axes, 0))(context, chosen)
    return jax.tree.map(lambda v, new: v.at[targets].set(new, mode="drop"), states, advanced)
