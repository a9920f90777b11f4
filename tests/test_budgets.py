"""What a solve may cost in waits for the host, kernel launches and compiled code: all counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import first_calls, host_waits
from jaxfb import _jax
from jaxfb.linalg.semidefinite import LeastNorm
from tests import oracles

# The most waits, and the most operations that cannot be fused.
ACCELERATOR = {
    "l1": (100, 1500),
    "group": (100, 2500),
    "linf": (100, 3000),
    "tv": (300, 4000),
    "nuclear": (300, 8000),
}


@pytest.fixture(autouse=True)
def as_users_run():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        yield


def test_the_counter_follows_loops_branches_and_platforms():
    def program(x):
        x = jax.lax.while_loop(lambda x: x[0] < 3, lambda x: x + 1, x)
        x = jax.lax.fori_loop(0, 5, lambda _, x: jnp.sort(x), x)
        x = jax.lax.cond(x[0] > 0, jnp.cumsum, jnp.negative, x)
        return jax.lax.platform_dependent(x, cpu=jnp.sum, default=lambda x: x @ x)

    result, counts = host_waits.count(program, np.zeros(2, np.float32))
    assert (result, counts.waits, counts.unfused) == (3**2 + 6**2, 4 + 1, 5 + 1 + 1)


@pytest.mark.parametrize("kind", ACCELERATOR)
@pytest.mark.slow
@pytest.mark.exhaustive_except("l1", "linf", "tv")
def test_a_batch_on_an_accelerator(kind):
    solve, A, ys, lams = host_waits.batch(kind)
    solutions, counts = host_waits.count(solve, A, ys, lams)
    for y, lam, x in zip(ys.astype(float), lams, np.asarray(solutions.x, float), strict=True):
        assert oracles.relative_gap(kind, A.astype(float), y, lam, x) <= 1e-4
    assert np.all(solutions.success)
    assert counts.waits <= ACCELERATOR[kind][0] and counts.unfused <= ACCELERATOR[kind][1]


@pytest.mark.slow
def test_a_wide_lasso_on_an_accelerator():
    solve, A, y, lam = host_waits.wide_lasso()
    solution, counts = host_waits.count(solve, A, y, lam)
    assert (
        oracles.relative_gap("l1", A.astype(float), y, lam, np.asarray(solution.x, float)) <= 1e-4
    )
    assert counts.waits <= 100 and counts.unfused <= 1000


def lowered(call):
    return call.func.lower(*call.args)


@pytest.mark.parametrize(
    ("work", "operations"),
    [
        ("Lasso, 300×3000", 5000),
        ("gradient of 256 Lassos, 64×256", 8000),
        ("group, 52×120", 6000),
        ("linf, 52×120", 5000),
        ("tv, 52×120", 7000),
        ("nuclear, 52×120", 8000),
    ],
)
def test_size_of_the_program(work, operations):
    program = lowered(first_calls.WORKS[work]()).as_text()
    assert program.count(" = stablehlo.") <= operations


@pytest.mark.parametrize(
    "branch",
    [
        lambda update, x: _jax.when(x > 0, update, x),
        lambda update, x: _jax.smallest_fit(
            jnp.int32(x), [1, 2], lambda n: update(x) if n > 1 else x
        ),
    ],
    ids=["when", "smallest_fit"],
)
def test_vmap_goes_through_a_branch_once(branch):
    passes, double = [], jax.custom_batching.custom_vmap(lambda x: 2 * x)

    @double.def_vmap
    def _(size, batched, xs):
        passes.append(size)
        return 2 * xs, True

    doubled = jax.vmap(lambda x: branch(double, x))(jnp.array([2.0, 3.0]))
    assert doubled.tolist() == [4, 6] and passes == [2]


def test_a_derivative_and_its_transpose_share_one_traced_solve(monkeypatch):
    traces, factorised = [], LeastNorm.factorised

    def counted(*args):
        traces.append(None)
        return factorised(*args)

    monkeypatch.setattr(LeastNorm, "factorised", counted)
    # No other test has this shape, so nothing is in JAX's caches.
    A, y, lam = first_calls.problem(13, 37)
    jax.make_jaxpr(jax.grad(lambda lam: jnp.sum(first_calls.with_jaxfb(A, y, lam))))(lam)
    assert len(traces) == 1


@pytest.mark.slow
def test_kernels_that_xla_compiles():
    """Compiling takes about the same time for each fusion."""
    program = lowered(first_calls.WORKS["Lasso, 300×3000"]()).compile().as_text()
    assert program.count(" fusion(") <= 900
