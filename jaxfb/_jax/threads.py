"""One compiled program on many chunks of a batch, over all the cores of a CPU.

XLA spreads only large operations over cores, and a batch of small problems has none. But programs
that are launched from different threads run side by side.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxfb._jax.buffers import aligned_empty


def cores() -> int:
    """How many this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def gather_chunks(
    run: Callable[[np.ndarray], PyTree],
    chunks: Sequence[Int[np.ndarray, " chunk"]],
    like: PyTree,
    size: int,
    workers: int,
    watch: Callable[[int], None],
) -> PyTree:
    """The rows of `run(indices)` for every chunk of indices, each at its index.

    Indices from `size` on are padding. `like` has the shapes of one result, and `watch` is told
    how many rows each chunk adds.
    """
    results = jax.tree.map(lambda v: aligned_empty((size, *v.shape[1:]), v.dtype), like)
    # A thread does not inherit this setting from a `with` block around the call.
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def fill(indices: np.ndarray) -> int:
        real = indices < size
        with jax.enable_x64(bool(x64)):
            found = jax.tree.leaves(run(indices))
        for result, rows in zip(jax.tree.leaves(results), found, strict=True):
            result[indices[real]] = np.asarray(rows)[real]
        return int(real.sum())

    with ThreadPoolExecutor(workers) as pool:
        for count in pool.map(fill, chunks):
            watch(count)
    return jax.device_put(results)
