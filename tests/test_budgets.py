"""What a solve may cost in waits for the host, kernel launches and compiled code: all counts."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfb as fb
from benchmarks import batches, first_calls
from benchmarks.accelerators.cost import estimate
from jaxfb import _jax
from jaxfb.solvers import preconditioners
from tests import oracles, user_functions

# The most waits, and the most launches.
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

    result, cost = estimate(program, np.zeros(2, np.float32))
    assert (result, cost.waits, cost.launches) == (3**2 + 6**2, 4 + 1, 5 + 1 + 1)
    assert cost.seconds == pytest.approx(5 * 15e-6 + 7 * 3e-6)


def test_each_member_of_a_batch_leaves_a_loop_in_its_own_time():
    doubled = jax.vmap(lambda x: jax.lax.while_loop(lambda x: x[0] < 8, lambda x: 2 * x, x))
    result, cost = estimate(doubled, np.float32([[1, 3], [5, 1]]))
    assert result.tolist() == [[8, 24], [10, 2]] and cost.waits == 4


@pytest.mark.parametrize(
    ("function", "shape", "seconds"),
    [
        (lambda A: jnp.matmul(A, A, precision="highest"), (2000, 2000), 2 * 2000**3 / 50e12),
        (lambda A: A @ A, (2000, 2000), 2 * 2000**3 / 300e12),
        (lambda A: A.sum(), (4000, 4000), 4 * 4000**2 / 3e12),
        (lambda A: A[np.array([5, 1])], (4000, 4000), 2 * 4 * 2 * 4000 / 3e12),
        (lambda A: jax.lax.linalg.cholesky(A), (8, 300, 300), 8 * 300**3 / 3 / 3e12),
    ],
)
def test_an_operation_costs_its_arithmetic_or_its_bytes(function, shape, seconds):
    _, cost = estimate(function, np.ones(shape, np.float32))
    assert cost.seconds == pytest.approx(seconds, rel=1e-4)


def test_the_estimate_multiplies_in_tf32_unless_asked_not_to():
    def products(x):
        return x @ x, jnp.matmul(x, x, precision="highest")

    assert estimate(products, np.float32([1 + 2**-12, 0]))[0] == (1, np.float32((1 + 2**-12) ** 2))


@pytest.mark.parametrize("kind", ACCELERATOR)
@pytest.mark.slow
def test_a_batch_on_an_accelerator(kind):
    batch = batches.like_the_paper(kind, 192).astype(np.float32)
    solve = jax.vmap(lambda *own: fb.solve(*batch.problem(*own), throw=False), batch.axes)
    solutions, cost = estimate(solve, *batch.data)
    assert np.all(solutions.success) and batch.worst_gap(np.asarray(solutions.x)) <= 1e-4
    assert cost.waits <= ACCELERATOR[kind][0] and cost.launches <= ACCELERATOR[kind][1]


@pytest.mark.slow
def test_a_wide_lasso_on_an_accelerator():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(400, 6000)), rng.normal(size=6000) * (rng.random(6000) < 0.005)
    y = A @ x + 0.5 * rng.normal(size=400)
    data = [np.float32(v) for v in (A, y, 0.03 * np.abs(y @ A).max())]
    x, cost = estimate(first_calls.with_jaxfb, *data)
    assert oracles.relative_gap("l1", *data, x) <= 1e-4
    assert cost.waits <= 100 and cost.launches <= 1000


@pytest.mark.parametrize("form", ["nested", "prox"])
@pytest.mark.slow
def test_no_array_of_a_batch_holds_a_matrix_for_every_member(form):
    """Of 65,536 members, 1,024 are in work at once, with four Newton systems each."""

    def code(A, y):
        regularizer = fb.Prox(user_functions.soft) if form == "prox" else fb.L1(1.0)
        return fb.solve(fb.LeastSquares(A, y), regularizer, throw=False).x

    codes = jax.vmap(code, (None, 0))
    codes, members = (
        (codes, [65_536]) if form == "prox" else (jax.vmap(codes, (None, 0)), [256] * 2)
    )
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in [(64, 256), (*members, 64)]]
    traced = jax.jit(jax.grad(lambda *data: jnp.sum(codes(*data) ** 2))).trace(*shapes)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    sides = set(re.findall(r"tensor<((?:\d+x)+)f32", program))
    assert max(math.prod(map(int, s[:-1].split("x"))) for s in sides) <= 4 * 1024 * 256**2


def lowered(call):
    return call.func.lower(*call.args)


@pytest.mark.parametrize(
    ("work", "operations"),
    [
        ("Lasso, 300×3000", 2600),
        ("gradient of 256 Lassos, 64×256", 4200),
        ("group, 52×120", 3300),
        ("linf, 52×120", 3100),
        ("tv, 52×120", 3100),
        ("nuclear, 52×120", 3500),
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
    traces, solve = [], preconditioners.preconditioner

    def counted(*args):
        traces.extend(args[5:])
        return solve(*args)

    monkeypatch.setattr(preconditioners, "preconditioner", counted)
    # No other test has this shape, so nothing is in JAX's caches.
    A, y, lam = first_calls.problem(13, 37)
    jax.make_jaxpr(jax.grad(lambda lam: jnp.sum(first_calls.with_jaxfb(A, y, lam))))(lam)
    assert len(traces) == 1


@pytest.mark.slow
def test_kernels_that_xla_compiles():
    """Compiling takes about the same time for each fusion."""
    program = lowered(first_calls.WORKS["Lasso, 300×3000"]()).compile().as_text()
    assert program.count(" fusion(") <= 440
