"""Success means the right x and the right gradient, at a small λ and in any units."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import datasets

import jaxfb as fb
from benchmarks import dictionary_learning
from tests import cvxpy_oracles, oracles
from tests.problems import P1, REGULARIZERS, paper, small

SMALL_LAMBDA = {"float32": 1e-6, "float64": 1e-11}
every_dtype = pytest.mark.parametrize("dtype", SMALL_LAMBDA)


def distance(x, target):
    return np.linalg.norm(np.asarray(x) - target) / np.linalg.norm(target)


def compressed_sensing(kind, field, seed):
    """64 measurements of 128 entries, with a signal that its norm recovers from them."""
    rng = np.random.default_rng(seed)

    def gaussian(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if field == "complex" else 0)

    A, width = gaussian(64, 128), oracles.BLOCK if kind == "group" else 1
    x = gaussian(128) * (rng.permutation(128 // width) < (3 if kind == "group" else 6)).repeat(
        width
    )
    if kind == "nuclear":
        x = gaussian(8, 1) * gaussian(1, 16)
    return A, np.cumsum(x) if kind == "tv" else x


def recover(kind, A, x, fraction, dtype, *solver):
    y = A @ x.ravel()
    lam = fraction * oracles.lambda_max(kind, A.conj(), y, x.shape)
    dtype = np.result_type(dtype, np.complex64) if np.iscomplexobj(A) else dtype
    loss = fb.LeastSquares(A.astype(dtype), y.astype(dtype), shape=x.shape)
    return fb.solve(loss, REGULARIZERS[kind](lam), *solver, throw=False)


@every_dtype
@pytest.mark.parametrize(
    ("kind", "field"),
    [
        ("l1", "real"),
        *(
            pytest.param(kind, field, marks=pytest.mark.slow)
            for kind in ("l1", "group", "tv", "nuclear")
            for field in ("real", "complex")
            if (kind, field) not in [("l1", "real"), ("tv", "complex")]
        ),
    ],
)
def test_small_lambda_is_solved_and_a_smaller_one_is_never_wrong(kind, field, dtype):
    for seed in range(3):
        A, x = compressed_sensing(kind, field, seed)
        for factor in (10, 3, 1, 0.1, 1e-3):
            solution = recover(kind, A, x, factor * SMALL_LAMBDA[dtype], dtype)
            assert solution.success or factor < 1
            assert distance(solution.x, x) <= 1e-3 or not solution.success


@pytest.mark.slow
def test_small_lambda_with_a_masked_fft():
    rng = np.random.default_rng(0)
    _, x = compressed_sensing("l1", "complex", 0)
    rows = np.sort(rng.permutation(128)[:64])
    y = np.fft.fft(x, norm="ortho")[rows].astype(np.complex64)
    loss = fb.LeastSquares(lambda x: jnp.fft.fft(x, norm="ortho")[rows], y, shape=128)
    for fraction in (1e-5, 1e-6):
        solution = fb.solve(loss, fb.L1(fraction * fb.lambda_max(loss, fb.L1(1.0))))
        assert distance(solution.x, x) <= 1e-3


def test_a_first_order_solver_does_not_mistake_a_close_fit_for_the_solution():
    A, x = compressed_sensing("l1", "real", 0)
    solution = recover("l1", A, x, 1e-5, "float32", fb.FISTA(restart=True))
    assert distance(solution.x, x) <= 1e-3 or not solution.success


def test_a_given_tol_bounds_the_gap_over_f_at_zero_and_saves_steps():
    problem = paper("l1")._replace(lam=1e-3)
    default, loose = (problem.solve(fb.FISTA(restart=True), tol=tol) for tol in (None, 1e-8))
    best = problem.solve()
    assert problem.gap(best.x) <= 1e-14
    assert default.objective <= (1 + 1e-8) * best.objective
    assert 1e-9 < problem.gap(loose.x) <= 1e-8
    assert loose.num_steps < default.num_steps


@every_dtype
@pytest.mark.parametrize("kind", oracles.KINDS)
@pytest.mark.slow
def test_hybrid_identifies_the_manifold(kind, dtype):
    assert small(kind).solve(dtype=dtype).identified
    assert not small(kind).solve(dtype=dtype, max_steps=1, throw=False).identified


@pytest.mark.slow
def test_a_path_says_which_points_are_identified():
    assert fb.path(fb.LeastSquares(*P1), fb.L1(1.0), [1.0, 5.0, 3.0]).identified.all()


@pytest.mark.parametrize(("dtype", "unit"), [("float32", 1e5), ("float64", 1e10)])
def test_the_units_of_a_column_do_not_matter(dtype, unit):
    """Scaling a column and its weight alike only changes the units of its coefficient."""
    problem = small("l1")
    for column in range(4):
        for factor in (unit, 1 / unit, unit**2):
            scales = np.where(np.arange(12) == column, factor, 1)
            found = problem._replace(A=problem.A * scales).solve(dtype=dtype)
            x = cp.Variable(12)
            misfit = cp.sum_squares(problem.A @ x - problem.y) / 2
            weights = problem.lam * np.minimum(1 / scales, 1e3)
            expected = cvxpy_oracles.minimise(misfit + weights @ cp.abs(x), x)
            assert_allclose(np.asarray(found.x) * scales, expected, atol=1e-5)
            assert found.identified


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_the_units_of_a_column_do_not_spoil_the_gradient(form):
    problem = small("l1")
    A = (problem.A * np.where(np.arange(12) == 2, 1e4, 1)).astype(np.float32)
    loss = fb.LeastSquares(form(A), problem.y.astype(np.float32))
    x, slope = jax.jvp(lambda lam: fb.solve(loss, fb.L1(lam)).x, (problem.lam,), (1.0,))
    columns, signs = A.astype(float)[:, np.asarray(x) != 0], np.sign(np.asarray(x)[x != 0])
    assert x[2] != 0
    assert_allclose(slope[x != 0], -np.linalg.solve(columns.T @ columns, signs), rtol=1e-3)


@pytest.mark.slow
def test_a_smooth_loss_with_a_large_column_is_identified():
    problem = small("l1")
    A = (problem.A * np.where(np.arange(12) == 2, 1e4, 1)).astype(np.float32)
    y, x0 = problem.y.astype(np.float32), np.zeros(12, np.float32)
    loss = fb.Smooth(lambda x, data: jnp.sum((data[0] @ x - data[1]) ** 2) / 2, (A, y))
    solution = fb.solve(loss, fb.L1(problem.lam), x0=x0)
    x, weights = cp.Variable(12), np.where(np.arange(12) == 2, 1e-4, 1)
    misfit = cp.sum_squares(problem.A @ x - problem.y) / 2
    expected = cvxpy_oracles.minimise(misfit + problem.lam * weights @ cp.abs(x), x)
    assert solution.identified
    assert_allclose(np.asarray(solution.x) / weights, expected, atol=1e-5)


@pytest.mark.slow
def test_logistic_regression_on_raw_data_in_float32():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    solution = fb.solve(fb.Logistic(X.astype(np.float32), y), fb.L1(0.1))
    scales, x = np.linalg.norm(X, axis=0), cp.Variable(X.shape[1])
    misfit = cp.sum(cp.logistic(cp.multiply(1 - 2 * y, X / scales @ x)))
    objective = misfit + 0.1 / scales @ cp.abs(x)
    expected = cvxpy_oracles.minimise(objective, x) / scales
    assert solution.objective == pytest.approx(objective.value, rel=1e-5)
    assert distance(solution.x, expected) <= 1e-3


@pytest.mark.parametrize("lam", [0.01, 1 / 255])
@pytest.mark.slow
def test_the_gradient_of_a_sparse_coding_layer_in_float32(lam):
    # Adam mixes dtypes.
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        for step in dictionary_learning.train(lam, steps=1):
            assert step.failed == step.unidentified == 0
            assert step.error <= 1e-3


@pytest.mark.slow
def test_the_float32_gradient_on_an_ill_conditioned_support():
    """The residual is ordinary, but the gradient depends on its part along a weak direction."""
    rng, lam = np.random.default_rng(0), 0.01
    with jax.enable_x64(False):
        for _ in range(20):
            left, right = (np.linalg.qr(rng.normal(size=(12, 12)))[0] for _ in range(2))
            A = (left * np.r_[np.ones(11), 1 / 300]) @ right
            # Each column is scaled until its correlation with the residual is ±λ.
            residual = lam * left @ rng.uniform(0.5, 1, 12)
            A, signs = A * lam / np.abs(residual @ A), -np.sign(residual @ A)
            x = signs * rng.uniform(0.5, 1, 12) / np.linalg.norm(A, axis=0)
            A, y = A.astype(np.float32), (A @ x - residual).astype(np.float32)
            (_, code), found = dictionary_learning.value_and_gradient(A, y[None], np.full(1, lam))
            exact, violation = dictionary_learning.on_support(A.astype(float), y, lam, x)
            assert violation < 1e-10 and code.identified
            assert distance(found, exact) <= 1e-3


@pytest.mark.slow
def test_the_float32_gradient_with_a_curved_regularizer_at_a_small_lambda():
    """With more nonzeros than samples, only R holds x in place along the kernel of A."""
    rng = np.random.default_rng(0)
    A, y, cotangent = (rng.normal(size=size).astype(np.float32) for size in [(8, 12), 8, 12])

    @jax.jit
    def with_gradient(A, y, lam):
        regularizer = fb.ElasticNet(lam / 8, lam)
        x, pull_back = jax.vjp(lambda A: fb.solve(fb.LeastSquares(A, y), regularizer).x, A)
        return x, *pull_back(cotangent)

    for lam in np.float32([1e-3, 1e-4, 1e-5]):
        with jax.enable_x64(False):
            x, found = jax.device_get(with_gradient(A, y, lam))
        columns, signs = A.astype(float)[:, x != 0], np.sign(x[x != 0])
        hessian = columns.T @ columns + float(lam) * np.eye(len(signs))
        exact_x = np.linalg.solve(hessian, y @ columns - float(lam) / 8 * signs)
        w = np.linalg.solve(hessian, cotangent[x != 0])
        exact = np.outer(y - columns @ exact_x, w) - np.outer(columns @ w, exact_x)
        assert len(signs) > len(y) and distance(x[x != 0], exact_x) <= 1e-3
        assert distance(found[:, x != 0], exact) <= 1e-3
