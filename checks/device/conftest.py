"""Runs the tests on a GPU; or, with `--device cpu`, a GPU's programs on a CPU."""

import os

# The processes share the GPU's memory, and the CPU's cores.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import jax
import numpy as np
import pytest

from benchmarks.accelerators import compilers
from jaxfb._jax import placement


def pytest_addoption(parser):
    parser.addoption("--device", choices=("gpu", "cpu"), default="gpu")


def pytest_configure(config):
    compilers.skip_autotuning()
    if config.getoption("device") == "cpu":
        jax.config.update("jax_platforms", "cpu")
        os.environ["XLA_FLAGS"] += (
            " --xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0"
        )
    elif jax.default_backend() != "gpu":
        raise pytest.UsageError("JAX finds no GPU here. Install JAX for it, or pass --device cpu.")


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


@pytest.fixture(autouse=True)
def reached(monkeypatch, pytestconfig):
    """The names of the modules that have chosen between platforms. A CPU takes a GPU's side."""
    names, choose = set(), jax.lax.platform_dependent
    is_stand_in = pytestconfig.getoption("device") == "cpu"

    def recorded(*args, **forms):
        functions = (getattr(form, "func", form) for form in forms.values())
        names.update(function.__module__.rpartition(".")[2] for function in functions)
        return forms.get("cuda", forms["default"])(*args) if is_stand_in else choose(*args, **forms)

    monkeypatch.setattr(jax.lax, "platform_dependent", recorded)
    if is_stand_in:
        monkeypatch.setattr(placement, "_is_one_cpu", lambda _: False)
    jax.clear_caches()
    return names
