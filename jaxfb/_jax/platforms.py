"""Choosing between the form of a computation for a CPU and its form for an accelerator."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import PyTree

from jaxfb._jax.meshes import is_partitioned

T = TypeVar("T")


def on_cpu(sequential: Callable[..., T], parallel: Callable[..., T], *args: PyTree) -> T:
    """`sequential(*args)` on a CPU. An accelerator needs wide operations, and gets `parallel`.

    The choice is made when the program is lowered, so one that is compiled ahead for another
    device gets that device's form. A program that is split over several devices is `parallel` on
    CPUs too, since a loop over the entries of a split array would have to gather it.
    """
    return parallel(*args) if is_partitioned() else on_any_cpu(sequential, parallel, *args)


def on_any_cpu(sequential: Callable[..., T], parallel: Callable[..., T], *args: PyTree) -> T:
    """`on_cpu`, for arrays that every device holds whole. A mesh of CPUs is `sequential` too."""
    return jax.lax.platform_dependent(*args, cpu=sequential, default=parallel)


def on_cuda(special: Callable[..., T], general: Callable[..., T], *args: PyTree) -> T:
    """`special(*args)` on an NVIDIA GPU, and `general(*args)` on anything else."""
    return jax.lax.platform_dependent(*args, cuda=special, default=general)
