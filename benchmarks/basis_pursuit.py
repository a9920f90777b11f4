"""min ‖x‖₁ subject to Ax = y, beside SciPy's HiGHS, on both sides of the recovery threshold."""

import functools

import numpy as np
from scipy.optimize import linprog

import jaxfb as fb
from benchmarks.harness import Entrant, race

# 200 measurements recover about 48 nonzeros out of 1000.
SHAPE, NONZEROS = (200, 1000), (20, 40, 80)


def highs(A, y, method, _):
    """On x = x⁺ − x⁻. Presolve finds nothing in a dense matrix, and only takes time."""
    costs, both = np.ones(2 * A.shape[1]), np.hstack([A, -A])
    parts = linprog(costs, A_eq=both, b_eq=y, method=method, options={"presolve": False}).x
    return np.subtract(*np.split(parts, 2))


def rows(shape, nonzeros, quick):
    rng = np.random.default_rng(0)
    A = rng.normal(size=shape)
    y = A @ (rng.normal(size=shape[1]) * (rng.permutation(shape[1]) < nonzeros))
    least = abs(highs(A, y, "highs-ds", None)).sum()

    def error(x):
        return max(abs(abs(x).sum() / least - 1), np.linalg.norm(A @ x - y) / np.linalg.norm(y))

    entrants = [
        Entrant("jaxfb", lambda _: np.asarray(fb.basis_pursuit(A, y, fb.L1(1.0)).x)),
        Entrant("HiGHS, dual simplex", functools.partial(highs, A, y, "highs-ds")),
        Entrant("HiGHS, interior point", functools.partial(highs, A, y, "highs-ipm")),
    ]
    work = f"basis pursuit {shape[0]}×{shape[1]}, {nonzeros} nonzeros"
    return race(work, entrants, error, quick)


def run(quick=False):
    if quick:
        return rows((36, 64), 5, quick)
    return [row for nonzeros in NONZEROS for row in rows(SHAPE, nonzeros, quick)]
