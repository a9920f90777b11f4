"""Problems on which a small step or a flat objective looks like a minimiser, in float32."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import skimage
from sklearn.datasets import load_diabetes

import jaxfb as fb
from jaxfb.estimators import GeneralizedLinearEstimator
from tests import cvxpy_oracles
from tests.user_functions import soft

# Each of these compiles a program of its own.
pytestmark = pytest.mark.slow

SOLVERS = {"hybrid": fb.Hybrid(), "fista": fb.FISTA(restart=True)}
every_solver = pytest.mark.parametrize("solver", SOLVERS)


def shrink(z, lam, gamma):
    return soft(z, gamma * lam)


def non_negative(z, gamma):
    return jnp.maximum(z, 0)


def squares(x, data):
    A, y = data
    return jnp.sum((A @ x - y) ** 2) / 2


def solve(form, A, y, regularizer, solver):
    """The x of least squares; `None` if FISTA fails, as it may on raw columns."""
    loss = fb.Smooth(squares, (A, y)) if form == "smooth" else fb.LeastSquares(A, y)
    x0 = np.zeros(A.shape[1], np.float32)
    solution = fb.solve(loss, regularizer, SOLVERS[solver], x0=x0, throw=False)
    assert solution.x.dtype == np.float32
    assert solution.success or solver == "fista", solution.status
    return np.asarray(solution.x, np.float64) if solution.success else None


def distance(x, best):
    return np.linalg.norm(x - best) / np.linalg.norm(best)


@every_solver
@pytest.mark.parametrize("form", ["squares", "smooth"])
def test_a_prox_finds_the_entry_of_a_weak_column(form, solver):
    A, y = np.diag(np.float32([1e4, 1])), np.ones(2, np.float32)
    if (x := solve(form, A, y, fb.Prox(shrink, 0.1), solver)) is not None:
        np.testing.assert_allclose(x, [(1e4 - 0.1) / 1e8, 0.9], rtol=1e-3)


def diabetes():
    return map(np.float32, load_diabetes(return_X_y=True, scaled=False))


def lasso(A, y, lam, positive=False):
    """cvxpy's x, and the objective as a function."""
    A, y, x = np.float64(A), np.float64(y), cp.Variable(A.shape[1], nonneg=positive)
    best = cvxpy_oracles.minimise((cp.sum_squares(A @ x - y) / 2 + lam * cp.norm1(x)) / len(y), x)
    return best, lambda x: np.sum((A @ x - y) ** 2) / 2 + lam * np.abs(x).sum()


@every_solver
@pytest.mark.parametrize(
    ("form", "penalty"),
    [("squares", "soft"), ("squares", "non-negative"), ("smooth", "l1"), ("smooth", "soft")],
)
def test_a_users_function_on_raw_columns(form, penalty, solver):
    (A, y), positive = diabetes(), penalty == "non-negative"
    best, objective = lasso(A, y, 0 if positive else 1, positive)
    regularizer = {"soft": fb.Prox(shrink, 1.0), "non-negative": non_negative, "l1": fb.L1(1.0)}
    if (x := solve(form, A, y, regularizer[penalty], solver)) is not None:
        assert objective(x) <= (1 + 1e-4) * objective(best)
        assert not positive or x.min() >= 0
        # FISTA promises only the objective.
        assert solver == "fista" or distance(x, best) <= 1e-2


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("stretch", [1, 100])
def test_an_estimator_with_a_prox_on_raw_columns(stretch, fit_intercept):
    # An estimator solves in float64, which the columns as they come do not strain.
    A, y = diabetes()
    A[:, 4] *= stretch
    best, objective = lasso(*(v - fit_intercept * v.mean(axis=0) for v in (A, y)), 1)
    model = GeneralizedLinearEstimator(
        regularizer=fb.Prox(shrink, 1.0), alpha=1 / len(y), fit_intercept=fit_intercept
    ).fit(A, y)
    assert objective(np.float64(model.coef_)) <= (1 + 1e-4) * objective(best)
    assert distance(model.coef_, best) <= 1e-2


