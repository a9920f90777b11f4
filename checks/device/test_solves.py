"""One solve for each kernel that has a form of its own on a GPU."""

import pathlib
import re

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import lsq_linear
from sklearn import linear_model

import jaxfb as fb
from jaxfb import estimators
from tests import oracles
from tests.problems import REGULARIZERS

GAP = {np.float32: 1e-4, np.float64: 1e-8}
ACCURACY = {np.float32: 1e-3, np.float64: 1e-5}
# The norm, the shape of x, the density of A, and the modules whose GPU forms must be reached.
NORMS = {
    "wide": (
        "l1",
        (2400,),
        1,
        {"dense", "top_k", "cholesky", "products", "direct"},
    ),
    "sparse": ("l1", (800,), 0.2, {"sparse"}),
    "group": ("group", (800,), 1, set()),
    "linf": ("linf", (24,), 1, {"michelot"}),
    "signal": ("tv", (24,), 1, {"primal_dual_active_set", "grid"}),
    "small matrix": ("nuclear", (4, 6), 1, {"lapack"}),
    "large matrix": ("nuclear", (34, 6), 1, {"lapack"}),
}
DIFFERENCES = np.diff(np.eye(24), 2, axis=0)
EDGES = np.vstack([np.diff(np.eye(24).reshape(4, 6, 24), axis=a).reshape(-1, 24) for a in (0, 1)])
# The regularizer, its D and the shape of x, and again the modules.
ANALYSES = {
    "image": (fb.TotalVariation, EDGES, (4, 6), {"flat_regions", "labels"}),
    "trend": (
        lambda lam: fb.GeneralizedL1(lam, sparse.csr_array(DIFFERENCES)),
        DIFFERENCES,
        (24,),
        {"banded"},
    ),
}


def data(dtype, columns, density=1):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, columns)) * (rng.random((60, columns)) < density) / 60**0.5
    return A.astype(dtype), rng.normal(size=60).astype(dtype)


def assert_close(found, expected, dtype):
    assert found.dtype == dtype and np.abs(expected).max() > 0.1
    np.testing.assert_allclose(found, expected, atol=ACCURACY[dtype] * np.abs(expected).max())


@pytest.mark.parametrize("name", NORMS)
def test_norms(name, dtype, reached):
    kind, shape, density, kernels = NORMS[name]
    A, y = data(dtype, np.prod(shape), density)
    lam = dtype(0.25 * oracles.lambda_max(kind, A, y, shape))
    loss = fb.LeastSquares(sparse.csc_array(A) if density < 1 else A, y, shape=shape)
    solution = fb.solve(loss, REGULARIZERS[kind](lam))
    exact = (np.asarray(v, float) for v in (A, y, lam, solution.x))
    gap, objective = oracles.gap_and_objective(kind, *exact)
    assert solution.x.dtype == dtype and solution.identified and gap <= GAP[dtype] * objective
    assert reached >= kernels


@pytest.mark.parametrize("name", ANALYSES)
def test_differences(name, dtype, reached):
    regularizer, D, shape, kernels = ANALYSES[name]
    A, y = data(dtype, 24)
    # With A = QR, the dual problem is least squares within bounds.
    Q, R = np.linalg.qr(A.astype(float))
    inverse = np.linalg.inv(R)
    dual = lsq_linear((D @ inverse).T, y @ Q, (-0.25, 0.25), "bvls", tol=1e-15, max_iter=1000).x
    found = fb.solve(fb.LeastSquares(A, y, shape=shape), regularizer(0.25)).x
    assert_close(found.ravel(), inverse @ (y @ Q - dual @ D @ inverse), dtype)
    assert reached >= kernels


def test_slope(dtype, reached):
    (A, y), weights = data(dtype, 24), np.linspace(1.2, 0.1, 24)
    x = fb.solve(fb.LeastSquares(A, y), fb.Slope(weights)).x
    assert x.any() and oracles.sorted_l1_gap(A, y, weights, x) <= GAP[dtype]
    assert "isotonic" in reached


def test_box(dtype):
    A, y = data(dtype, 24)
    expected = lsq_linear(A.astype(float), y.astype(float), (-0.3, 0.5), "bvls", tol=1e-15).x
    assert_close(fb.solve(fb.LeastSquares(A, y), fb.Box(-0.3, 0.5)).x, expected, dtype)


def test_isotropic_denoising(dtype):
    noise = np.random.default_rng(0).normal(size=(40, 40))
    y = (np.tri(40) + 0.1 * noise).astype(dtype)
    loss = fb.LeastSquares(fb.Identity(y.shape), y)
    x = fb.solve(loss, fb.TotalVariation(0.0625, isotropic=True)).x
    exact = y.astype(float), 0.0625, np.asarray(x, float)
    gap, objective = oracles.denoising_gap_and_objective(*exact, num_steps=30_000)
    assert gap <= GAP[dtype] * objective


def test_an_estimator(dtype):
    X, y = data(dtype, 100)
    expected = linear_model.Lasso(0.01, tol=1e-14).fit(X.astype(float), y.astype(float))
    found = estimators.Lasso(0.01, tol=GAP[dtype]).fit(X, y)
    assert_close(found.predict(X), expected.predict(X), dtype)


def test_every_kernel_has_a_problem():
    with_two_forms = {
        path.stem
        for path in pathlib.Path(fb.__file__).parent.rglob("*.py")
        if path.parent.name != "_jax"
        and re.search(r"\bon_(any_)?cpu\(|@in_one_piece", path.read_text("utf-8"))
    }
    listed = {name for *_, names in (*NORMS.values(), *ANALYSES.values()) for name in names}
    # The last three are in test_batches.py.
    assert listed | {"isotonic", "batch", "cross_validation", "implicit"} == with_two_forms
