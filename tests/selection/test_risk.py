"""Degrees of freedom against finite differences, and leave-one-out against real refits."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet, Ridge

import jaxfb as fb
from tests.losses.models import instance

pytestmark = pytest.mark.slow

REGULARIZERS = {
    "l1": fb.L1(4.0),
    "group": fb.GroupL1(8.0, 4),
    "linf": fb.LInf(20.0),
    "tv": fb.TotalVariation(4.0),
    "nuclear": fb.Nuclear(8.0),
    "net": fb.ElasticNet(4.0, 10.0),
    "fused": fb.FusedLasso(2.0, 2.0),
    "slope": fb.Slope(np.linspace(12, 1, 8)),
    "simplex": fb.Simplex(1.0),
    "box": fb.Box(-0.1, 0.1),
}


def fitted(data, regularizer, shape=None):
    """The loss, its solution, and u."""
    loss = data.loss(shape=shape)
    solution = fb.solve(loss, regularizer)
    x = np.asarray(solution.x).reshape(data.shape)
    return loss, solution, data.A @ x + data.offset + np.asarray(loss.intercept(solution.x))


@pytest.mark.parametrize(
    ("name", "penalty"),
    [("squares", penalty) for penalty in REGULARIZERS] + [("poisson", "l1"), ("poisson", "tv")],
)
def test_degrees_of_freedom_are_the_divergence_of_the_fitted_means(name, penalty):
    data, regularizer, step = instance(name), REGULARIZERS[penalty], 1e-6
    shape, mean = (
        (2, 4) if penalty == "nuclear" else None,
        np.exp if name == "poisson" else np.array,
    )
    loss, solution, u = fitted(data, regularizer, shape)
    moved = [
        fitted(data._replace(y=data.y + step * axis), regularizer, shape)[2] @ axis
        for axis in np.eye(len(u))
    ]
    found = fb.degrees_of_freedom(loss, regularizer, solution)
    assert_allclose(found, np.sum(mean(moved) - mean(u)) / step, rtol=1e-5)
    is_curved = penalty in ("group", "nuclear", "net")
    assert (found < int(solution.manifold.dimension) + 0.99) == is_curved


@pytest.mark.parametrize(
    ("name", "penalty"),
    [
        ("poisson", "group"),
        ("logistic", "net"),
        ("tweedie", "tv"),
        ("multinomial", "nuclear"),
        ("squares", "linf"),
    ],
)
def test_leave_one_out_is_close_to_refits(name, penalty):
    data, regularizer = instance(name, rows=200), REGULARIZERS[penalty]
    loss, solution, u = fitted(data, regularizer)
    refits = np.array(
        [
            fitted(data._replace(weights=data.weights * (1 - axis)), regularizer)[2][i]
            for i, axis in enumerate(np.eye(200)[:40])
        ]
    )
    error = fb.leave_one_out(loss, regularizer, solution)[:40] - refits
    if name == "multinomial":
        error, u, refits = (v - v.mean(axis=1, keepdims=True) for v in (error, u, refits))
    assert np.median(np.abs(error)) < 0.03 * np.median(np.abs(u[:40] - refits))


def test_leave_one_out_along_a_path_is_exact_while_the_signs_stay():
    data, lams = instance("squares"), np.array([8.0, 2.0])
    A, y, regularizer = data.A, data.y, fb.ElasticNet(0.5, 0.5)
    loss = fb.LeastSquares(A, y, intercept=True)
    path = fb.path(loss, regularizer, lams)
    found, compared = fb.leave_one_out(loss, regularizer, path), 0
    for k, i in np.ndindex(found.shape):
        model = ElasticNet(lams[k] / 39, tol=1e-14, max_iter=10**5)
        model.fit(np.delete(A, i, 0), np.delete(y, i))
        if np.array_equal(np.sign(model.coef_), np.sign(path.x[k])):
            assert_allclose(found[k, i], model.predict(A[[i]])[0], atol=1e-9)
            compared += 1
    assert compared > 40
    with pytest.raises(ValueError, match="same loss and regularizer"):
        fb.leave_one_out(loss, fb.ElasticNet(0.6, 0.5), path)


@pytest.mark.parametrize(("columns", "probes"), [(30, 512), (1500, None)])
def test_probes_estimate_ridge_regression(columns, probes):
    rng = np.random.default_rng(0)
    A = sp.random_array((200, columns), density=0.1, rng=rng).tocsr()
    y, regularizer = rng.normal(size=200), fb.ElasticNet(0.0, columns / 20)
    loss = fb.LeastSquares(A, y, intercept=True)
    solution = fb.solve(loss, regularizer)
    hat = Ridge(columns / 20).fit(A.toarray(), np.eye(200)).predict(A.toarray())
    found = fb.degrees_of_freedom(loss, regularizer, solution, probes=probes)
    assert 1e-6 < abs(found / np.trace(hat) - 1) < 0.04
    expected = (hat @ y - y) / (1 - np.diag(hat))
    residuals = fb.leave_one_out(loss, regularizer, solution, probes=probes) - y
    assert_allclose(np.mean(residuals**2), np.mean(expected**2), rtol=0.03)


def test_duplicate_columns_count_once_and_a_failure_is_nan_under_jit_in_float32():
    data = instance("squares", columns=600)
    A = np.c_[data.A, data.A[:, :3]]

    def estimate(lam):
        loss = fb.LeastSquares(A, data.y)
        solution = fb.solve(loss, fb.L1(lam), throw=False)
        return fb.degrees_of_freedom(loss, fb.L1(lam), solution), solution.x

    with jax.enable_x64(False):
        found, x = jax.jit(jax.vmap(estimate))(np.array([5.0, -1.0]))
        with pytest.raises(TypeError, match="no derivative"):
            jax.jit(jax.grad(estimate, has_aux=True))(5.0)
    assert_allclose(found, [np.linalg.matrix_rank(A[:, np.asarray(x[0]) != 0]), np.nan], rtol=1e-4)


@pytest.mark.slow
def test_a_loss_that_is_undefined_at_zero():
    A = np.array([[1.0, 0], [1, 0], [0, 1]])
    loss = fb.Pointwise(A, [0, 4, 3], lambda u, y: u - y * jax.numpy.log(u))
    solution = fb.solve(loss, fb.L1(0.5), x0=np.ones(2))
    assert_allclose(solution.x, [1.6, 2])
    assert_allclose(fb.degrees_of_freedom(loss, fb.L1(0.5), solution), 2)
