"""The classifier and the general estimator, against scikit-learn and cvxpy."""

import functools

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn import datasets
from sklearn.linear_model import LogisticRegression, MultiTaskLasso, PoissonRegressor
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import scale

import jaxfb as fb
from jaxfb.estimators import GeneralizedLinearEstimator, SparseLogisticRegression
from tests import cvxpy_oracles, oracles

WINE = datasets.load_wine()
X, LABELS, ALPHA = scale(WINE.data) + 0.5, WINE.target_names[WINE.target], 0.03


@functools.cache
def one_against_the_rest(l1_ratio=1.0, fit_intercept=True):
    tight = {"solver": "saga", "tol": 1e-12, "max_iter": 10**5, "random_state": 0}
    penalty = oracles.logistic_penalty(ALPHA * len(X), l1_ratio)
    binary = LogisticRegression(**penalty, fit_intercept=fit_intercept, **tight)
    return OneVsRestClassifier(binary).fit(X, LABELS)


@pytest.mark.parametrize(
    ("model", "convert", "parameters"),
    [
        (SparseLogisticRegression(ALPHA), np.asarray, {}),
        (SparseLogisticRegression(ALPHA), sp.csr_array, {}),
        (SparseLogisticRegression(ALPHA), np.asarray, {"fit_intercept": False}),
        (SparseLogisticRegression(ALPHA), np.asarray, {"l1_ratio": 0.5}),
        (GeneralizedLinearEstimator(fb.Logistic, alpha=ALPHA), np.asarray, {}),
    ],
)
@pytest.mark.slow
def test_several_classes_with_string_labels(model, convert, parameters):
    model.set_params(**parameters).fit(convert(X), LABELS)
    expected = one_against_the_rest(**parameters)
    for attribute in ("coef_", "intercept_"):
        stacked = np.concatenate([getattr(part, attribute) for part in expected.estimators_])
        assert_allclose(getattr(model, attribute), stacked, atol=1e-6, strict=True)
    assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-6)
    assert np.array_equal(model.predict(X), expected.predict(X))
    assert model.score(X, LABELS) == expected.score(X, LABELS)


def test_two_classes_and_a_warm_start():
    is_first, expected = WINE.target == 0, one_against_the_rest().estimators_[0]
    model = SparseLogisticRegression(ALPHA, warm_start=True).fit(X, is_first)
    model.set_params(max_iter=1, max_epochs=1).fit(X, is_first)
    assert_allclose(model.decision_function(X), expected.decision_function(X), atol=1e-6)
    assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-6)
    assert model.predict(X).dtype == bool


def test_sparse_coefficients_predict_and_start_a_fit():
    model = SparseLogisticRegression(ALPHA, warm_start=True).fit(X, LABELS).sparsify()
    expected = one_against_the_rest().decision_function(X)
    assert sp.issparse(model.coef_)
    assert_allclose(model.decision_function(sp.csr_array(X)), expected, atol=1e-6, strict=True)
    model.set_params(max_iter=1, max_epochs=1).fit(X, LABELS).sparsify().densify()
    assert_allclose(X @ model.coef_.T + model.intercept_, expected, atol=1e-6, strict=True)


@pytest.mark.slow
def test_a_regularizer_couples_several_targets():
    features, targets = datasets.load_linnerud(return_X_y=True)
    model = GeneralizedLinearEstimator(regularizer=fb.GroupL1(1.0, 3), alpha=30.0)
    expected = MultiTaskLasso(30.0, tol=1e-14, max_iter=10**5).fit(features, targets)
    assert_allclose(model.fit(features, targets).coef_, expected.coef_, atol=1e-6, strict=True)
    assert_allclose(model.intercept_, expected.intercept_, atol=1e-6, strict=True)


@pytest.mark.slow
def test_huber_with_total_variation_leaves_the_intercept_free():
    rng = np.random.default_rng(0)
    y = X @ np.repeat([1.0, -1.0], [6, 7]) + 100 + rng.standard_cauchy(len(X))
    loss = functools.partial(fb.Huber, delta=1.0)
    model = GeneralizedLinearEstimator(loss, fb.TotalVariation(1.0), alpha=0.1).fit(X, y)
    w, b = cp.Variable(13), cp.Variable()
    cvxpy_oracles.minimise(cp.mean(cp.huber(X @ w + b - y)) / 2 + 0.1 * cp.tv(w), w)
    assert_allclose([*model.coef_, model.intercept_], [*w.value, b.value], atol=1e-5)


@pytest.mark.slow
def test_a_loss_of_ones_own():
    def deviance(w, args):
        A, counts, weights = args
        return weights @ (jnp.exp(A.apply(w)) - counts * A.apply(w))

    def poisson(A, y, weights):
        return fb.Smooth(deviance, (A, y, weights))

    counts = np.random.default_rng(0).poisson(np.exp(X[:, 0] / 2))
    model = GeneralizedLinearEstimator(poisson, fb.ElasticNet(0.0, 1.0), alpha=0.1).fit(X, counts)
    expected = PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(X, counts)
    assert_allclose(model.coef_, expected.coef_, atol=1e-8)
    assert_allclose(model.intercept_, expected.intercept_, atol=1e-8)
