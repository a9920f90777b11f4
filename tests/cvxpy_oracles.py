"""cvxpy's solutions of least squares with the paper's norms and SLOPE."""

import contextlib
import warnings

import cvxpy as cp

from tests.oracles import BLOCK


def norm(kind, x):
    return {
        "l1": lambda: cp.norm1(x),
        "group": lambda: cp.sum(cp.norm(cp.reshape(x, (-1, BLOCK), order="C"), axis=1)),
        "linf": lambda: cp.norm_inf(x),
        "tv": lambda: cp.norm1(cp.diff(x)) if x.size > 1 else 0,
        "nuclear": lambda: cp.normNuc(x),
    }[kind]()


def sorted_l1(weights, x):
    return cp.dotsort(cp.abs(x), weights)


def minimise(objective, x, constraints=()):
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL, **tight)
    return x.value


def solution(kind, A, y, lam, shape, strict=True):
    """Unless `strict`, an inaccurate point will do, and a failure gives `None`."""
    x = cp.Variable(shape)
    objective = 0.5 * cp.sum_squares(A @ cp.vec(x, order="C") - y) + lam * norm(kind, x)
    if strict:
        cp.Problem(cp.Minimize(objective)).solve(cp.SCS, eps=1e-11)
        return x.value
    with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
        warnings.simplefilter("ignore")
        return minimise(objective, x)
