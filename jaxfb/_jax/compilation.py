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
from jaxfb._jax.meshes import mesh_of, partitioned
from jaxfb._jax.precision import with_precision

P = ParamSpec("P")
T = TypeVar("T")

with jax.ensure_compile_time_eval():
    _NO_TRACE = get_opaque_trace_state()


def is_concrete(value: PyTree) -> bool:
    """Whether every leaf has a value now, as opposed to being traced or held by another process."""
    return all(map(_is_readable, jax.tree.leaves(value)))


def _is_readable(leaf: PyTree) -> bool:
    if isinstance(leaf, Tracer):
        return False
    return not isinstance(leaf, jax.Array) or leaf.is_fully_addressable or leaf.is_fully_replicated


def is_eager() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation encloses this call."""
    return get_opaque_trace_state() == _NO_TRACE


def jit(function: Callable[..., T], like: int | None = None) -> Callable[..., T]:
    """`jax.jit` with every argument that is not an array held static. Outputs must be arrays.

    `equinox.filter_jit` does this too, but its dispatch takes longer than a small solve. The
    arrays may be split over a mesh of any kind, and the result then `like` that argument.
    Products have full precision by default, and so have those in any code of the user's.
    """
    staged = _staged(function, like)

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        return staged(*split_arrays(args))

    return call


def jit_on_mesh(function: Callable[..., T]) -> Callable[..., T]:
    """`function` in full precision, and under `jit` only if there is a mesh to split it over."""
    plain, staged = with_precision(function), jit(function)
    return lambda *args: (plain if mesh_of(args).empty else staged)(*args)


def traced_once(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, traced and batched once however often a program calls it."""

    def of_packed(call: Packed[Callable[[], T]]) -> Packed:
        return pack(call.unpack()())

    of_packed.__name__ = function.__name__
    # `vmap` traces it again, when the precision that `jit` set is no longer in force.
    staged = with_precision(jax.jit(of_packed))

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


def _staged(function: Callable[..., PyTree], like: int | None = None) -> jax.stages.Wrapped:
    precise = with_precision(function)

    def of_parts(arrays: list[PyTree], skeleton: Skeleton) -> PyTree:
        model = None if like is None else join_arrays(arrays, skeleton)[like]
        return partitioned(lambda arrays: precise(*join_arrays(arrays, skeleton)), arrays, model)

    of_parts.__name__ = function.__name__
    return jax.jit(of_parts, static_argnums=1)
