"""Choosing between the form of a computation for a CPU and its form for an accelerator."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import PyTree

T = TypeVar("T")


def on_cpu(sequential: Callable[..., T], parallel: Callable[..., T], *args: PyTree) -> T:
    """`sequential(*args)` on a CPU. An accelerator needs wide operations, and gets `parallel`.

    The choice is made when the program is lowered, so one that is compiled ahead for another
    device gets that device's form.
    """
    return jax.lax.platform_dependent(*args, cpu=sequential, default=parallel)


def cpu_is_default() -> bool:
    """Whether arrays go to a CPU unless told otherwise. For choices made before any lowering."""
    return jax.default_backend() == "cpu"
