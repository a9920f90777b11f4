"""Programs that run side by side on a CPU."""

import os
import subprocess
import sys
import threading

import jaxlib.version
import pytest

from jaxfb._jax import threads

# The product moves the program onto XLA's threads, and the SVD then waits for more of them.
# It is a race: with no core free, jaxlib 0.10 hangs in about half of the runs.
BATCHES_OF_SVDS = """
import jax, jax.numpy as jnp
from jaxfb import _jax

def step(_, x):
    left, _, right = jnp.linalg.svd((x.reshape(-1, 256) @ mixing).reshape(x.shape))
    return left @ right

mixing = jax.random.normal(jax.random.key(0), (256, 256))
start = jax.random.normal(jax.random.key(1), (64, 32, 32))
program = jax.jit(lambda x: jax.lax.fori_loop(0, 20, step, x))
program(start).block_until_ready()
results = _jax.on_threads(lambda x: program(x).block_until_ready(), [start] * 16, _jax.cores())
assert all(jnp.isfinite(x).all() for x in results)
"""


def test_batches_of_factorisations_on_every_core_end():
    # The other tests' extra devices would give XLA spare threads.
    environment = {**os.environ, "XLA_FLAGS": ""}
    command = [sys.executable, "-c", BATCHES_OF_SVDS]
    subprocess.run(command, env=environment, check=True, timeout=300)


@pytest.mark.parametrize(
    ("version", "cores", "expected"), [((0, 10, 2), 8, 7), ((0, 10, 2), 1, 1), ((0, 11, 0), 8, 8)]
)
def test_a_core_stays_free_only_where_it_must(monkeypatch, version, cores, expected):
    monkeypatch.setattr(jaxlib.version, "__version_info__", version)
    monkeypatch.setattr(threads, "cores", lambda: cores)
    together = threading.Barrier(expected, timeout=60)

    def thread(_):
        together.wait()
        return threading.get_ident()

    assert len(set(threads.on_threads(thread, range(8 * expected), cores))) == expected
