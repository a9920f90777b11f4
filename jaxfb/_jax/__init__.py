"""All that depends on JAX's version, on the less stable parts of its API, or on the platform."""

from jaxfb._jax.buffers import copy_to_device
from jaxfb._jax.compilation import ahead_of_time, is_concrete, is_eager, jit
from jaxfb._jax.control_flow import (
    batch_any,
    batch_max,
    batched_shapes,
    round_up,
    rung_for,
    smallest_fit,
    when,
)
from jaxfb._jax.errors import error_if
from jaxfb._jax.filters import join_arrays, jvp, split_arrays, stop_gradient
from jaxfb._jax.jaxprs import Program, closure_convert, trace
from jaxfb._jax.kernels import in_one_piece, kernel
from jaxfb._jax.platforms import cpu_is_default, on_cpu
from jaxfb._jax.threads import cores, gather_chunks

__all__ = [
    "Program",
    "ahead_of_time",
    "batch_any",
    "batch_max",
    "batched_shapes",
    "closure_convert",
    "copy_to_device",
    "cores",
    "cpu_is_default",
    "error_if",
    "gather_chunks",
    "in_one_piece",
    "is_concrete",
    "is_eager",
    "jit",
    "join_arrays",
    "jvp",
    "kernel",
    "on_cpu",
    "round_up",
    "rung_for",
    "smallest_fit",
    "split_arrays",
    "stop_gradient",
    "trace",
    "when",
]
