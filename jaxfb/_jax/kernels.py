"""Kernels: loops over single entries that XLA compiles whole, into one piece of machine code.

Otherwise its CPU runtime dispatches each operation of a loop's body, which takes far longer than
an operation on one entry. From jaxlib 0.12, XLA does this for any loop that it can. Older releases
do it only for a call that carries an undocumented mark.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jaxlib.version
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from jaxfb._jax.platforms import on_cpu

T = TypeVar("T")


def kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of arrays as one piece of machine code, which `vmap` runs member by member.

    XLA leaves long sums, matrix products, sorts and scatters to libraries that a kernel cannot
    call. So `function` may hold only entrywise operations, slices, gathers, `dynamic_update_slice`,
    loops and branches. It cannot be differentiated.
    """
    call = custom_vmap(_marked(function) if needs_mark() else jax.jit(function))

    @call.def_vmap
    def _(_size: int, batched: PyTree, *args: PyTree) -> tuple[T, PyTree]:
        flags, structure = jax.tree.flatten(tuple(batched))

        def each_member(*leaves: Array) -> T:
            def one(own: list[Array | None]) -> T:
                merged = [v if part is None else part for v, part in zip(leaves, own, strict=True)]
                return function(*structure.unflatten(merged))

            return jax.lax.map(one, [v if f else None for v, f in zip(leaves, flags, strict=True)])

        result = kernel(each_member)(*jax.tree.leaves(args))
        return result, jax.tree.map(lambda _: True, result)

    return functools.wraps(function)(lambda *args: call(*args))


def in_one_piece(function: Callable[..., T]) -> Callable[..., T]:
    """`function` as a kernel on a CPU, where that saves handing each operation to other threads."""
    traced_once = jax.jit(function)

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        return on_cpu(kernel(traced_once), traced_once, *args)

    return call


def needs_mark() -> bool:
    """Whether this jaxlib compiles a loop whole only if it is marked."""
    return jaxlib.version.__version_info__ < (0, 12)


def _marked(function: Callable[..., T]) -> Callable[..., T]:
    # Imported here, so that a later JAX may drop it.
    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.jit
    def whole(*args: PyTree) -> tuple[T, list[Array]]:
        # XLA aborts on a marked call with an unused argument, so each hands back an entry.
        tokens = [leaf.ravel()[:1] for leaf in jax.tree.leaves(args)]
        return jax.lax.optimization_barrier((function(*args), tokens))

    def call(*args: PyTree) -> T:
        # Else XLA would move a constant argument inside, and leave its place unused.
        args = jax.lax.optimization_barrier(args)
        marked = set_xla_metadata(whole(*args), xla_cpu_small_call=True, inlineable=False)
        return jax.lax.optimization_barrier(marked)[0]  # pyright: ignore[reportIndexIssue]

    return call
