"""JAX's transformations on pytrees that hold other things besides arrays."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Generic, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

T = TypeVar("T")
# The structure of a pytree, and those of its leaves that are not arrays.
Skeleton: TypeAlias = tuple[PyTree, tuple[object, ...]]


def split_arrays(tree: PyTree) -> tuple[list[PyTree], Skeleton]:
    """The arrays of `tree`, and a hashable skeleton of all the rest."""
    leaves, structure = jax.tree.flatten(tree)
    is_array = [isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves]
    arrays = [leaf if flag else None for leaf, flag in zip(leaves, is_array, strict=True)]
    others = tuple(None if flag else leaf for leaf, flag in zip(leaves, is_array, strict=True))
    return arrays, (structure, others)


def join_arrays(arrays: Sequence[PyTree], skeleton: Skeleton) -> PyTree:
    structure, others = skeleton
    return structure.unflatten(o if a is None else a for a, o in zip(arrays, others, strict=True))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[T]):
    """Any pytree as one whose leaves are all arrays, so that it can cross `jit` and `vmap`."""

    arrays: list[PyTree]
    skeleton: Skeleton = dataclasses.field(metadata={"static": True})

    def unpack(self) -> T:
        return join_arrays(self.arrays, self.skeleton)


def pack(tree: T) -> Packed[T]:
    return Packed(*split_arrays(tree))


def stop_gradient(tree: T) -> T:
    arrays, skeleton = split_arrays(tree)
    return join_arrays(jax.lax.stop_gradient(arrays), skeleton)


def jvp(function: Callable[..., T], primals: tuple[PyTree, ...], tangents: PyTree) -> tuple[T, T]:
    """`jax.jvp`, where a tangent of `None` holds its primal constant at no cost."""
    tangent_leaves = jax.tree.structure(primals).flatten_up_to(tangents)
    leaves, structure = jax.tree.flatten(primals)
    moving = [i for i, tangent in enumerate(tangent_leaves) if eqx.is_inexact_array(tangent)]

    def of_moving(*values: Array) -> T:
        replaced = dict(zip(moving, values, strict=True))
        return function(*structure.unflatten(replaced.get(i, v) for i, v in enumerate(leaves)))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [tangent_leaves[i] for i in moving])
