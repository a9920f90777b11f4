import cvxpy as cp
import numpy as np

import jaxfb as fb
from tests.conformance.case import Case, least, normal

WEIGHTS = np.array([1.0, 0.0, 2.0, 0.5, 1.0, 3.0])
POINTS = [normal(6), normal(6, seed=1), np.zeros(6), np.array([2.0, -2, 2, 0, 0, 2])]


def free(x, lam, positive=False):
    return (x != 0) | ((lam == 0) & (not positive))


def l1_case(name, lam, points, positive=False, **options):
    def expression(x):
        return cp.sum(cp.multiply(lam, cp.abs(x))), [x >= 0] if positive else []

    return Case(
        name,
        fb.L1(lam, positive=positive),
        points,
        expression,
        dimension=lambda x: free(x, lam, positive).sum() * (1 + np.iscomplexobj(x)),
        margin=lambda x, v: least((lam - (v if positive else abs(v)))[~free(x, lam, positive)]),
        **options,
    )


CASES = [
    l1_case("weighted", WEIGHTS, POINTS, kinks=[np.array([0.5, 1, -1, 3, 0, 0])]),
    l1_case("positive", WEIGHTS + 0.1, POINTS, positive=True),
    l1_case("half-free", WEIGHTS, POINTS[:2], positive=True, is_one_sided=True),
    l1_case(
        "complex",
        2.0,
        [normal(4, dtype=complex), np.array([3 + 4j, 0, 2, 0.5j])],
        kinks=[np.array([1j, 0, 2, -1])],
        all_precisions=True,
    ),
]

REFUSALS = [
    (lambda: fb.L1(-1.0), ValueError, "`lam` must be non-negative"),
    (lambda: fb.L1([1.0, np.nan]), ValueError, "`lam`"),
    (lambda: fb.L1(1j), TypeError, "`lam` must be real"),
    (lambda: fb.L1(None), TypeError, "`lam`"),
    (lambda: fb.L1([1.0, 2.0]).prox(np.ones(3)), ValueError, "`lam`.*per entry"),
    (lambda: fb.L1(1.0).prox(np.ones(3), -1.0), ValueError, "`gamma`"),
    (lambda: fb.L1(1.0, positive=True).prox([1j]), TypeError, "real x"),
]
