"""XLA's CUDA and TPU compilers, given a description of the device in place of the device.

What they make cannot be run here, but its text and its use of memory can be read.
"""

import functools
import importlib.util
import os
import re
import time
from typing import NamedTuple

import jax
from jax.experimental import topologies

# That of an H100 SXM, in bytes.
H100_MEMORY = 85_049_802_752
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": H100_MEMORY,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
# Autotuning has to run kernels. Without it JAX 0.11.2 cannot make Triton's products, so cuBLAS gets
# them all.
_UNTUNED = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
# libtpu would otherwise ask a cloud's metadata server which machine this is. Keep the first.
_NO_TPU_HOST = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_LOG_DIR": "disabled",
}
PACKAGES = {"h100": "jax_cuda13_plugin", "v5e": "libtpu"}


class Compiled(NamedTuple):
    """`seconds` cover tracing and compiling, and `memory` is the bytes that one device needs."""

    seconds: float
    memory: int
    text: str

    @property
    def places_to_wait(self):
        """The branches, and the loops whose length the compiler does not know."""
        loops = [line for line in re.findall(r" while\(.*", self.text) if "known_trip" not in line]
        return len(loops) + self.text.count(" conditional(")


def is_installed(target):
    return importlib.util.find_spec(PACKAGES[target]) is not None


@functools.cache
def devices(target):
    """Eight H100s, or four chips of a TPU v5e."""
    if target == "v5e":
        os.environ.update(_NO_TPU_HOST)
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    description = (
        f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{ {fields} }} '
        "runtime_version { major: 13 } dnn_version_info { major: 9 }"
    )
    return topologies.get_topology_desc(
        "h100", "cuda", target_config=description, topology="1x1x8"
    ).devices


def mesh(target, count=1):
    return jax.sharding.Mesh(devices(target)[:count], "devices")


def on_one_device(target, arrays):
    whole = jax.NamedSharding(mesh(target), jax.P())
    return jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=whole), arrays)


def compile_for(target, function, *shapes):
    """`function` for the devices that the `shapes` lie on."""
    options = _UNTUNED if target == "h100" else None
    start = time.perf_counter()
    program = jax.jit(function).lower(*shapes).compile(options)
    return Compiled(time.perf_counter() - start, memory_of(program), program.as_text())


def skip_autotuning():
    """Makes a real GPU compile as `compile_for` does, and so in a known time.

    Call it before JAX runs anything. The caller's own `XLA_FLAGS` come last, and so win.
    """
    flags = [f"--{name}={str(value).lower()}" for name, value in _UNTUNED.items()]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])


def memory_of(program):
    """The bytes that one device needs to run a compiled program, its arguments included."""
    memory = program.memory_analysis()
    total = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return total - memory.alias_size_in_bytes