def photon_counts(lam, side=16, peak=1e4):
    """A blur's kernel, the counts of a blurred phantom, and cvxpy's image."""
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side))
    bell = np.exp(-(np.arange(-2, 3) ** 2) / 2)
    kernel = np.float32(np.outer(bell, bell) / bell.sum() ** 2)
    pixels = np.eye(side**2).reshape(-1, side, side)
    A = scipy.ndimage.convolve(pixels, kernel[None], mode="wrap").reshape(side**2, -1).T
    y = np.random.default_rng(0).poisson(A @ phantom.ravel() * peak / phantom.max() + 1)

    # In units of the peak, where cvxpy is most accurate.
    z, steps = cp.Variable(side**2, nonneg=True), np.diff(np.eye(side), axis=0, append=0)
    steps[-1] = 0
    differences = cp.vstack([np.kron(steps, np.eye(side)) @ z, np.kron(np.eye(side), steps) @ z])
    misfit = cp.sum(cp.kl_div(y / peak, A @ z + 1 / peak))
    best = cvxpy_oracles.minimise(misfit + lam * cp.sum(cp.norm(differences, axis=0)), z)
    return kernel, np.float32(y).reshape(side, side), peak * best.reshape(side, side)


def test_a_users_poisson_loss_with_many_photons():
    kernel, y, best = photon_counts(0.003)
    loss = fb.Pointwise(fb.Convolution(kernel, y.shape), y, lambda u, y: u + 1 - y * jnp.log(u + 1))
    solution = fb.solve(loss, fb.TotalVariation(0.003, isotropic=True, lower=0))
    assert solution.x.dtype == np.float32
    assert distance(np.asarray(solution.x), best) <= 5e-3


def without_minimiser(kind):
    """A loss that falls for ever along some direction."""
    rng = np.random.default_rng(0)
    A = np.float32(rng.normal(size=(60, 4)))
    if kind == "separable":
        return fb.Logistic(A, np.sign(A @ np.float32([1, -2, 0.5, 1])))
    if kind == "multinomial":
        return fb.Multinomial(A, A[:, :3].argmax(axis=1), 3)
    # The first column marks a category, and the other samples alone would have a minimiser.
    A[:, 0] = is_marked = np.arange(60) < 10
    if kind == "quasi-separable":
        return fb.Logistic(A, np.float32(np.where(is_marked, 1, rng.choice([-1, 1], 60))))
    return fb.Poisson(A, np.float32(np.where(is_marked, 0, rng.poisson(2, 60))))


@pytest.mark.parametrize("regularizer", [fb.Zero(), fb.L1(0.0)], ids=["zero", "l1"])
@pytest.mark.parametrize("kind", ["separable", "quasi-separable", "multinomial", "zero counts"])
def test_a_problem_with_no_minimiser_fails_and_says_so(kind, regularizer):
    solution = fb.solve(without_minimiser(kind), regularizer, throw=False)
    assert not solution.success
    assert "minimiser" in solution.status.message


KINKED = {
    "hinge": lambda u, y: jnp.maximum(1 - y * u, 0),
    "quantile": lambda u, y: jnp.maximum(0.3 * (y - u), 0.7 * (u - y)),
}


@pytest.mark.parametrize("kind", KINKED)
def test_a_loss_with_a_kink_fails_promptly_and_names_smoothness(kind):
    rng = np.random.default_rng(0)
    A = np.float32(rng.normal(size=(60, 10)))
    y = np.float32(A[:, :3].sum(axis=1) + rng.normal(size=60))
    loss = fb.Pointwise(A, np.sign(y) if kind == "hinge" else y, KINKED[kind])
    solution = fb.solve(loss, fb.L1(1.0), throw=False)
    assert not solution.success
    assert solution.num_steps <= 20_000
    assert "smooth" in solution.status.message


@pytest.mark.parametrize("start", [50.0, 70.0])
def test_a_start_whose_gradient_has_no_square_in_float32(start):
    A, y = np.eye(2, dtype="float32"), np.float32([2e6, 2e7])
    found = fb.solve(fb.Poisson(A, y), fb.L1(1e5), x0=np.float32([start, 1]), throw=False)
    assert not found.success or np.allclose(np.exp(found.x), y - 1e5, rtol=1e-4)
