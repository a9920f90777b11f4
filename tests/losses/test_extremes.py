"""Data that overflow a careless loss, or that leave it with no minimiser."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from scipy.special import expit

import jaxfb as fb

pytestmark = pytest.mark.slow

# Two groups of samples, so that every fit has a closed form.
GROUPS = np.repeat(np.eye(2), 3, axis=0)


@functools.partial(jax.jit, static_argnames="intercept")
def poisson(y, lam, intercept):
    loss = fb.Poisson(GROUPS.astype(y.dtype), y, intercept=intercept)
    solution = fb.solve(loss, fb.L1(lam), throw=False)
    return solution.status, solution.x, loss.intercept(solution.x)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6, 1e12])
def test_counts_of_any_size_in_float32(size, intercept):
    y = np.float32([1, 2, 3, 10, 20, 30]) * np.float32(size)
    status, x, b = poisson(y, np.float32(0.3 * size), intercept)
    means = np.array([2, 20]) * size
    pull = np.array([-1, 1]) if intercept else np.sign(np.log(means))
    assert status.name == "SUCCESS"
    assert_allclose(np.exp(np.float64(x + b)), means - 0.1 * size * pull, rtol=1e-4)


def test_no_counts_at_all_leave_no_intercept():
    status, _, b = poisson(np.zeros(6, "float32"), np.float32(1), True)
    assert status.name == "INVALID_LOSS" and np.isnan(b)


def test_no_counts_at_all_without_an_intercept():
    status, x, _ = poisson(np.zeros(6, "float32"), np.float32(0.03), False)
    assert status.name == "SUCCESS"
    assert_allclose(np.exp(x), [0.01, 0.01], rtol=1e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_separable_classes_and_an_empty_one(dtype):
    loss = fb.Multinomial(GROUPS.astype(dtype), [0, 0, 0, 1, 1, 1], 3)
    for lam in (0.3, 1e-4):
        probabilities = jax.nn.softmax(fb.solve(loss, fb.L1(lam)).x)
        wrong = lam / 6
        expected = [[1 - 2 * wrong, wrong, wrong], [wrong, 1 - 2 * wrong, wrong]]
        assert_allclose(probabilities, expected, rtol=1e-3)
    # With no penalty the infimum is 0, and no x attains it.
    solution = fb.solve(loss, fb.L1(0.0), throw=False)
    assert np.isfinite(solution.x).all()
    assert not solution.success or solution.objective <= np.finfo(dtype).eps ** 0.5


@pytest.mark.parametrize("convert", [np.asarray, sp.csc_array])
def test_an_intercept_takes_up_large_means_in_float32(convert):
    rng = np.random.default_rng(0)
    A = np.float32(rng.normal(size=(50, 3)) + np.array([0, 30, 1000]))
    y = np.float32(A @ [1, -2, 3] + 1e4 + rng.normal(size=50))
    loss = fb.LeastSquares(convert(A), y, intercept=True)
    expected = np.linalg.lstsq(np.c_[A, np.ones(50)], np.float64(y))[0]
    x = fb.solve(loss, fb.L1(1e-3)).x
    assert_allclose([*x, loss.intercept(x)], expected, rtol=1e-3)


def test_a_mask_hides_counts_that_are_not_numbers():
    y = np.array([3, np.nan, 3, 12, -1, 12])
    loss = fb.Poisson(fb.Mask(y > 0), y, intercept=True)
    x = fb.solve(loss, fb.TotalVariation(2.0)).x
    assert_allclose(np.exp(x + loss.intercept(x))[y > 0], [4, 4, 11, 11])


@pytest.mark.parametrize("regularizer", [fb.Box(0.0, np.inf), fb.L1(0.0, positive=True)])
def test_non_negative_least_squares_is_certified(regularizer):
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(30, 10)), rng.normal(size=30)
    (x, distance), loss = nnls(A, y), fb.LeastSquares(A, y)
    assert fb.duality_gap(loss, regularizer, x) <= 1e-12
    excess = loss(1.1 * x) - distance**2 / 2
    assert excess * (1 - 1e-9) <= fb.duality_gap(loss, regularizer, 1.1 * x) <= 2 * excess


@pytest.mark.parametrize(
    ("solver", "dtype", "tol"),
    [
        pytest.param(fb.FISTA(restart=True, step=fb.Backtracking()), "float64", 1e-8, id="fista"),
        pytest.param(fb.Hybrid(), "float32", None, id="hybrid"),
    ],
)
def test_a_poor_start_does_not_loosen_the_verdict(solver, dtype, tol):
    loss = fb.Poisson(GROUPS.astype(dtype), np.array([1, 2, 3, 10, 20, 30], dtype))
    x = fb.solve(loss, fb.Box(0.0, np.inf), solver, x0=[30, 25], tol=tol).x
    assert_allclose(np.exp(x), [2, 20], rtol=1e-5)


def test_large_counts_from_outside_a_constraint():
    solution = fb.solve(fb.Poisson(GROUPS, [300] * 3 + [0] * 3), fb.Box(0.01, np.inf))
    assert_allclose(solution.x, [np.log(300), 0.01])
    assert solution.num_steps < 30


def test_a_dense_start_on_wide_data():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(100, 2000))
    y = np.sign(A[:, :5].sum(axis=1))
    lam = 0.01 * np.abs(y @ A).max()
    x0 = np.linalg.lstsq(A, 3 * y)[0]
    x = fb.solve(fb.Logistic(A, y), fb.L1(lam), x0=x0, max_steps=1000).x
    slopes = y * expit(-y * (A @ x)) @ A / lam
    assert_allclose(slopes[x != 0], np.sign(x[x != 0]))
    assert np.abs(slopes).max() <= 1 + 1e-9
