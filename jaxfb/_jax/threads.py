"""One compiled program on many chunks of a batch, over all the cores of a CPU.

XLA spreads only large operations over cores, and a batch of small problems has none. But programs
that are launched from different threads run side by side.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jaxlib.version
import numpy as np
from jaxtyping import Int, PyTree

from jaxfb._jax.buffers import aligned_empty

T = TypeVar("T")
U = TypeVar("U")


def cores() -> int:
    """How many this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def max_workers() -> int:
    """How many programs may run side by side."""
    # In jaxlib 0.10, a program that gives LAPACK a batch blocks one of XLA's threads until others
    # have done the work. There is one thread for each core, so one core must stay free.
    is_blocking = jaxlib.version.__version_info__ < (0, 11)
    return max(cores() - 1, 1) if is_blocking else cores()


def on_threads(
    function: Callable[[T], U],
    items: Iterable[T],
    workers: int,
    interrupt: np.ndarray | None = None,
) -> Iterator[U]:
    """`map`, on at most so many threads. If that is cut short, it raises the flag `interrupt`."""
    # A thread does not inherit this setting from a `with` block around the call.
    x64 = bool(jax.dtypes.canonicalize_dtype(float) == np.float64)

    def call(item: T) -> U:
        with jax.enable_x64(x64):
            return function(item)

    with ThreadPoolExecutor(min(workers, max_workers())) as pool:
        try:
            yield from pool.map(call, items)
        finally:
            if interrupt is not None:
                interrupt[:] = 1


def gather_chunks(
    run: Callable[[np.ndarray], PyTree],
    chunks: Sequence[Int[np.ndarray, " chunk"]],
    like: PyTree,
    size: int,
    workers: int,
    watch: Callable[[int], None],
    interrupt: np.ndarray,
) -> PyTree:
    """The rows of `run(indices)` for every chunk of rising indices, each at its index in NumPy.

    Indices from `size` on are padding. `like` has the shapes of one result, and `watch` is told
    how many rows each chunk adds.
    """
    results = jax.tree.map(lambda v: aligned_empty((size, *v.shape[1:]), v.dtype), like)

    def fill(indices: np.ndarray) -> int:
        # The padding comes last.
        real = indices[indices < size]
        found = jax.tree.leaves(run(indices))
        for result, rows in zip(jax.tree.leaves(results), found, strict=True):
            result[real] = np.asarray(rows)[: len(real)]
        return len(real)

    for count in on_threads(fill, chunks, workers, interrupt):
        watch(count)
    return results
