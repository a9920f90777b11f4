"""NumPy and cvxpy references for least squares with the paper's norms and SLOPE. No JAX here."""

import contextlib
import warnings

import cvxpy as cp
import numpy as np
from scipy.optimize import lsq_linear
from sklearn.linear_model import LogisticRegression

KINDS = ("l1", "group", "linf", "tv", "nuclear")
BLOCK = 4


def _groups(x):
    """One group to a row: those of a matrix, or blocks of a vector."""
    return x if x.ndim == 2 else x.reshape(-1, BLOCK)


def norm(kind, x):
    return {
        "l1": lambda: np.abs(x).sum(),
        "group": lambda: np.linalg.norm(_groups(x), axis=1).sum(),
        "linf": lambda: np.abs(x).max(),
        "tv": lambda: np.abs(np.diff(x)).sum(),
        "nuclear": lambda: np.linalg.svd(x, compute_uv=False).sum(),
    }[kind]()


def dual_norm(kind, v):
    return {
        "l1": lambda: np.abs(v).max(),
        "group": lambda: np.linalg.norm(_groups(v), axis=1).max(),
        "linf": lambda: np.abs(v).sum(),
        "tv": lambda: np.abs(np.cumsum(v)[:-1]).max(initial=0),
        "nuclear": lambda: np.linalg.norm(v, 2),
    }[kind]()


def without_mean(kind, A, r):
    """`r` less its part along A's image of the constants, which total variation leaves free."""
    image = A.sum(axis=1)
    if kind != "tv" or not image.any():
        return r
    return r - image * (image @ r) / (image @ image)


def lambda_max(kind, A, y, shape=(-1,)):
    return dual_norm(kind, (without_mean(kind, A, y) @ A).reshape(shape))


def relative_gap(kind, A, y, lam, x, dual_guess=None):
    """The duality gap of ½‖Ax − y‖² + λ‖x‖ over F(0), in float64 whatever the dtypes given.

    The dual point is `dual_guess`, by default the residual, scaled to be feasible.
    """
    A, y, x, lam = (np.asarray(v, np.float64) for v in (A, y, x, lam))
    residual = y - A @ x.ravel()
    theta = without_mean(kind, A, residual if dual_guess is None else dual_guess)
    force = dual_norm(kind, (theta @ A).reshape(x.shape))
    theta = theta * (lam / force if force > lam else 1)
    fitted = without_mean(kind, A, y)
    dual = theta @ fitted - 0.5 * theta @ theta
    return (0.5 * residual @ residual + lam * norm(kind, x) - dual) / (0.5 * fitted @ fitted)


def cvxpy_norm(kind, x):
    return {
        "l1": lambda: cp.norm1(x),
        "group": lambda: cp.sum(cp.norm(cp.reshape(x, (-1, BLOCK), order="C"), axis=1)),
        "linf": lambda: cp.norm_inf(x),
        "tv": lambda: cp.norm1(cp.diff(x)) if x.size > 1 else 0,
        "nuclear": lambda: cp.normNuc(x),
    }[kind]()


def cvxpy_sorted_l1(weights, x):
    return cp.dotsort(cp.abs(x), weights)


def sorted_l1_polar(weights, v):
    return np.max(np.cumsum(np.sort(np.abs(v))[::-1]) / np.cumsum(weights))


def sorted_l1_gap(A, y, weights, x):
    """As `relative_gap`, for the sorted ℓ1 norm."""
    A, y, x = (np.asarray(v, np.float64) for v in (A, y, x))
    residual = y - A @ x
    theta = residual / max(sorted_l1_polar(weights, residual @ A), 1)
    primal = 0.5 * residual @ residual + weights @ np.sort(np.abs(x))[::-1]
    return (primal - theta @ y + 0.5 * theta @ theta) / (0.5 * y @ y)


def minimise(objective, x, constraints=()):
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL, **tight)
    return x.value


def cvxpy_solution(kind, A, y, lam, shape, strict=True):
    """Unless `strict`, an inaccurate point will do, and a failure gives `None`."""
    x = cp.Variable(shape)
    objective = 0.5 * cp.sum_squares(A @ cp.vec(x, order="C") - y) + lam * cvxpy_norm(kind, x)
    if strict:
        cp.Problem(cp.Minimize(objective)).solve(cp.SCS, eps=1e-11)
        return x.value
    with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
        warnings.simplefilter("ignore")
        return minimise(objective, x)


def logistic_penalty(lam, l1_ratio):
    """The arguments with which this scikit-learn's `LogisticRegression` takes an elastic net."""
    defaults = LogisticRegression().get_params()
    strength = {"alpha": lam} if "alpha" in defaults else {"C": 1 / lam}
    kind = {"penalty": "elasticnet"} if defaults.get("penalty") == "l2" else {}
    return {"l1_ratio": l1_ratio, **strength, **kind}


def _shrink_to_l1_ball(z, radius):
    sizes = np.sort(np.abs(z))[::-1]
    level = max(((np.cumsum(sizes) - radius) / np.arange(1, len(z) + 1)).max(), 0)
    return np.sign(z) * np.maximum(np.abs(z) - level, 0)


def prox(kind, z, t):
    if kind == "l1":
        return np.sign(z) * np.maximum(np.abs(z) - t, 0)
    if kind == "group":
        blocks = z.reshape(-1, BLOCK)
        lengths = np.maximum(np.linalg.norm(blocks, axis=1, keepdims=True), t)
        return (blocks * (1 - t / lengths)).ravel()
    if kind == "linf":
        return z - _shrink_to_l1_ball(z, t)
    if kind == "nuclear":
        u, s, vh = np.linalg.svd(z, full_matrices=False)
        return (u * np.maximum(s - t, 0)) @ vh
    transposed = np.diff(np.eye(len(z)), axis=0).T
    return z - transposed @ lsq_linear(transposed, z, (-t, t), method="bvls", tol=1e-15).x


def algorithm_1(kind, A, y, lam, x0, parameters, num_steps):
    """The iterates of Algorithm 1; `parameters(k, x, previous)` gives a_k, b_k and γ_k."""
    xs = [x0, x0]
    for k in range(num_steps):
        x, previous = xs[-1], xs[-2]
        a, b, gamma = parameters(k, x, previous)
        gradient = (A @ (x + b * (x - previous)).ravel() - y) @ A
        z = x + a * (x - previous) - gamma * gradient.reshape(x.shape)
        xs.append(prox(kind, z, gamma * lam))
    return np.stack(xs[1:])


def iterated_solution(kind, A, y, lam, shape, num_steps=3000):
    """A well-conditioned problem's solution to rounding error, for finite differences."""
    gamma = 1 / np.linalg.norm(A, 2) ** 2
    return algorithm_1(kind, A, y, lam, np.zeros(shape), lambda *_: (0.6, 0.6, gamma), num_steps)[
        -1
    ]
