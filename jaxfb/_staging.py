"""Compilation, and control flow that stays lazy under `vmap`.

`vmap` turns a `cond` or `switch` on a batched value into running every branch. The versions here
decide once for the whole batch, so a branch that no member needs is never run.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Integer, PyTree

from jaxfb import _tree
from jaxfb._tree import Flag

T = TypeVar("T")

with jax.ensure_compile_time_eval():
    _NO_TRACE = get_opaque_trace_state()


def split_arrays(tree: PyTree) -> tuple[list[Any], tuple[Any, ...]]:
    """The arrays of `tree`, and a hashable skeleton of all the rest."""
    leaves, structure = jax.tree.flatten(tree)
    is_array = [isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves]
    arrays = [leaf if flag else None for leaf, flag in zip(leaves, is_array, strict=True)]
    others = tuple(None if flag else leaf for leaf, flag in zip(leaves, is_array, strict=True))
    return arrays, (structure, others)


def join_arrays(arrays: Sequence[Any], skeleton: tuple[Any, ...]) -> PyTree:
    structure, others = skeleton
    return structure.unflatten(o if a is None else a for a, o in zip(arrays, others, strict=True))


def is_eager() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation encloses this call."""
    return get_opaque_trace_state() == _NO_TRACE


def jit(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` with every argument that is not an array held static. Outputs must be arrays.

    `equinox.filter_jit` does this too, but its dispatch takes longer than a small solve.
    """
    staged = _staged(function)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        return staged(is_eager())(*split_arrays(args))

    return call


def ahead_of_time(function: Callable[..., T]) -> Callable[..., tuple[Callable[..., T], T]]:
    """As `jit`, but a call gives the program for arguments like these, and its outputs' shapes.

    The program traces nothing, so any thread can run it.
    """
    staged = _staged(function)

    def compile_for(*args: Any) -> tuple[Callable[..., T], T]:
        program = staged(True).lower(*split_arrays(args)).compile()
        return lambda *args: program(split_arrays(args)[0]), program.out_info

    return compile_for


def _staged(function: Callable[..., Any]) -> Callable[[bool], Any]:
    def of_parts(arrays: list[Any], skeleton: tuple[Any, ...]) -> Any:
        return function(*join_arrays(arrays, skeleton))

    of_parts.__name__ = function.__name__

    @functools.cache
    def jitted(outermost: bool) -> Any:
        # Only the outermost `jit` may carry options.
        options = quick_compilation() if outermost else None
        return jax.jit(of_parts, static_argnums=1, compiler_options=options)

    return jitted


@functools.cache
def quick_compilation() -> dict[str, Any]:
    """Options that halve XLA's compile time on a CPU at no cost in speed, if it still has them."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def stop_gradient(tree: T) -> T:
    arrays, skeleton = split_arrays(tree)
    return join_arrays(jax.lax.stop_gradient(arrays), skeleton)


def jvp(function: Callable[..., T], primals: tuple[Any, ...], tangents: Any) -> tuple[T, T]:
    """`jax.jvp`, where a tangent of `None` holds its primal constant at no cost."""
    tangent_leaves = jax.tree.structure(primals).flatten_up_to(tangents)
    leaves, structure = jax.tree.flatten(primals)
    moving = [i for i, tangent in enumerate(tangent_leaves) if eqx.is_inexact_array(tangent)]

    def of_moving(*values: Array) -> T:
        replaced = dict(zip(moving, values, strict=True))
        return function(*structure.unflatten(replaced.get(i, v) for i, v in enumerate(leaves)))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [tangent_leaves[i] for i in moving])


@custom_vmap
def batch_max(value: Integer[Array, ""]) -> Integer[Array, ""]:
    """`value` itself, or its maximum over all members under `vmap`."""
    return value


@batch_max.def_vmap
def _batch_max_rule(_size: int, _batched: Any, values: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(values, initial=0)), False


def batch_any(flag: Flag) -> Flag:
    """`flag` itself, or whether it holds for any member under `vmap`."""
    return batch_max(flag.astype(jnp.int32)) > 0


def when(condition: Flag, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, else `value`."""
    return jax.lax.cond(
        batch_any(condition),
        lambda: _tree.where(condition, update(value), value),
        lambda: value,
    )


def batched_shapes(function: Callable[..., PyTree], in_axes: Any, *args: Any) -> PyTree:
    """The output shapes of `vmap(function, in_axes)(*args)`, with `None` where members agree."""
    found: list[bool] = []

    @custom_vmap
    def probe(tree: PyTree) -> PyTree:
        return tree

    @probe.def_vmap
    def _(_size: int, batched: Any, tree: PyTree) -> tuple[PyTree, Any]:
        found.extend(jax.tree.leaves(batched))
        return tree, batched[0]

    shapes = jax.eval_shape(jax.vmap(lambda *a: probe(function(*a)), in_axes), *args)
    differs = iter(found)
    return jax.tree.map(lambda shape: shape if next(differs, False) else None, shapes)


def round_up(size: int, bits: int) -> int:
    """The next number with only `bits` leading binary digits. Near sizes then share a program."""
    return size + -size % (1 << max(size.bit_length() - bits, 0))


def rung_for(needed: Integer[Array, ""], sizes: Sequence[Any]) -> Integer[Array, ""]:
    """The index of the first of the rising `sizes` that is at least `needed`, else of the last."""
    return batch_max(jnp.sum(needed > np.asarray(sizes[:-1], needed.dtype), dtype=jnp.int32))


def smallest_fit(needed: Integer[Array, ""], sizes: Sequence[Any], run: Callable[[Any], T]) -> T:
    """`run(size)` for the size that `rung_for` picks.

    Shapes are static in JAX. A short ladder of them lets the cost follow a size found at run time.
    """
    return jax.lax.switch(rung_for(needed, sizes), [functools.partial(run, size) for size in sizes])
