"""The least-squares estimators, against tightly converged scikit-learn and cvxpy."""

import functools
import inspect

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import ShuffleSplit

from jaxfb import estimators
from tests import cvxpy_oracles, oracles

TIGHT = {"tol": 1e-14, "max_iter": 10**6}


@functools.cache
def load(name):
    return getattr(datasets, f"load_{name}")(return_X_y=True)


def assert_matches_sklearn(name, X, y, sample_weight=None, convert=np.asarray, **parameters):
    ours = getattr(estimators, name)(**parameters).fit(convert(X), y, sample_weight)
    theirs = getattr(linear_model, name)(**parameters, **TIGHT).fit(X, y, sample_weight)
    for attribute in ("coef_", "intercept_"):
        assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), rtol=0, atol=1e-6)
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert np.shape(ours.dual_gap_) == np.shape(theirs.dual_gap_) == np.shape(ours.n_iter_)
    assert_allclose(ours.predict(convert(X)), theirs.predict(X), atol=1e-6, strict=True)
    return ours, theirs


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet"])
@pytest.mark.parametrize("data", ["diabetes", "wine", "breast_cancer", "linnerud"])
@pytest.mark.parametrize(
    "parameters", [{}, {"alpha": 0.01}, {"alpha": 0.1, "fit_intercept": False}], ids=str
)
def test_bundled_data(name, data, parameters):
    assert_matches_sklearn(name, *load(data), **parameters)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_matrix])
def test_sample_weights_and_features_far_from_zero(convert):
    X, y = load("wine")
    weights = np.random.default_rng(0).integers(4, size=len(y))
    assert_matches_sklearn("Lasso", X, y, weights, convert, alpha=0.01)


@pytest.mark.slow
def test_positive_coefficients():
    ours, theirs = assert_matches_sklearn("Lasso", *load("diabetes"), alpha=0.1, positive=True)
    assert_allclose(ours.sparse_coef_.toarray(), theirs.sparse_coef_.toarray(), strict=True)


def test_one_column_of_targets():
    X, y = load("diabetes")
    ours, theirs = assert_matches_sklearn("Lasso", X, y[:, None])
    assert (ours.coef_.shape, ours.intercept_.shape) == (theirs.coef_.shape, (1,))


@pytest.mark.parametrize(
    "parameters",
    [{"n_jobs": 2}, {"alphas": np.linspace(1, 0.01, 100), "cv": ShuffleSplit(2, random_state=0)}],
)
def test_cross_validation(parameters):
    X, y = load("diabetes")
    weights = np.random.default_rng(0).random(len(y)) if "cv" in parameters else None
    ours, theirs = assert_matches_sklearn("LassoCV", X, y, weights, **parameters)
    for attribute in ("alpha_", "alphas_", "mse_path_"):
        assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), 1e-9, strict=True)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Lasso", {"alphas": [0.001, 0.1, 0.01], "coef_init": np.ones(10)}),
        ("ElasticNet", {"alphas": 8, "l1_ratio": 0.9, "eps": 0.01}),
        ("LassoCV", {"alphas": 8, "positive": True, "return_n_iter": True}),
    ],
)
def test_path(name, options):
    ours = getattr(estimators, name).path(*load("diabetes"), **options)
    has_count = inspect.signature(linear_model.enet_path).parameters["alphas"].default is not None
    if isinstance(options["alphas"], int) and not has_count:
        options = {**options, "n_alphas": options["alphas"], "alphas": None}
    theirs = getattr(linear_model, name).path(*load("diabetes"), **options, **TIGHT)
    assert list(map(np.shape, ours)) == list(map(np.shape, theirs))
    for found, expected in zip(ours[:3], theirs[:3], strict=True):
        assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("convert", [np.asarray, sp.csc_array])
def test_float32_features_are_centred_without_losing_digits(convert):
    X = np.array([[10000], [10001], [10002]], np.float32)
    model = estimators.Lasso(alpha=1 / 3).fit(convert(X), np.arange(3, dtype=np.float32))
    assert_allclose([*model.coef_, model.intercept_], [0.5, -4999.5], rtol=1e-6)
    assert model.coef_.dtype == model.predict(X).dtype == np.float32


@pytest.mark.parametrize("convert", [np.asarray, sp.csc_array])
def test_a_constant_feature_gets_no_weight(convert):
    X, y = load("diabetes")
    with_constant = np.column_stack([X, np.full(len(y), 0.1)])
    ours, _ = assert_matches_sklearn("Lasso", with_constant, y, None, convert, alpha=0.01)
    assert ours.coef_[-1] == 0


def test_no_penalty_is_ordinary_least_squares():
    X, y = load("wine")
    expected = linear_model.LinearRegression().fit(X, y).coef_
    assert_allclose(estimators.Lasso(alpha=0).fit(X, y).coef_, expected, atol=1e-9)


