"""NumPy references for least squares with the paper's norms and SLOPE. No JAX or cvxpy here."""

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
    if kind != "tv" or not (image := A.sum(axis=1)).any():
        return r
    return r - image * (image @ r) / (image @ image)


def lambda_max(kind, A, y, shape=(-1,)):
    return dual_norm(kind, (without_mean(kind, A, y) @ A).reshape(shape))


def gap_and_objective(kind, A, y, lam, x, dual_guess=None):
    """The duality gap of ½‖Ax − y‖² + λ‖x‖, and that objective, for data in float64.

    The dual point is `dual_guess`, by default the residual, scaled to be feasible.
    """
    residual = y - A @ x.ravel()
    theta = without_mean(kind, A, residual if dual_guess is None else dual_guess)
    force = dual_norm(kind, (theta @ A).reshape(x.shape))
    theta = theta * (lam / force if force > lam else 1)
    dual = theta @ without_mean(kind, A, y) - 0.5 * theta @ theta
    objective = 0.5 * residual @ residual + lam * norm(kind, x)
    return objective - dual, objective


def relative_gap(kind, A, y, lam, x, dual_guess=None):
    """That gap over F(0), in float64 whatever the dtypes given."""
    A, y, x, lam = (np.asarray(v, np.float64) for v in (A, y, x, lam))
    fitted = without_mean(kind, A, y)
    return gap_and_objective(kind, A, y, lam, x, dual_guess)[0] / (0.5 * fitted @ fitted)


def denoising_gap_and_objective(y, lam, x, num_steps=1500):
    """As `gap_and_objective`, for A = I and the isotropic total variation of an image.

    The dual point is that of so many of Beck and Teboulle's (2009) steps on the dual problem.
    """

    def differences(u):
        return np.stack([np.diff(u, axis=axis, append=u.take([-1], axis)) for axis in (0, 1)])

    def primal_of(p):
        return y + np.diff(p[0], axis=0, prepend=0) + np.diff(p[1], axis=1, prepend=0)

    p = ahead = np.zeros((2, *y.shape))
    for k in range(num_steps):
        moved = ahead + differences(primal_of(ahead)) / 8
        p, last = moved / np.maximum(np.linalg.norm(moved, axis=0) / lam, 1), p
        ahead = p + k / (k + 3) * (p - last)
    objective = 0.5 * np.sum((x - y) ** 2) + lam * np.linalg.norm(differences(x), axis=0).sum()
    return objective - 0.5 * np.sum(y**2 - primal_of(p) ** 2), objective


def sorted_l1_polar(weights, v):
    return np.max(np.cumsum(np.sort(np.abs(v))[::-1]) / np.cumsum(weights))


def sorted_l1_gap(A, y, weights, x):
    """As `relative_gap`, for the sorted ℓ1 norm."""
    A, y, x = (np.asarray(v, np.float64) for v in (A, y, x))
    residual = y - A @ x
    theta = residual / max(sorted_l1_polar(weights, residual @ A), 1)
    primal = 0.5 * residual @ residual + weights @ np.sort(np.abs(x))[::-1]
    return (primal - theta @ y + 0.5 * theta @ theta) / (0.5 * y @ y)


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
