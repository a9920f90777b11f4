"""The JAX settings under which all tests and docstring examples run."""

import gc
import os
import pathlib

# Test processes run side by side, and LAPACK's threads spin while they wait for a core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

import tests.typechecker  # noqa: F401  (named in pytest's options)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Tracing makes millions of objects that JAX keeps, and each full collection would visit them all.
gc.set_threshold(50_000, 20, 100)

# Tests that share compiled programs run in one process.
_SHARING = {
    "test_accuracy.py",
    "test_hard_cases.py",
    "test_properties.py",
    "test_paper_problems.py",
}
# The longest groups start first, so that the processes finish together.
_LONGEST = {
    *("jaxfb", "shared", "estimators", "conformance", "analysis"),
    *(
        "test_derivatives.py",
        "test_sweep.py",
        "test_device_benchmark.py",
        "test_estimator_checks.py",
    ),
}


def pytest_addoption(parser):
    parser.addoption("--xla-defaults", action="store_true", help="compile as XLA does for users")


def pytest_configure(config):
    if not config.getoption("xla_defaults"):
        # Tests are small, so their time is compilation: ask XLA for little optimisation.
        flags = " --xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0"
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + flags


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: _group(item) not in _LONGEST)
    for item in items:
        item.add_marker(pytest.mark.xdist_group(_group(item)))


@pytest.fixture(autouse=True, scope="module")
def _room_for_a_module():
    _make_room_for_programs()


@pytest.fixture(autouse=True)
def _room_for_a_slow_test(request):
    if request.node.get_closest_marker("slow"):
        _make_room_for_programs()


def _make_room_for_programs():
    """Each compiled solve maps hundreds of regions, and Linux allows a process only so many."""
    regions, limit = pathlib.Path("/proc/self/maps"), pathlib.Path("/proc/sys/vm/max_map_count")
    if limit.exists() and 2 * regions.read_text().count("\n") > int(limit.read_text()):
        jax.clear_caches()


def _group(item):
    top, name = item.path.relative_to(item.config.rootpath).parts[:2]
    return "shared" if name in _SHARING else top if top == "jaxfb" else name
