"""All that depends on JAX's version, on the less stable parts of its API, or on the platform."""

from jaxfb._jax.buffers import copy_to_device
from jaxfb._jax.compilation import (
    ahead_of_time,
    is_concrete,
    is_eager,
    jit,
    materialise,
    traced_once,
)
from jaxfb._jax.control_flow import (
    batch_any,
    batch_max,
    batched_shapes,
    repeat_up_to,
    round_up,
    select,
    smallest_fit,
    when,
    while_loop,
)
from jaxfb._jax.errors import error_if
from jaxfb._jax.filters import Packed, join_arrays, jvp, pack, split_arrays, stop_gradient
from jaxfb._jax.jaxprs import Program, closure_convert, trace
from jaxfb._jax.kernels import all_batched, in_one_piece, kernel, kernel_with_scratch, one_by_one
from jaxfb._jax.platforms import cpu_is_default, on_cpu
from jaxfb._jax.threads import cores, gather_chunks, on_threads

__all__ = [
    "Packed",
    "Program",
    "ahead_of_time",
    "all_batched",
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
    "kernel_with_scratch",
    "materialise",
    "on_cpu",
    "on_threads",
    "one_by_one",
    "pack",
    "repeat_up_to",
    "round_up",
    "select",
    "smallest_fit",
    "split_arrays",
    "stop_gradient",
    "trace",
    "traced_once",
    "when",
    "while_loop",
]
