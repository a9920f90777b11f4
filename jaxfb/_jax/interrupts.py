"""Stopping a compiled loop at Ctrl-C.

Python can leave its wait for a program, but the program would run on, and hold up all later work
and the exit. On a CPU a program reads NumPy's memory in place, so it can watch a flag there.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfb._jax.buffers import aligned_empty
from jaxfb._jax.compilation import is_eager
from jaxfb._jax.entries import read
from jaxfb._jax.placement import is_on_host
from jaxfb._types import AnyArray, Count, Flag

T = TypeVar("T")


def new_flag() -> np.ndarray:
    flag = aligned_empty((2,), np.dtype(np.int32))
    flag[:] = 0
    return flag


def is_raised(flag: AnyArray, turn: Count) -> Flag:
    """Read at a place that depends on the loop's `turn`, so that XLA reads it every time."""
    return read(jnp.asarray(flag), turn & 1) != 0


def until_interrupted(run: Callable[[np.ndarray | None], T], data: PyTree) -> T:
    """`run(flag)`. A plain call on a CPU waits for it, and raises the flag if that is cut short."""
    if not (is_eager() and jax.default_backend() == "cpu" and is_on_host(data)):
        return run(None)
    flag = new_flag()
    try:
        return jax.block_until_ready(run(flag))
    finally:
        flag[:] = 1