def test_running_out_of_steps_warns_and_a_warm_start_carries_on():
    X, y = load("diabetes")
    model = estimators.Lasso(alpha=0.01, max_iter=2, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="Raise `max_iter`"):
        model.fit(X, y)
    assert model.n_iter_ == 2
    centred = X - X.mean(axis=0), y - y.mean()
    gap = oracles.relative_gap("l1", *centred, 0.01 * len(y), model.coef_) * y.var() / 2
    assert_allclose(model.dual_gap_, gap, rtol=1e-9)
    solved = model.set_params(max_iter=1000).fit(X, y).coef_
    assert_allclose(model.set_params(max_iter=2).fit(X, y).coef_, solved, rtol=1e-9)


@pytest.mark.slow
def test_the_default_budget_is_enough_for_strongly_correlated_features():
    rng = np.random.default_rng(0)
    # With fewer rows the active-set method would take over, and need few steps.
    X = 0.03 * rng.normal(size=(360, 400)) + rng.normal(size=(360, 1))
    y = X[:, :20] @ rng.normal(size=20) + rng.normal(size=360)
    X, y = X - X.mean(axis=0), y - y.mean()
    lam = 1e-5 * oracles.lambda_max("l1", X, y)
    model = estimators.Lasso(lam / len(y)).fit(X, y)
    assert oracles.relative_gap("l1", X, y, lam, model.coef_) <= 1e-9
    assert 1000**0.5 < model.n_iter_ < 1000


@pytest.mark.parametrize(
    ("groups", "members", "weights", "positive"),
    [
        ([1, 6, 3], [[0], [1, 2, 3, 4, 5, 6], [7, 8, 9]], None, False),
        ([[9, 0, 4], [1, 5], [2, 3, 6, 7, 8]], None, [0.0, 4.0, 1.0], False),
        (2, np.arange(10).reshape(5, 2), [1.0, 1.0, 1.0, 0.0, 2.0], True),
    ],
    ids=["sizes", "indices", "size-positive"],
)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.slow
def test_group_lasso(groups, members, weights, positive):
    X, y = load("diabetes")
    X, y, w, b = X / X.std(), y / y.std(), cp.Variable(10), cp.Variable()
    model = estimators.GroupLasso(groups, 0.1, weights, positive=positive).fit(X, y)
    norms = cp.hstack([cp.norm(w[list(g)]) for g in (groups if members is None else members)])
    penalty = cp.sum(norms) if weights is None else weights @ norms
    cvxpy_oracles.minimise(
        cp.sum_squares(X @ w + b - y) / (2 * len(y)) + 0.1 * penalty, w, [w >= 0] * positive
    )
    assert_allclose([*model.coef_, model.intercept_], [*w.value, b.value], atol=1e-5)
    assert 0 < np.count_nonzero(model.coef_) < 10


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_matrix])
def test_timestamps_raise_no_warning(convert):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 8))
    y = X @ rng.normal(size=8) + rng.normal(size=300)
    X[:, 0] = 1.7e12 + 3e10 * X[:, 0]
    ours = estimators.Lasso(0.01).fit(convert(X), y)
    scales, w = X.std(axis=0), cp.Variable(8)
    misfit = cp.sum_squares((X - X.mean(axis=0)) / scales @ w - (y - y.mean())) / 600
    expected = cvxpy_oracles.minimise(misfit + 0.01 / scales @ cp.abs(w), w)
    assert_allclose(ours.coef_ * scales, expected, atol=1e-7)


@pytest.mark.parametrize("value", [1.0, 0.1, 1.7e12])
def test_a_constant_sparse_column_gets_no_coefficient(value):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(80, 6)) * (rng.random((80, 6)) < 0.4), rng.normal(size=80)
    weights = rng.integers(3, size=80)
    X[:, 2] = value * (weights > 0)
    ours = estimators.Lasso(0.0).fit(sp.csr_matrix(X), y, weights)
    theirs = linear_model.LinearRegression().fit(np.delete(X, 2, axis=1), y, weights)
    assert_allclose(ours.coef_, np.insert(theirs.coef_, 2, 0), rtol=1e-8)
    assert_allclose(ours.intercept_, theirs.intercept_)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", ["Lasso", "ElasticNet", "GeneralizedLinearEstimator"])
def test_refitting_a_converged_model_takes_no_iteration(name, dtype):
    X, y = load("diabetes")
    model = getattr(estimators, name)(alpha=0.1, warm_start=True).fit(X.astype(dtype), y)
    first, coef = model.n_iter_, model.coef_
    assert model.fit(X.astype(dtype), y).n_iter_ == 0 < first
    assert np.array_equal(model.coef_, coef)
    assert model.set_params(alpha=0.099).fit(X.astype(dtype), y).n_iter_ > 0
