"""Compiling functions of pytrees, and telling whether a call is being traced."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.core import Tracer
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from jaxfb._jax.filters import join_arrays, split_arrays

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
    def call(*args: Any) -> T:
        return staged(*split_arrays(args))

    return call


def ahead_of_time(function: Callable[..., T]) -> Callable[..., tuple[Callable[..., T], T]]:
    """As `jit`, but a call gives the program for arguments like these, and its outputs' shapes.

    The program traces nothing, so any thread can run it.
    """
    staged = _staged(function)

    def compile_for(*args: Any) -> tuple[Callable[..., T], T]:
        program = staged.lower(*split_arrays(args)).compile()
        return lambda *args: program(split_arrays(args)[0]), program.out_info

    return compile_for


def _staged(function: Callable[..., Any]) -> jax.stages.Wrapped:
    def of_parts(arrays: list[Any], skeleton: tuple[Any, ...]) -> Any:
        return function(*join_arrays(arrays, skeleton))

    of_parts.__name__ = function.__name__
    return jax.jit(of_parts, static_argnums=1)
