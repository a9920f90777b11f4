"""Solves, gaps and derivatives for every loss, with weights, an offset and an intercept."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.linear_model import Lasso

import jaxfb as fb
from tests import cvxpy_oracles
from tests.losses.models import MODELS, instance

pytestmark = pytest.mark.slow

LAM = 3.0
FIELDS = "A", "weights", "offset"
WEIGHTS = np.linspace(4, 1, 8)
PENALTIES = {
    "l1": (fb.L1(LAM), lambda x: LAM * cp.sum(cp.abs(x))),
    "group": (fb.GroupL1(LAM, 4), lambda x: LAM * cvxpy_oracles.norm("group", x)),
    "linf": (fb.LInf(LAM), lambda x: LAM * cp.max(cp.abs(x))),
    "tv": (fb.TotalVariation(LAM), lambda x: LAM * cp.tv(x)),
    "nuclear": (fb.Nuclear(LAM), lambda x: LAM * cp.normNuc(x)),
    "slope": (fb.Slope(WEIGHTS), lambda x: cvxpy_oracles.sorted_l1(WEIGHTS, x)),
    "net": (fb.ElasticNet(LAM, 2.0), lambda x: LAM * cp.sum(cp.abs(x)) + cp.sum_squares(x)),
    "simplex": (fb.Simplex(1.0), lambda x: [x >= 0, cp.sum(x) == 1]),
    "nonnegative": (fb.Box(0.0, np.inf), lambda x: [x >= 0]),
}
# Total variation and these weights are for vectors, and the nuclear norm is for matrices.
# The losses of a vector share their code, so each meets every other regularizer.
PAIRS = [
    pytest.param(name, penalty, id=f"{name}_{penalty}")
    for i, name in enumerate(MODELS)
    for j, penalty in enumerate(PENALTIES)
    if penalty not in (("tv", "slope") if name == "multinomial" else ("nuclear",))
    and (name == "multinomial" or (i + j) % 2 == 0)
]


def assert_solves(data, penalty, convert=np.asarray):
    """The solution is cvxpy's; its gap is 0; and the gap of a nearby point bounds its excess."""
    (regularizer, model), loss = PENALTIES[penalty], data.loss(convert)
    solution, (x, b) = fb.solve(loss, regularizer), data.solution(model)
    objective = data.least_value(x) + regularizer(np.asarray(solution.x))
    # Here the solutions form a cone, on whose faces rounding decides which entries are 0.
    is_degenerate = (data.name, penalty) == ("multinomial", "nonnegative")
    assert (solution.identified or is_degenerate) and np.abs(x).max() > 0.05
    assert_allclose(solution.objective, objective, rtol=1e-5)
    # A softmax does not see a shift of all classes, which a constraint may leave free.
    shift = (solution.x - x).mean(axis=1, keepdims=True) if x.ndim > 1 else 0
    assert_allclose(solution.x - shift, x, atol=1e-4)
    assert_allclose(loss.intercept(solution.x), b, atol=1e-4)
    assert fb.duality_gap(loss, regularizer, solution.x) <= 1e-9 * objective
    near = np.asarray(regularizer.prox(solution.x + 0.01 * np.sign(solution.x), 1e-9))
    excess = data.least_value(near) + regularizer(near) - solution.objective
    assert excess - 1e-10 <= fb.duality_gap(loss, regularizer, near) < np.inf


@pytest.mark.parametrize(("name", "penalty"), PAIRS)
def test_with_every_regularizer(name, penalty):
    assert_solves(instance(name), penalty)


def test_newton_steps_do_not_run_off_along_a_direction_that_the_loss_does_not_see():
    data, (_, model) = instance("multinomial"), PENALTIES["nonnegative"]
    least, eps = data.least_value(data.solution(model)[0]), np.finfo("float32").eps
    # Rounding decides whether a solve meets the danger, so many copies are tried.
    for noise in np.random.default_rng(0).normal(size=(100, *data.A.shape)):
        with jax.enable_x64(False):
            loss = data._replace(A=data.A * (1 + 4 * eps * noise)).loss()
            found = fb.solve(loss, fb.Box(0.0, np.inf), throw=False).x
            x, b = np.float64(found), np.float64(loss.intercept(found))
        assert x.max() < eps**-0.5
        assert_allclose(data.value(x, b), least, rtol=1e-6)


# A sparse A meets a loss only through its curvature, which is by entry or, for classes, by row.
@pytest.mark.parametrize(
    ("name", "form"),
    [*((name, "dense") for name in MODELS), ("poisson", "sparse"), ("multinomial", "sparse")],
)
def test_on_working_sets(name, form):
    convert = sp.csr_array if form == "sparse" else np.asarray
    assert_solves(instance(name, columns=600, density=0.5), "l1", convert)


