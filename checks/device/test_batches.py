"""Many solves in one program, and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, lasso_path
from sklearn.metrics import log_loss

import jaxfb as fb
from benchmarks import batches
from tests import oracles
from tests.problems import small

GAP = {np.float32: 1e-4, np.float64: 1e-8}
ACCURACY = {np.float32: 1e-3, np.float64: 1e-6}


def assert_near(found, expected, dtype):
    assert np.linalg.norm(found - expected) < ACCURACY[dtype] * np.linalg.norm(expected)


@pytest.mark.parametrize("kind", ["l1", "tv"])
def test_a_sweep_with_a_failed_member(kind, dtype, reached):
    batch = batches.like_the_paper(kind, 100).astype(dtype)
    lams = np.append(batch.lams[:-1], dtype(-1))
    found = fb.sweep(lambda own, A: batch.problem(A, *own), (batch.ys, lams), batch.A)
    assert found.status.name.tolist() == ["SUCCESS"] * 99 + ["INVALID_REGULARIZER"]
    sound = batch._replace(ys=batch.ys[:-1], lams=lams[:-1])
    assert sound.worst_gap(np.asarray(found.x)[:-1]) <= GAP[dtype]
    assert "batch" in reached


def test_the_gradient_of_more_members_than_are_in_work_at_once(dtype, monkeypatch):
    monkeypatch.setattr(fb.solvers.tuning, "ACCELERATOR_ENTRIES", 64 * 40**2)
    batch = batches.lassos(150, 20, 40, 4, (0.5, 0.1)).astype(dtype)

    def score(*data):
        xs = jax.vmap(lambda *own: fb.solve(*batch.problem(*own)).x, batch.axes)(*data)
        return jnp.sum(xs**2) / 2, xs

    found, xs = jax.jit(jax.grad(score, (0, 1, 2), has_aux=True))(*batch.data)
    assert batch.worst_gap(np.asarray(xs)) <= GAP[dtype]
    # On the support, AᵀA x = Aᵀy − λ sign x.
    A, xs = batch.A.astype(float), np.asarray(xs, float)
    vs = np.zeros_like(xs)
    for x, v, on in zip(xs, vs, xs != 0, strict=True):
        v[on] = np.linalg.solve(A[:, on].T @ A[:, on], x[on])
    in_matrix = (batch.ys - xs @ A.T).T @ vs - A @ vs.T @ xs
    for pair in zip(found, (in_matrix, vs @ A.T, -np.sum(np.sign(xs) * vs, 1)), strict=True):
        assert_near(*pair, dtype)


@pytest.mark.parametrize("kind", ["group", "nuclear"])
def test_a_derivative_on_a_curved_manifold(kind, dtype):
    problem = small(kind)

    def solution(lam):
        return problem._replace(lam=lam).solve(dtype=dtype).x

    _, found = jax.jvp(solution, (dtype(problem.lam),), (dtype(1),))
    low, high = (
        oracles.iterated_solution(kind, problem.A, problem.y, problem.lam + h, problem.shape)
        for h in (-1e-5, 1e-5)
    )
    assert_near(found, (high - low) / 2e-5, dtype)


def test_a_path(dtype):
    A, (y,), _ = batches.lassos(1, 40, 600, 5, (1, 1)).astype(dtype).data
    lams = np.abs(y @ A).max() * np.geomspace(0.9, 0.02, 12)
    exact = A.astype(float), y.astype(float)
    _, expected, _ = lasso_path(*exact, alphas=lams / len(y), tol=1e-14, max_iter=10**5)
    assert_near(fb.path(fb.LeastSquares(A, y), fb.L1(1.0), lams).x, expected.T, dtype)


def test_folds_of_classes(dtype):
    rng, folds = np.random.default_rng(0), np.arange(90) % 2
    X = rng.normal(size=(90, 6)).astype(dtype)
    y = np.argmax(X[:, :3] + rng.normal(size=(90, 3)), axis=1)
    loss = fb.Multinomial(X, y, 3, intercept=True)
    found = fb.cross_validate(loss, fb.L1(1.0), [4.0], folds=folds)

    def score(is_held):
        options = {"solver": "saga", "tol": 1e-12, "max_iter": 10**5, "random_state": 0}
        model = LogisticRegression(**oracles.logistic_penalty(2.0, 1.0), **options)
        model.fit(X[~is_held].astype(float), y[~is_held])
        return log_loss(y[is_held], model.predict_proba(X[is_held].astype(float)))

    assert_near(found.scores[0], np.array([score(folds == k) for k in (0, 1)]), dtype)
