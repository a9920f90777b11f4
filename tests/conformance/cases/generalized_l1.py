import cvxpy as cp
import numpy as np
import pywt
from scipy import sparse

import jaxfb as fb
from tests.conformance.case import Case, least, normal
from tests.conformance.cases.total_variation import difference_matrix

# All cases have one shape, and so share their programs.
TREND = np.pad(np.diff(np.eye(6), 2, axis=0), ((0, 3), (0, 0)))
TREND_WEIGHTS = np.array([0.6, 0.4, 0.6, 0.5, 0, 0, 0])
GRAPH = difference_matrix((2, 3))
GRAPH_WEIGHTS = np.array([0.5, 0.7, 0.4, 0.6, 0.0, 0.9, 0.8])


def vanishing(lam, D, x):
    return (abs(D @ x) < 1e-13) & (lam > 0)


def generalized_case(name, lam, D, margin, layout=np.asarray):
    return Case(
        name,
        fb.GeneralizedL1(lam, layout(D)),
        [normal(6), normal(6, seed=1), np.zeros(6), normal(6, seed=2) / 4],
        lambda x: lam @ cp.abs(D @ x),
        dimension=lambda x: 6 - np.linalg.matrix_rank(D * vanishing(lam, D, x)[:, None]),
        margin=margin,
        unitless=["D"],
    )


def trend_margin(x, v):
    dual = np.linalg.lstsq(TREND.T, v, rcond=None)[0]
    return least((TREND_WEIGHTS - abs(dual))[vanishing(TREND_WEIGHTS, TREND, x)])


def wavelet_case(name, lam, dtype):
    W = np.array([np.concatenate(pywt.wavedec(e, "db2", "periodization", 1)) for e in np.eye(8)]).T

    def is_zero(x):
        return vanishing(lam, W, x)

    return Case(
        name,
        fb.GeneralizedL1(lam, fb.Wavelet("db2", 8, 1)),
        [normal(8, dtype=dtype), normal(8, seed=1, dtype=dtype)],
        lambda x: cp.sum(cp.multiply(lam, cp.abs(W @ x))),
        dimension=lambda x: np.sum(~is_zero(x)) * (1 + np.iscomplexobj(x)),
        margin=lambda x, v: least((lam - abs(W @ v))[is_zero(x)]),
        marks=["slow"] if dtype is complex else [],
    )


CASES = [
    generalized_case("graph", GRAPH_WEIGHTS, GRAPH, None),
    generalized_case("trend", TREND_WEIGHTS, TREND, trend_margin),
    generalized_case("banded", TREND_WEIGHTS, TREND, trend_margin, sparse.csr_array),
    wavelet_case("wavelet", np.repeat([0.0, 1.1], 4), float),
    wavelet_case("complexwavelet", 1.7, complex),
]

REFUSALS = [
    (lambda: fb.GeneralizedL1(-1.0, GRAPH), ValueError, "`lam` must be finite and non-negative"),
    (lambda: fb.GeneralizedL1(1.0, [[np.nan]]), ValueError, "`D` must be finite"),
    (lambda: fb.GeneralizedL1(1.0, [[1j]]), TypeError, "`D` must be real"),
    (lambda: fb.GeneralizedL1(1.0, GRAPH).prox(np.ones(5)), ValueError, "`D` must have one column"),
    (lambda: fb.GeneralizedL1([1.0, 2.0], GRAPH).prox(np.ones(6)), ValueError, "`lam` must be a"),
    (lambda: fb.GeneralizedL1(1.0, GRAPH).prox(np.full(6, 1j)), TypeError, "real `x`"),
    (lambda: fb.GeneralizedL1(1.0, fb.Identity(2)).prox(np.ones(3)), ValueError, "`D` takes an x"),
    (lambda: fb.GeneralizedL1([1.0], fb.Identity(2)).prox(np.ones(2)), ValueError, "`lam` must be"),
]