@pytest.mark.parametrize("name", MODELS)
def test_lambda_max_and_analysis(name):
    data, step = instance(name), 1e-5
    loss, zero = data.loss(), np.zeros(data.shape)
    b, axes = data.intercept(zero), np.eye(zero.size).reshape(-1, *zero.shape)
    slopes = [(data.value(step * e, b) - data.value(-step * e, b)) / (2 * step) for e in axes]
    top = float(fb.lambda_max(loss, fb.L1(1.0)))
    assert_allclose(top, np.abs(slopes).max(), rtol=1e-6)
    assert not fb.solve(loss, fb.L1(top)).x.any()

    solution = fb.solve(loss, fb.L1(0.99 * top))
    report, x = fb.analyze(loss, fb.L1(0.99 * top), solution), np.asarray(solution.x)
    assert report.dimension == 1 and report.is_unique
    move = 1e-3 * np.sign(x)
    second = sum(k * data.least_value(x + t * move) for k, t in ((1, -1), (-2, 0), (1, 1))) / 1e-6
    assert_allclose(report.injectivity, second, rtol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_float32_gradients_match_finite_differences_of_cvxpy(name):
    data, rng, step = instance(name), np.random.default_rng(1), 1e-2
    cotangent = rng.normal(size=data.shape)
    directions = {
        k: getattr(data, k) * rng.normal(size=getattr(data, k).shape) / 10 for k in FIELDS
    }

    def moved(t):
        return data._replace(**{k: getattr(data, k) + t * v for k, v in directions.items()})

    def summary(x, b):
        return (x * cotangent).sum() + (b * np.arange(1.0, b.size + 1)).sum()

    def ours(t):
        loss = moved(t).loss()
        x = fb.solve(loss, fb.ElasticNet(LAM + t, 2.0), throw=False).x
        return summary(x, loss.intercept(x).ravel())

    def theirs(t):
        x, b = moved(t).solution(lambda x: (LAM + t) * cp.sum(cp.abs(x)) + cp.sum_squares(x))
        return summary(x, np.ravel(b))

    with jax.enable_x64(False):
        found = jax.jit(jax.grad(ours))(0.0)
    assert found.dtype == "float32"
    assert_allclose(found, (theirs(step) - theirs(-step)) / (2 * step), rtol=2e-3)


def test_more_nonzero_entries_than_the_active_set_method_holds():
    data = instance("multinomial", rows=60, columns=150)
    x = fb.solve(data.loss(), fb.ElasticNet(0.01, 2.0)).x
    expected, _ = data.solution(lambda x: 0.01 * cp.sum(cp.abs(x)) + cp.sum_squares(x))
    assert np.count_nonzero(x) > 400
    assert_allclose(x, expected, atol=1e-6)


@pytest.mark.parametrize(("dtype", "tol"), [("float32", 1e-3), ("float64", 1e-9)])
def test_a_batch_of_tall_count_models_meets_the_kkt_conditions(dtype, tol):
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(2500, 60)) + 3) * np.geomspace(1e-3, 1e3, 60)
    y = rng.poisson(np.exp((A[:, :5] / A[:, :5].std(axis=0)).sum(axis=1) / 2 - 6))
    lams = np.array([0.1, 1e-3, 10])[:, None] * np.abs((y - y.mean()) @ (A / A.std(axis=0))).max()
    lams = lams * A.std(axis=0)
    with jax.enable_x64(dtype == "float64"):
        loss = fb.Poisson(A, y, intercept=True)
        found = jax.vmap(lambda lam: fb.solve(loss, fb.L1(lam)))(lams)
    assert found.identified.all()
    for lam, x in zip(lams, np.float64(found.x), strict=True):
        slopes = (y - y.sum() * softmax(A @ x)) @ A / lam
        assert_allclose(slopes[x != 0], np.sign(x[x != 0]), atol=tol)
        assert np.abs(slopes).max() <= 1 + tol


def test_a_screened_path_with_an_intercept():
    data, lams = instance("squares", columns=2400), np.geomspace(30, 3, 20)
    path = fb.path(data.loss(), fb.L1(1.0), lams)
    for lam, x, objective in zip(lams, path.x, path.objective, strict=True):
        model = Lasso(lam / data.weights.sum(), tol=1e-13, max_iter=10**6)
        model.fit(data.A, data.y - data.offset, data.weights)
        assert_allclose(x, model.coef_, atol=1e-7)
        expected = data.value(model.coef_, model.intercept_) + lam * np.abs(model.coef_).sum()
        assert_allclose(objective, expected, rtol=1e-9)
