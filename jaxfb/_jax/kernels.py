"""Kernels: loops over single entries that XLA compiles whole, into one piece of machine code.

Otherwise its CPU runtime dispatches each operation of a loop's body, which takes far longer than
an operation on one entry. From jaxlib 0.12, XLA does this for a loop of up to some dozens of
operations on vectors. Otherwise it does so only for a call that carries an undocumented mark.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib.version
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from jaxfb._jax.filters import Packed, pack
from jaxfb._jax.meshes import is_partitioned
from jaxfb._jax.platforms import on_cpu
from jaxfb._jax.precision import with_precision

T = TypeVar("T")


def kernel(function: Callable[..., T], is_long: bool = False) -> Callable[..., T]:
    """`function` of arrays as one piece of machine code, which `vmap` runs member by member.

    XLA leaves long sums, matrix products, sorts and scatters to libraries that a kernel cannot
    call. So `function` may hold only entrywise operations, slices, gathers, `dynamic_update_slice`,
    loops and branches. It cannot be differentiated. It `is_long` if XLA may not find it by itself.
    """
    # On a mesh XLA may put a collective inside, which a marked call cannot link to.
    is_marked = needs_mark(is_long) and not is_partitioned()
    call = custom_vmap(_marked(function) if is_marked else jax.jit(function))

    @call.def_vmap
    def _(_size: int, batched: PyTree, *args: PyTree) -> tuple[T, PyTree]:
        return all_batched(kernel(functools.partial(_map, function, batched))(*args))

    return functools.wraps(function)(lambda *args: call(*args))


def kernel_with_scratch(
    function: Callable[..., tuple[Array, T]], scratch: jax.ShapeDtypeStruct, is_long: bool = False
) -> Callable[..., T]:
    """`kernel` of a `function` that takes a scratch array first, and gives it back first.

    XLA clears every new array, which can take longer than the work. So under `vmap` each member
    gets the array as the last one left it.
    """

    def on_new_array(*args: PyTree) -> T:
        return function(jnp.zeros(scratch.shape, scratch.dtype), *args)[1]

    @custom_vmap
    def call(*args: PyTree) -> T:
        return kernel(on_new_array, is_long)(*args)

    @_jit_by_flags
    def of_batch(batched: PyTree, *args: PyTree) -> T:
        def in_turn(array: Array, *args: PyTree) -> tuple[Array, T]:
            own, shared = eqx.partition(args, batched)
            return jax.lax.scan(lambda a, own: function(a, *eqx.combine(own, shared)), array, own)

        return kernel_with_scratch(in_turn, scratch, is_long=True)(*args)

    call.def_vmap(lambda _size, batched, *args: all_batched(of_batch(tuple(batched), *args)))
    return call


def one_by_one(function: Callable[..., T], *args: PyTree) -> T:
    """`function(*args)`. Under `vmap` a CPU takes the members in turn, each at its own cost."""
    # The rule is traced later, where the caller's precision no longer holds.
    traced_once = with_precision(jax.jit(lambda arguments: function(*arguments.unpack())))
    call = custom_vmap(traced_once)

    @_jit_by_flags
    def of_batch(batched: PyTree, arguments: Packed) -> T:
        together = jax.vmap(traced_once, axes_of(batched))
        return on_cpu(functools.partial(_map, traced_once, batched), together, arguments)

    call.def_vmap(lambda _size, batched, *args: all_batched(of_batch(tuple(batched), *args)))
    return call(pack(args))


def _map(function: Callable[..., T], batched: PyTree, *args: PyTree) -> T:
    """`lax.map` over those leaves of `args` that are `batched`."""
    own, shared = eqx.partition(args, tuple(batched))
    return jax.lax.map(lambda own: function(*eqx.combine(own, shared)), own)


def _jit_by_flags(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` with static flags first, for a rule that `vmap` of a loop asks for repeatedly."""
    staged = jax.jit(lambda key, *args: function(key[1].unflatten(key[0]), *args), static_argnums=0)

    def call(flags: PyTree, *args: PyTree) -> T:
        leaves, structure = jax.tree.flatten(flags)
        return staged((tuple(leaves), structure), *args)

    return call


def axes_of(batched: PyTree) -> PyTree:
    """The `in_axes` for the flags that a `custom_vmap` rule is given."""
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def all_batched(result: T) -> tuple[T, PyTree]:
    """What a `custom_vmap` rule returns if every leaf of `result` has an axis of members."""
    return result, jax.tree.map(lambda _: True, result)


def in_one_piece(function: Callable[..., T]) -> Callable[..., T]:
    """`function` as a kernel on a CPU, where that saves handing each operation to other threads."""
    traced_once = jax.jit(function)

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        return on_cpu(kernel(traced_once), traced_once, *args)

    return call


def needs_mark(is_long: bool) -> bool:
    """Whether to mark a kernel. Releases that are not known to accept the mark never get it.

    They still compile the inner loops of a long kernel whole.
    """
    return jaxlib.version.__version_info__ < ((0, 13) if is_long else (0, 12))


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
