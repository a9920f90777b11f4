"""Branches and loops that suit `vmap`, a CPU and an accelerator alike.

`vmap` turns a `cond` or `switch` on a batched value into running every branch. The versions here
decide once for the whole batch, so a branch that no member needs is never run.

An accelerator waits for the host at every branch and at every test of a loop, which can cost more
than a few idle passes. A CPU does not. So the loops here have one form for each, with one result.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from jaxfb import _tree
from jaxfb._jax.jaxprs import loop_depth
from jaxfb._jax.platforms import on_cpu
from jaxfb._types import Count, Flag

T = TypeVar("T")
U = TypeVar("U")
Size = TypeVar("Size", bound=int | None)


@custom_vmap
def batch_max(value: Count) -> Count:
    """`value` itself, or its maximum over all members under `vmap`."""
    return value


@batch_max.def_vmap
def _batch_max_rule(_size: int, _batched: PyTree, values: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(values, initial=0)), False


def batch_any(flag: Flag) -> Flag:
    """`flag` itself, or whether it holds for any member under `vmap`."""
    return batch_max(flag.astype(jnp.int32)) > 0


@custom_vmap
def _given_any(flag: Flag) -> Flag:
    """`flag`, given that `batch_any(flag)` holds: outside `vmap` a constant, which XLA folds."""
    return jnp.ones_like(flag)


@_given_any.def_vmap
def _given_any_rule(_size: int, _batched: PyTree, flags: Array) -> tuple[Array, bool]:
    return flags, True


def when(condition: Flag, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, else `value`."""
    # `vmap` goes through a branch twice, but through a jitted function in it only once.
    taken = jax.jit(lambda: _tree.where(_given_any(condition), update(value), value))
    return jax.lax.cond(batch_any(condition), taken, lambda: value)


def select(condition: Flag, update: Callable[[T], T], value: T) -> T:
    """`when`, for an update that costs an accelerator less than waiting for the host would."""
    update = _shared(update)
    return on_cpu(
        lambda: when(condition, update, value), lambda: _tree.where(condition, update(value), value)
    )


def while_loop(
    goes_on: Callable[[T], Flag],
    step: Callable[[T], T],
    state: T,
    *,
    chunk: int,
    is_often_idle: bool = False,
) -> T:
    """`lax.while_loop`. An accelerator waits for the test only after every `chunk` steps.

    It may run the first chunk before any test, unless the loop `is_often_idle`.
    """
    goes_on, step = _shared(goes_on), _shared(step)

    def masked(state: T, _: None) -> tuple[T, None]:
        return _tree.where(goes_on(state), step(state), state), None

    @jax.jit
    def one_chunk(state: T) -> T:
        return jax.lax.scan(masked, state, length=chunk)[0]

    def in_chunks() -> T:
        # A chunk ahead of the loop saves a wait, but XLA compiles it again. If `step` has nested
        # loops, it is large, and may have been doubled like this already.
        tests_first = is_often_idle or loop_depth(step, state) > 1
        return jax.lax.while_loop(goes_on, one_chunk, state if tests_first else one_chunk(state))

    return on_cpu(lambda: jax.lax.while_loop(goes_on, step, state), in_chunks)


def fori_loop(count: Count, step: Callable[[Count, T], T], state: T, *, chunk: int) -> T:
    """`lax.fori_loop` from 0. An accelerator waits for the test only after every `chunk` steps."""

    def advance(carried: tuple[Count, T]) -> tuple[Count, T]:
        return carried[0] + 1, step(*carried)

    start = jnp.int32(0), state
    return while_loop(lambda carried: carried[0] < count, advance, start, chunk=chunk)[1]


def repeat_up_to(limit: int, count: Count, step: Callable[[T], T], state: T) -> T:
    """`step`, `count` ≤ `limit` times over. An accelerator does not wait for the count."""
    step = _shared(step)

    def masked(i: Count, state: T) -> T:
        return _tree.where(i < count, step(state), state)

    return on_cpu(
        lambda: jax.lax.fori_loop(jnp.int32(0), count, lambda _, state: step(state), state),
        lambda: jax.lax.fori_loop(np.int32(0), np.int32(limit), masked, state),
    )


def round_up(size: int, bits: int) -> int:
    """The next number with only `bits` leading binary digits. Near sizes then share a program."""
    return size + -size % (1 << max(size.bit_length() - bits, 0))


def smallest_fit(needed: Count, sizes: Sequence[Size], run: Callable[[Size], T]) -> T:
    """`run(size)` for the first of the rising `sizes` that is at least `needed`, else the last.

    Shapes are static in JAX, so a size that is found at run time picks one of a few such buckets.
    Each is compiled apart.
    """
    if len(sizes) == 1:
        return run(sizes[0])
    bucket = sum((needed > size).astype(jnp.int32) for size in np.array(sizes[:-1], needed.dtype))
    # Jitted for `vmap`, as in `when`.
    branches = [jax.jit(functools.partial(run, size)) for size in sizes]
    return jax.lax.switch(batch_max(jnp.asarray(bucket)), branches)


def batched_shapes(function: Callable[..., PyTree], in_axes: PyTree, *args: PyTree) -> PyTree:
    """The output shapes of `vmap(function, in_axes)(*args)`, with `None` where members agree."""
    found: list[bool] = []

    @custom_vmap
    def probe(tree: PyTree) -> PyTree:
        return tree

    @probe.def_vmap
    def _(_size: int, batched: PyTree, tree: PyTree) -> tuple[PyTree, PyTree]:
        found.extend(jax.tree.leaves(batched))
        return tree, batched[0]

    shapes = jax.eval_shape(jax.vmap(lambda *a: probe(function(*a)), in_axes), *args)
    differs = iter(found)
    return jax.tree.map(lambda shape: shape if next(differs, False) else None, shapes)


def _shared(function: Callable[[T], U]) -> Callable[[T], U]:
    """`function`, traced once for the forms of both platforms."""
    return jax.jit(lambda value: function(value))
