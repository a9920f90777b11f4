"""Counts, several classes, several tasks and cross-validation, against scikit-learn and cvxpy."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.preprocessing import scale

import jaxfb as fb
from jaxfb import estimators
from tests import cvxpy_oracles, oracles

TIGHT = {"tol": 1e-14, "max_iter": 10**6}
WINE = datasets.load_wine()
X = scale(WINE.data) + 0.5
TASKS = np.c_[X[:, 0] - X[:, 1], X[:, 2], WINE.target] + np.cos(np.arange(len(X)))[:, None]
COUNTS = np.random.default_rng(0).poisson(np.exp(X[:, 0] / 2 - X[:, 1] / 3))
WEIGHTS = np.random.default_rng(0).integers(3, size=len(X))


def assert_same(ours, theirs, names, atol=1e-6):
    for name in names.split():
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=atol, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MultiTaskLasso", "MultiTaskElasticNet"])
def test_several_tasks(name):
    ours = getattr(estimators, name)(0.2).fit(X, TASKS)
    theirs = getattr(linear_model, name)(0.2, **TIGHT).fit(X, TASKS)
    assert_same(ours, theirs, "coef_ intercept_")
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0) and (ours.coef_ == 0).any()
    assert 0 <= ours.dual_gap_ < 1e-10
    with pytest.raises(ValueError, match="one column per task"):
        ours.fit(X, TASKS[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lasso_path", "enet_path"])
def test_paths_of_several_tasks(name):
    alphas, coefs, _ = getattr(estimators, name)(X, TASKS, alphas=6, eps=0.01)
    _, expected, _ = getattr(linear_model, name)(X, TASKS, alphas=alphas, **TIGHT)
    assert_allclose(coefs, expected, atol=1e-6, strict=True)
    assert not coefs[..., 0].any() and coefs[..., 1].any()
    assert_allclose(alphas[0], getattr(linear_model, name)(X, TASKS, eps=0.5)[0][0])


@pytest.mark.slow
def test_elastic_net_cv_chooses_the_ratio_too():
    options = {"l1_ratio": [0.2, 0.9], "alphas": 5, "cv": 3}
    ours = estimators.ElasticNetCV(**options).fit(X, TASKS[:, 0])
    grid = {"alphas": 5} if linear_model.ElasticNetCV().alphas is not None else {"n_alphas": 5}
    theirs = linear_model.ElasticNetCV(l1_ratio=[0.2, 0.9], cv=3, **grid, **TIGHT)
    assert_same(ours, theirs.fit(X, TASKS[:, 0]), "coef_ alphas_ mse_path_ alpha_ l1_ratio_")


@pytest.mark.slow
def test_weights_of_zero_and_infinity():
    weights = np.r_[0, np.inf, np.linspace(0.5, 3, 11)]
    ours = estimators.WeightedLasso(0.05, weights).fit(X, TASKS[:, 0])
    w, b = cp.Variable(13), cp.Variable()
    fit = cp.mean((X @ w + b - TASKS[:, 0]) ** 2) / 2
    cvxpy_oracles.minimise(fit + 0.05 * weights[2:] @ cp.abs(w[2:]), w, [w[1] == 0])
    assert_allclose([*ours.coef_, ours.intercept_], [*w.value, b.value], atol=1e-6)
    with pytest.raises(ValueError, match=r"`weights` must have shape \(13,\)"):
        estimators.WeightedLasso(weights=[1, 2]).fit(X, COUNTS)


@pytest.mark.parametrize("model", [estimators.Lasso, estimators.ElasticNet])
def test_skglms_solver_options_change_no_fit(model):
    options = {"max_epochs": 5000, "p0": 3, "verbose": 0, "ws_strategy": "fixpoint"}
    plain = model(0.05).fit(X, COUNTS)
    assert_same(model(0.05, max_iter=50, **options).fit(X, COUNTS), plain, "coef_", atol=1e-9)


def poisson_fit(alpha, weights):
    w, b = cp.Variable(13), cp.Variable()
    terms = cp.exp(X @ w + b) - cp.multiply(COUNTS, X @ w + b)
    cvxpy_oracles.minimise(weights @ terms / weights.sum() + alpha * cp.norm1(w), w)
    return w.value, b.value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "convert"),
    [
        (estimators.SparsePoissonRegressor(0.05), np.asarray),
        (estimators.SparsePoissonRegressor(0.05), sp.csr_array),
        (estimators.GeneralizedLinearEstimator(fb.Poisson, alpha=0.05), np.asarray),
    ],
)
def test_counts(model, convert):
    w, b = poisson_fit(0.05, WEIGHTS)
    model.fit(convert(X), COUNTS, WEIGHTS)
    assert_allclose([*model.coef_, model.intercept_], [*w, b], atol=1e-5)
    assert_allclose(model.predict(X), np.exp(X @ w + b), rtol=1e-4)
    with pytest.raises(ValueError, match="`y`"):
        model.fit(X, COUNTS - 1)


def softmax_fit(alpha, rows=slice(None)):
    penalty = oracles.logistic_penalty(alpha * len(X[rows]), 0.7)
    tight = {"solver": "saga", "tol": 1e-12, "max_iter": 10**5, "random_state": 0}
    return linear_model.LogisticRegression(**penalty, **tight).fit(X[rows], WINE.target[rows])


@pytest.mark.slow
def test_multinomial():
    ours = estimators.SparseLogisticRegression(0.03, 0.7, multi_class="multinomial")
    theirs = softmax_fit(0.03)
    assert_same(ours.fit(X, WINE.target), theirs, "coef_ intercept_")
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)
    with pytest.raises(ValueError, match="`multi_class`"):
        ours.set_params(multi_class="softmax").fit(X, WINE.target)


@pytest.mark.slow
def test_cross_validated_counts():
    ours = estimators.GeneralizedLinearEstimatorCV(fb.Poisson, alphas=4, eps=0.01, cv=3)
    ours.fit(X, COUNTS, WEIGHTS)

    def score(alpha, train, test):
        w, b = poisson_fit(alpha, WEIGHTS * np.isin(np.arange(len(X)), train))
        means = np.exp(X[test] @ w + b)
        return mean_poisson_deviance(COUNTS[test], means, sample_weight=WEIGHTS[test]) / 2

    expected = np.array([[score(a, *fold) for fold in KFold(3).split(X)] for a in ours.alphas_])
    assert_allclose(ours.loss_path_, expected, rtol=1e-4)
    assert ours.alpha_ == ours.alphas_[expected.mean(axis=1).argmin()]
    assert_allclose(ours.coef_, poisson_fit(ours.alpha_, WEIGHTS)[0], atol=1e-5)


@pytest.mark.slow
def test_cross_validated_classes_have_stratified_folds():
    make = functools.partial(estimators.GeneralizedLinearEstimatorCV, alphas=[0.1, 0.03], cv=2)
    ours = make(fb.Multinomial, fb.ElasticNet(0.7, 0.3)).fit(X, WINE.target)
    expected = [
        [
            log_loss(WINE.target[test], softmax_fit(alpha, train).predict_proba(X[test]))
            for train, test in StratifiedKFold(2).split(X, WINE.target)
        ]
        for alpha in ours.alphas_
    ]
    assert_allclose(ours.loss_path_, expected, rtol=1e-5)
    assert_same(ours, softmax_fit(0.03), "coef_ intercept_")


@pytest.mark.slow
def test_a_function_that_gives_a_log_link_predicts_the_mean():
    def loss(A, y, weights):
        return fb.Tweedie(A, y, 1.0, weights=weights)

    w, b = poisson_fit(0.05, WEIGHTS)
    model = estimators.GeneralizedLinearEstimator(loss, alpha=0.05).fit(X, COUNTS, WEIGHTS)
    assert_allclose(model.predict(X), np.exp(X @ w + b), rtol=1e-4)


@pytest.mark.slow
def test_the_regularizer_sees_both_of_two_classes():
    y, make = WINE.target == 1, estimators.GeneralizedLinearEstimator
    ours = make(fb.Multinomial, fb.GroupL1(1.0, 2), alpha=0.05).fit(X, y)
    # The group (−w/2, w/2) has the norm |w|/√2.
    penalty = oracles.logistic_penalty(0.05 * len(X) / 2**0.5, 1)
    tight = {"solver": "saga", "tol": 1e-12, "max_iter": 10**5, "random_state": 0}
    theirs = linear_model.LogisticRegression(**penalty, **tight).fit(X, y)
    assert_same(ours, theirs, "coef_ intercept_")
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (estimators.GeneralizedLinearEstimator(fb.Poisson), 0 * COUNTS, "a positive value"),
        (estimators.GeneralizedLinearEstimatorCV(alphas=[0, 0.1]), COUNTS, "`alphas` must be"),
        (
            estimators.GeneralizedLinearEstimatorCV(regularizer=fb.ElasticNet(0.0, 1.0)),
            COUNTS,
            "`alphas` must be a list",
        ),
        (
            estimators.GeneralizedLinearEstimatorCV(fb.Poisson, alphas=[0.1]),
            np.eye(len(X))[0],
            "folds of `cv`",
        ),
    ],
)
def test_what_cannot_be_fitted_is_named(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
