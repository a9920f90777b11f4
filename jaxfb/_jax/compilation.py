"""Compiling functions of pytrees, and telling whether a call is being traced."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax.core import Tracer
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxfb._jax.filters import Packed, Skeleton, join_arrays, pack, split_arrays

P = ParamSpec("P")
T = TypeVar("T")

with jax.ensure_compile_time_eval():
    _NO_TRACE = get_opaque_trace_state()


def is_concrete(value: PyTree) -> bool:
    """Whether every leaf has a value now, as opposed to being traced."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))


def is_eager() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation encloses this call."""
    return get_opaque_trace_state() == _NO_TRACE


def jit(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` with every argument that is not an array held static. Outputs must be arrays.

    `equinox.filter_jit` does this too, but its dispatch takes longer than a small solve.
    """
    staged = _staged(function)

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        return staged(*split_arrays(args))

    return call


def traced_once(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, traced and batched once however often a program calls it."""

    def of_packed(call: Packed[Callable[[], T]]) -> Packed:
        return pack(call.unpack()())

    of_packed.__name__ = function.__name__
    staged = jax.jit(of_packed)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return staged(pack(Partial(function, *args, **kwargs))).unpack()

    return call


def materialise(tree: T) -> T:
    """`tree`, with each array computed once, at run time.

    XLA otherwise compiles a cheap expression anew into everything that uses it, and evaluates
    expressions of constants, however large, while it compiles.
    """
    arrays, skeleton = split_arrays(tree)
    return join_arrays(jax.tree.map(jax.lax.optimization_barrier, arrays), skeleton)


def ahead_of_time(function: Callable[..., T]) -> Callable[..., tuple[Callable[..., T], T]]:
    """As `jit`, but a call gives the program for arguments like these, and its outputs' shapes.

    The program traces nothing, so any thread can run it.
    """
    staged = _staged(function)

    def compile_for(*args: PyTree) -> tuple[Callable[..., T], T]:
        program = staged.lower(*split_arrays(args)).compile()
        return lambda *args: program(split_arrays(args)[0]), program.out_info

    return compile_for


def _staged(function: Callable[..., PyTree]) -> jax.stages.Wrapped:
    def of_parts(arrays: list[PyTree], skeleton: Skeleton) -> PyTree:
        return function(*join_arrays(arrays, skeleton))

    of_parts.__name__ = function.__name__
    return jax.jit(of_parts, static_argnums=1)
