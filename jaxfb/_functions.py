"""Functions that the user supplies, held so that JAX's transformations can see into them."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _inputs, _jax


class UserFunction(eqx.Module):
    """A callable as a pytree, with the names of its arguments.

    Attributes:
        takes: Some of "x", "k", "gamma" and "args", by which `hoist` finds example arguments.
    """

    function: Callable[..., PyTree]
    takes: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        return _jax.with_precision(self.function)(*args)


def user_function(name: str, function: Callable[..., PyTree], *takes: str) -> UserFunction:
    if not callable(function):
        raise TypeError(f"`{name}` must be callable, not {type(function).__name__}.")
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(function)):
        # As a leaf, a function could not be passed through `jax.jit`.
        function = jax.tree_util.Partial(function)
    return UserFunction(_inputs.snapshot(function), takes)


def hoist(tree: PyTree, *, only_tracers: bool = False, **examples: PyTree) -> PyTree:
    """`tree` with every array that its user functions close over turned into a leaf.

    Derivative and batching rules see only leaves. With `only_tracers`, a function that closes over
    no traced array stays as it is, so that `jit` still recognises it.
    """

    def is_whole(node: object) -> bool:
        # Functions inside `args` are called by the user's own code, with arguments of its choice.
        return isinstance(node, UserFunction) or node is examples["args"]

    def convert(node: object) -> PyTree:
        if not isinstance(node, UserFunction):
            return node
        converted = _jax.closure_convert(node.function, *(examples[name] for name in node.takes))
        if only_tracers and _jax.is_concrete(converted.captured):
            return node
        return UserFunction(converted, node.takes)

    return jax.tree.map(convert, tree, is_leaf=is_whole)


def has_user_function(tree: PyTree) -> bool:
    def is_one(node: object) -> bool:
        return isinstance(node, UserFunction)

    return any(map(is_one, jax.tree.leaves(tree, is_leaf=is_one)))


def like_x(name: str, result: PyTree, x: PyTree, remedy: str = "") -> PyTree:
    """What the function `name` returned for `x`, which must have its shape, in its dtype."""
    found, expected = (jax.tree.map(jnp.shape, tree) for tree in (result, x))
    if found != expected:
        message = f"`{name}` must return the shape of x, {expected}, not {found}. {remedy}"
        raise ValueError(message.strip())
    return jax.tree.map(lambda new, old: jnp.asarray(new).astype(old.dtype), result, x)
