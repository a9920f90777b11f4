"""All that depends on JAX's version, on the less stable parts of its API, or on the platform."""

from jaxfb._jax.buffers import aligned_rows, copy_to_device
from jaxfb._jax.chunks import in_chunks
from jaxfb._jax.compilation import (
    ahead_of_time,
    is_concrete,
    is_eager,
    jit,
    jit_on_mesh,
    materialise,
    traced_once,
)
from jaxfb._jax.control_flow import (
    batch_any,
    batch_max,
    batched_shapes,
    fori_loop,
    repeat_up_to,
    round_up,
    select,
    smallest_fit,
    when,
    while_loop,
)
from jaxfb._jax.errors import error_if
from jaxfb._jax.filters import Packed, join_arrays, jvp, pack, split_arrays, stop_gradient
from jaxfb._jax.interrupts import is_raised, new_flag, until_interrupted
from jaxfb._jax.jaxprs import Program, closure_convert, trace
from jaxfb._jax.kernels import (
    all_batched,
    axes_of,
    in_one_piece,
    kernel,
    kernel_with_scratch,
    one_by_one,
)
from jaxfb._jax.meshes import mesh_of, replicated, split_along, split_like
from jaxfb._jax.placement import committed_device, inspect, is_eager_on_cpu, is_on_host
from jaxfb._jax.platforms import on_any_cpu, on_cpu, on_cuda
from jaxfb._jax.precision import in_full_precision, matmul, with_precision
from jaxfb._jax.threads import cores, gather_chunks, max_workers, on_threads

__all__ = [
    "Packed",
    "Program",
    "ahead_of_time",
    "aligned_rows",
    "all_batched",
    "axes_of",
    "batch_any",
    "batch_max",
    "batched_shapes",
    "closure_convert",
    "committed_device",
    "copy_to_device",
    "cores",
    "error_if",
    "fori_loop",
    "gather_chunks",
    "in_chunks",
    "in_full_precision",
    "in_one_piece",
    "inspect",
    "is_concrete",
    "is_eager",
    "is_eager_on_cpu",
    "is_on_host",
    "is_raised",
    "jit",
    "jit_on_mesh",
    "join_arrays",
    "jvp",
    "kernel",
    "kernel_with_scratch",
    "materialise",
    "matmul",
    "max_workers",
    "mesh_of",
    "new_flag",
    "on_any_cpu",
    "on_cpu",
    "on_cuda",
    "on_threads",
    "one_by_one",
    "pack",
    "repeat_up_to",
    "replicated",
    "round_up",
    "select",
    "smallest_fit",
    "split_along",
    "split_arrays",
    "split_like",
    "stop_gradient",
    "trace",
    "traced_once",
    "until_interrupted",
    "when",
    "while_loop",
    "with_precision",
]
