"""Choosing features, and room for them. A feature is a row of x, and meets one column of A."""

import math
from typing import TypeGuard

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32, PyTree

from jaxfb._jax.blocks import BLOCK
from jaxfb._jax.entries import IN_BOUNDS
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import (
    AbstractBlockSeparable,
    AbstractPiecewiseQuadratic,
    AbstractRegularizer,
    declares,
)
from jaxfb.solvers import tuning


def is_restrictable(
    regularizer: AbstractRegularizer, x: PyTree
) -> TypeGuard[AbstractBlockSeparable]:
    """Whether R can be restricted to some features of `x`."""
    return declares(regularizer, AbstractBlockSeparable) and isinstance(x, jax.Array) and x.ndim > 0


def has_pieces(regularizer: AbstractRegularizer, x: PyTree) -> bool:
    """Whether R is piecewise quadratic in each entry of a real vector `x`."""
    is_vector = isinstance(x, jax.Array) and x.ndim == 1 and not jnp.iscomplexobj(x)
    return is_vector and declares(regularizer, AbstractPiecewiseQuadratic)


def is_wide(loss: AbstractLoss, regularizer: AbstractRegularizer, x: PyTree) -> bool:
    """Whether F + R can be restricted to some features, and x has enough for that to pay."""
    has_columns = isinstance(loss, AbstractLinearLoss) and loss.has_columns
    return has_columns and is_restrictable(regularizer, x) and len(x) > tuning.MAX_WHOLE


def per_feature(values: Array) -> Array:
    """The largest value of each feature."""
    return values if values.ndim == 1 else values.reshape(len(values), -1).max(axis=1)


def nonzero(x: Array) -> Bool[Array, " n"]:
    return per_feature(x != 0)


def active(manifold: AbstractManifold) -> Bool[Array, " n"]:
    """The features that the tangent space of a separable regularizer touches."""
    return nonzero(manifold.project(jnp.ones_like(manifold.point)))


def spread(features: Int32[Array, " size"], values: Array, like: Array) -> Array:
    """An array shaped as `like`, with `values` at `features` and 0 elsewhere."""
    return jnp.zeros_like(like).at[features].set(values, unique_indices=True, **IN_BOUNDS)


def take(values: Array, features: Int32[Array, " size"]) -> Array:
    return values.at[features].get(**IN_BOUNDS)


def room(samples: int, is_polyhedral: bool) -> int:
    """How many features an iterate may be expected to use at most."""
    per_sample = tuning.ROOM_IF_POLYHEDRAL if is_polyhedral else tuning.ROOM_IF_CURVED
    return whole_blocks(max(per_sample * samples, tuning.CHEAP_DIMENSION))


def buckets(largest: int, column_length: int, like: Array, has_gram: bool = True) -> list[int]:
    """Rising capacities up to `largest`, for buffers of that many columns and any Gram matrix."""
    sizes, most = [largest], tuning.MAX_BUFFER / like.dtype.itemsize
    while sizes[0] * max(sizes[0] if has_gram else 0, column_length) > most:
        smaller = whole_blocks(sizes[0] / 4)
        if smaller < tuning.MIN_WORKING_SET:
            break
        sizes.insert(0, smaller)
    return sizes


def whole_blocks(size: float) -> int:
    return 2 * BLOCK * math.ceil(size / (2 * BLOCK))
