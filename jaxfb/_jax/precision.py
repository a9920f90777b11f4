"""Matrix products that keep every digit, on any device.

GPUs default to TF32 and TPUs to bfloat16, neither of which can certify a solution. A CPU keeps
every digit anyway. If asked to, it multiplies by a vector many times slower in jaxlib 0.12.2.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

P = ParamSpec("P")
T = TypeVar("T")


def with_precision(function: Callable[P, T], precision: str = "highest") -> Callable[P, T]:
    """`function`, in which each product has this `precision` unless it asks for another."""

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision(precision):
            return function(*args, **kwargs)

    return call


def in_full_precision(product: Callable[..., Array]) -> Callable[[ArrayLike, ArrayLike], Array]:
    """A `product` of two arrays, for which only an accelerator is asked to keep every digit."""
    forms = {"cpu": with_precision(product, "default"), "default": with_precision(product)}
    return jax.jit(functools.partial(jax.lax.platform_dependent, **forms), inline=True)


matmul = in_full_precision(jnp.matmul)
