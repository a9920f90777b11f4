"""Complex data, matrix completion, several tasks, sample weights and outliers, against cvxpy."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxfb as fb
from tests import cvxpy_oracles, oracles

# cvxpy finds x only to about the square root of its accuracy in the objective.
CVXPY = {"atol": 1e-4}
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def complex_normal(seed, *shape):
    real, imag = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imag


def assert_minimises(solution, objective, x):
    assert_allclose(solution.x, cvxpy_oracles.minimise(objective, x), **CVXPY)
    best = objective.value
    x.value = np.asarray(solution.x)
    assert objective.value <= best * (1 + 1e-9)
    assert_allclose(solution.objective, objective.value, rtol=1e-10)


@pytest.mark.parametrize(
    ("kind", "regularizer", "shape"),
    [
        ("l1", fb.L1(5.0), (12,)),
        ("group", fb.GroupL1(7.0, oracles.BLOCK), (12,)),
        ("nuclear", fb.Nuclear(5.0), (4, 3)),
    ],
)
@pytest.mark.slow
def test_complex_data(kind, regularizer, shape):
    A, y, x = complex_normal(0, 10, 12), complex_normal(1, 10), cp.Variable(shape, complex=True)
    solution = fb.solve(fb.LeastSquares(A, y, shape=shape), regularizer)
    fit = 0.5 * cp.sum_squares(A @ cp.vec(x, order="C") - y)
    assert_minimises(solution, fit + float(regularizer.lam) * cvxpy_oracles.norm(kind, x), x)
    assert 0 < solution.manifold.dimension < 24


@pytest.mark.slow
def test_complex_gradients_follow_jax():
    A, y = complex_normal(0, 10, 12), complex_normal(1, 10)

    def least(y):
        solution = fb.solve(fb.LeastSquares(A, y), fb.L1(5.0))
        return solution.objective, solution.x

    gradient, x = jax.jit(jax.grad(least, has_aux=True))(y)
    # The minimum's direction of steepest ascent in y is y − Ax, and `jax.grad` is its conjugate.
    assert_allclose(gradient, np.conj(y - A @ np.asarray(x)), atol=1e-8)
    assert_allclose(fb.LeastSquares(A, y).gradient(x), A.conj().T @ (A @ np.asarray(x) - y))


@pytest.mark.slow
def test_matrix_completion_and_its_derivative():
    rng = np.random.default_rng(0)
    seen, truth = rng.random((6, 5)) < 0.7, rng.normal(size=(6, 2)) @ rng.normal(size=(2, 5))
    mask, x = fb.Mask(seen), cp.Variable((6, 5))

    def least(y):
        solution = fb.solve(fb.LeastSquares(mask, y), fb.Nuclear(0.5))
        return solution.objective, solution

    gradient, solution = jax.jit(jax.grad(least, has_aux=True))(np.where(seen, truth, np.nan))
    objective = 0.5 * cp.sum_squares(cp.multiply(seen, x - truth)) + 0.5 * cp.normNuc(x)
    assert_minimises(solution, objective, x)
    assert_allclose(gradient, seen * (truth - np.asarray(solution.x)), atol=1e-8)


def test_unobserved_entries_leave_the_gradient_alone():
    loss = fb.LeastSquares(fb.Mask([True, False]), [3.0, 1e6])
    assert loss.gradient([1.0, 1.0]).tolist() == [-2, 0]


@pytest.mark.slow
def test_several_tasks_with_sample_weights_on_a_sparse_matrix():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(15, 8)) * (rng.random((15, 8)) < 0.5)
    y, weights, x = rng.normal(size=(15, 3)), rng.integers(3, size=15), cp.Variable((8, 3))
    solution = fb.solve(fb.LeastSquares(sp.csr_array(A), y, weights=weights), fb.GroupL1(4.0, 3))
    fit = 0.5 * weights @ cp.sum(cp.square(A @ x - y), axis=1)
    assert_minimises(solution, fit + 4 * cp.sum(cp.norm(x, axis=1)), x)
    assert 0 < np.count_nonzero(solution.x) < 24


@pytest.mark.slow
def test_huber_with_sample_weights():
    rng = np.random.default_rng(2)
    A, weights, x = rng.normal(size=(30, 8)), rng.random(30), cp.Variable(8)
    y = 2 * A[:, 0] + rng.standard_cauchy(30)
    solution = fb.solve(fb.Huber(A, y, 0.7, weights=weights), fb.L1(1.0))
    assert_minimises(solution, 0.5 * weights @ cp.huber(A @ x - y, 0.7) + cp.norm1(x), x)
