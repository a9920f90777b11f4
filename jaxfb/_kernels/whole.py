"""Compiling a function whole, as a kernel.

XLA runs a loop by dispatching each operation of its body, which takes far longer than an operation
on one entry. It compiles the smallest loops whole instead, by marking a call to them. Any call can
carry that mark. The mark is not documented, so only this file knows it, and it is used only with
the releases of jaxlib that it was tested on.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib.version
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")

TESTED_RELEASES = ("0.10.",)


def kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of arrays as one piece of machine code, which `vmap` runs member by member.

    XLA leaves sums, matrix products, sorts and scatters to libraries that a kernel cannot call. So
    `function` may hold only entrywise operations, slices, gathers, `dynamic_update_slice`, loops
    and branches. It cannot be differentiated.
    """

    @jax.jit
    def whole(*args: Any) -> tuple[T, Any]:
        # XLA aborts on a kernel with an argument that nothing uses, so each hands back an entry.
        tokens = [leaf.ravel()[:1] for leaf in jax.tree.leaves(args)]
        return jax.lax.optimization_barrier((function(*args), tokens))

    @custom_vmap
    def call(*args: Any) -> T:
        # Else XLA would move a constant argument inside, and leave its place unused.
        args = jax.lax.optimization_barrier(args)
        marked = set_xla_metadata(whole(*args), xla_cpu_small_call=True, inlineable=False)
        return jax.lax.optimization_barrier(marked)[0]  # pyright: ignore[reportIndexIssue]

    @call.def_vmap
    def _(_size: int, batched: Any, *args: Any) -> tuple[T, Any]:
        flags, structure = jax.tree.flatten(tuple(batched))

        def each_member(*leaves: Any) -> T:
            def one(own: list[Any]) -> T:
                merged = [v if part is None else part for v, part in zip(leaves, own, strict=True)]
                return function(*structure.unflatten(merged))

            return jax.lax.map(one, [v if f else None for v, f in zip(leaves, flags, strict=True)])

        result = kernel(each_member)(*jax.tree.leaves(args))
        return result, jax.tree.map(lambda _: True, result)

    return functools.wraps(function)(call)


def on_cpu(sequential: Callable[..., T], parallel: Callable[..., T], *args: Any) -> T:
    """`sequential(*args)` on a CPU. An accelerator needs wide operations, and gets `parallel`.

    So does an untested jaxlib. Every call of a kernel goes through here.
    """
    if not jaxlib.version.__version__.startswith(TESTED_RELEASES):
        return parallel(*args)
    return jax.lax.platform_dependent(*args, cpu=sequential, default=parallel)


def in_one_piece(function: Callable[..., T]) -> Callable[..., T]:
    """`function` as a kernel on a CPU, where that saves handing each operation to other threads."""
    traced_once = jax.jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        return on_cpu(kernel(traced_once), traced_once, *args)

    return call
