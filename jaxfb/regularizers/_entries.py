"""Steps shared by the regularizers that work on the entries of a flattened x."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Integer, PyTree

from jaxfb import _tree


def require_real(owner: object, x: PyTree) -> None:
    """A `TypeError` that names the class of `owner`, if `x` is complex."""
    if _tree.is_complex(x):
        raise TypeError(f"`{type(owner).__name__}` needs a real x, but x is {_tree.dtype(x)}.")


def flatten_real(owner: object, x: PyTree) -> Float[Array, " n"]:
    require_real(owner, x)
    return _tree.flatten(x)


def keeping(entries: Bool[Array, "..."]) -> Callable[[PyTree], PyTree]:
    """The projection that zeroes all other entries of the flattened vector."""
    return lambda v: _tree.unflatten(v, jnp.where(entries, _tree.flatten(v), 0))


def unweighted(weights: Float[Array, "..."]) -> Callable[[PyTree], PyTree] | None:
    """The projection on the entries with no weight, or `None` if they all share one."""
    return keeping(weights == 0) if weights.ndim else None


def on_features(weights: Float[Array, "..."], features: Integer[Array, " size"], x: Array) -> Array:
    """The weights of `x[features]`, from a scalar or one weight per entry of the flattened `x`."""
    return weights.reshape(x.shape)[features] if weights.ndim else weights
