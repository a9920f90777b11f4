"""Choosing rows of x, and the static sizes that a choice of rows can have."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32, PyTree

from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.regularizers.base import AbstractBlockSeparable, declares

# Up to this many rows, a step on all of them costs little more than one on a few.
MAX_WHOLE = 512


def is_restrictable(regularizer: Any, x: PyTree) -> bool:
    """Whether R can be restricted to some rows of `x`."""
    return declares(regularizer, AbstractBlockSeparable) and isinstance(x, jax.Array) and x.ndim > 0


def by_row(values: Array) -> Array:
    """The largest value in each row."""
    return values.reshape(len(values), -1).max(axis=1)


def nonzero_rows(x: Array) -> Bool[Array, " n"]:
    return by_row(x != 0)


def occupied_rows(manifold: Any) -> Bool[Array, " n"]:
    """The rows that the tangent space of a block-separable regularizer touches."""
    return nonzero_rows(manifold.project(jnp.ones_like(manifold.point)))


def spread(rows: Int32[Array, " size"], values: Array, like: Array) -> Array:
    """An array shaped as `like`, with `values` in `rows` and 0 elsewhere."""
    return jnp.zeros_like(like).at[rows].set(values, unique_indices=True, mode="promise_in_bounds")


def is_cuttable(loss: AbstractLoss, regularizer: Any, x: PyTree) -> bool:
    """Whether F + R can be restricted to some rows of x, and x has enough for that to pay."""
    has_columns = isinstance(loss, AbstractLinearLoss) and loss.has_columns
    return has_columns and is_restrictable(regularizer, x) and len(x) > MAX_WHOLE


def quick_image(loss: AbstractLoss, regularizer: Any, x: PyTree) -> PyTree:
    """`loss.image(x)`, at a cost that follows the nonzero rows of x where those tend to be few."""
    return loss.image_of_sparse(x) if is_cuttable(loss, regularizer, x) else loss.image(x)


def ladder(top: float, smallest: int, ratio: float) -> list[int]:
    """Sizes that rise by `ratio` from at least `smallest` to `top`, in multiples of 8."""
    sizes = [top]
    while sizes[0] / ratio >= smallest:
        sizes.insert(0, sizes[0] / ratio)
    return [8 * int(-(-size // 8)) for size in sizes]
