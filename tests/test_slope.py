"""Solves with the sorted ℓ1 norm, and the isotonic regression behind its prox."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

import jaxfb as fb
from jaxfb.prox import isotonic
from tests import cvxpy_oracles, oracles
from tests.problems import small

PROBLEM = small("l1")
FALLING = np.linspace(9, 1, 12)
# Each with the dimension of the manifold, from the magnitudes of the solution.
WEIGHTS = {
    "falling": (FALLING, lambda sizes: len(set(sizes) - {0})),
    "as l1": (np.full(12, 4.0), np.count_nonzero),
    "as linf": (12 * np.eye(12)[0], lambda sizes: 1 + np.sum(sizes < sizes.max())),
}


def cvxpy_solution(lam, A=PROBLEM.A, y=PROBLEM.y):
    x = cp.Variable(12)
    objective = 0.5 * cp.sum_squares(A @ x - y) + cvxpy_oracles.sorted_l1(lam, x)
    cp.Problem(cp.Minimize(objective)).solve(cp.SCS, eps=1e-11)
    return x.value


@pytest.mark.parametrize("name", WEIGHTS)
@pytest.mark.slow
def test_solution_matches_cvxpy_with_exact_structure(name):
    lam, dimension = WEIGHTS[name]
    solution, expected = fb.solve(PROBLEM.loss(), fb.Slope(lam)), cvxpy_solution(lam)
    assert_allclose(solution.x, expected, atol=1e-8)
    assert solution.identified
    count = dimension(np.abs(expected).round(7))
    assert int(solution.manifold.dimension) == dimension(np.abs(np.asarray(solution.x))) == count
    assert 1 < count < 12


@pytest.mark.slow
def test_lambda_max_and_duality_gap():
    loss, x = PROBLEM.loss(), np.sin(np.arange(12.0)) / 10
    top = float(fb.lambda_max(loss, fb.Slope(FALLING)))
    assert np.abs(cvxpy_solution(top * FALLING)).max() < 1e-7
    assert not fb.solve(loss, fb.Slope(top * FALLING)).x.any()
    assert fb.solve(loss, fb.Slope(0.999 * top * FALLING)).x.any()
    expected = oracles.sorted_l1_gap(PROBLEM.A, PROBLEM.y, FALLING, x) * PROBLEM.y @ PROBLEM.y / 2
    assert_allclose(fb.duality_gap(loss, fb.Slope(FALLING), x), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [("float32", 1e-3), ("float64", 1e-5)],
)
def test_batched_gradients_match_finite_differences(dtype, tolerance):
    rng, step = np.random.default_rng(1), 1e-4
    cotangent = rng.normal(size=12).astype(dtype)

    def objective(lam, A, y):
        return fb.solve(fb.LeastSquares(A, y), fb.Slope(lam), throw=False).x @ cotangent

    lams, data = np.stack([FALLING, FALLING / 3, FALLING[::-1]]), (PROBLEM.A, PROBLEM.y)
    gradient = jax.jit(jax.vmap(jax.grad(objective, (0, 1, 2)), (0, None, None)))
    gradients = jax.device_get(gradient(*(v.astype(dtype) for v in (lams, *data))))
    for member, argument in np.ndindex(2, 3):
        inputs = [lams[member], *data]
        direction = rng.normal(size=inputs[argument].shape)
        ahead, behind = (
            cvxpy_solution(
                *(v + t * direction if i == argument else v for i, v in enumerate(inputs))
            )
            for t in (step, -step)
        )
        found = np.vdot(gradients[argument][member], direction)
        assert_allclose(found, (ahead - behind) @ cotangent / (2 * step), rtol=tolerance)
    assert np.isnan(gradients[2][2]).all(), "weights that rise are invalid"


def test_ranks_run_across_the_leaves_of_a_pytree():
    z = {"a": np.array([[4.0, 0.5]]), "b": np.array(-5.0)}
    prox = jax.jit(lambda lam: fb.Slope(lam).prox(z))
    x = prox(np.array([3.0, 1, 1]))
    assert x["a"].tolist() == [[2.5, 0]] and x["b"] == -2.5
    assert np.isnan(prox(np.array([1.0, 3, 1]))["b"])


@pytest.mark.parametrize("form", [isotonic._pool_in_turn, isotonic._pool_in_rounds])
def test_long_float32_pools_are_accurate_and_read_back(form):
    pool, noise = jax.jit(form), np.random.default_rng(0).normal(size=2000)
    # Around 1000, a plain running mean stops taking in the entries of a long pool.
    for values in (noise - np.linspace(0, 9, 2000), 1000 + np.linspace(0, 0.1, 2000)):
        values = values.astype("float32")
        found, expected = pool(values), isotonic_regression(values.astype(float), increasing=False)
        assert_allclose(found, expected.x, atol=2e-7 * np.abs(values).max(), rtol=0)
        assert len(np.unique(found)) == len(np.unique(expected.x))
        assert_array_equal(pool(found), found)
