"""Where arrays lie, and reading them without moving them."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Device
from jax.sharding import Sharding
from jaxtyping import PyTree

from jaxfb._jax.compilation import is_concrete, is_eager, jit
from jaxfb._jax.meshes import mesh_of

T = TypeVar("T")


def committed_device(tree: PyTree) -> Device | None:  # pyright: ignore[reportInvalidTypeForm]
    """The one device that an array of `tree` was put on, if any. A program of them runs there."""
    placed = (v for v in jax.tree.leaves(tree) if isinstance(v, jax.Array) and v.committed)
    return next((next(iter(v.devices())) for v in placed if len(v.devices()) == 1), None)


def is_eager_on_cpu(data: PyTree, params: PyTree = None) -> bool:
    """Whether a call would run now, on one CPU. For choices made before any lowering.

    The `params` count for the platform, but are small enough to be collected from a mesh.
    """
    if not (is_eager() and mesh_of(data).empty):
        return False
    return _is_one_cpu(jax.device_put(np.False_, committed_device((data, params))).sharding)


def is_on_host(tree: PyTree) -> bool:
    """Whether NumPy can read every array of `tree` now, without a copy."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return is_concrete(tree) and all(_is_one_cpu(array.sharding) for array in arrays)


def inspect(function: Callable[..., T], *args: PyTree) -> T:
    """The small result of `function` for concrete `args`, at once, even under `jit`.

    It is computed where they lie, so `function` must take NumPy's arrays and JAX's alike.
    """
    if is_on_host(args):
        return function(*(np.asarray(v) if isinstance(v, jax.Array) else v for v in args))
    with jax.ensure_compile_time_eval():
        return jax.device_get(_apply(function, *args))


@jit
def _apply(function: Callable[..., T], *args: PyTree) -> T:
    return function(*args)


def _is_one_cpu(sharding: Sharding) -> bool:
    return [device.platform for device in sharding.device_set] == ["cpu"]
