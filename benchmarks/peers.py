"""Other solvers of ½‖Ax − y‖² + λ‖x‖ for the paper's norms, each set up at its best."""

import cvxpy as cp
import numba
import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.primal import ProximalGradient

from benchmarks.harness import TARGET, TIMEOUT, TOLERANCES, Entrant
from tests import cvxpy_oracles, oracles


@numba.njit
def tv_prox(z, lam):
    """The exact prox of 1-D total variation in linear time, by dynamic programming."""
    n = len(z)
    knot, slope, offset = np.empty((3, 2 * n))
    low, high, left, right, edge = np.empty(n), np.empty(n), n, n - 1, 0.0
    for k in range(n):
        bound, a, b = lam if k < n - 1 else 0.0, 1.0, -z[k] - edge
        while left <= right and a * knot[left] + b <= -bound:
            a, b, left = a + slope[left], b + offset[left], left + 1
        low[k] = (-bound - b) / a
        if k == n - 1:
            break
        c, d = 1.0, edge - z[k]
        while right >= left and c * knot[right] + d >= lam:
            c, d, right = c - slope[right], d - offset[right], right - 1
        high[k], left, right, edge = (lam - d) / c, left - 1, right + 1, lam
        knot[left], slope[left], offset[left] = low[k], a, b + lam
        knot[right], slope[right], offset[right] = high[k], -c, lam - d
    for k in range(n - 2, -1, -1):
        low[k] = min(max(low[k + 1], low[k]), high[k])
    return low


def prox(kind, z, t):
    return tv_prox(z, t) if kind == "tv" else oracles.prox(kind, z, t)


def restarted_fista(kind, A, y, lam, shape, step):
    """It is handed the exact step, and looks at its gap only every 20 steps."""
    x = z = np.zeros(shape)
    age = 0
    for k in range(1, 100_001):
        new = prox(kind, z - step * ((A @ z.ravel() - y) @ A).reshape(shape), step * lam)
        age = 0 if np.vdot(z - new, new - x) > 0 else age + 1
        x, z = new, new + age / (age + 3) * (new - x)
        if k % 20 == 0 and oracles.relative_gap(kind, A, y, lam, x) <= TARGET:
            break
    return x


class _Norm(pyproximal.ProxOperator):
    """PyProximal's own ℓ∞ and TV proxes are iterative, so it is given the exact ones."""

    def __init__(self, kind, lam, shape):
        super().__init__()
        self.kind, self.lam, self.shape = kind, lam, shape

    def __call__(self, x):
        return self.lam * oracles.norm(self.kind, x.reshape(self.shape))

    def prox(self, x, tau):
        return prox(self.kind, x.reshape(self.shape), float(np.ravel(tau)[0]) * self.lam).ravel()


def general_peers(kind, A, y, lams, shape):
    """Entrants that solve for each of `lams` in turn, and return the solutions stacked."""
    step = 1 / np.linalg.norm(A, 2) ** 2
    x, weight = cp.Variable(shape), cp.Parameter(nonneg=True)
    fit = 0.5 * cp.sum_squares(A @ cp.vec(x, order="C") - y)
    model = cp.Problem(cp.Minimize(fit + weight * cvxpy_oracles.norm(kind, x)))
    smooth = pyproximal.L2(Op=pylops.MatrixMult(A), b=y, densesolver="numpy")

    def with_cvxpy(lam, tol):
        weight.value = lam
        if kind == "nuclear":
            model.solve(cp.SCS, eps=tol, time_limit_secs=TIMEOUT, warm_start=False)
        else:
            model.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        return x.value

    def with_pyproximal(lam, steps):
        options = {"tau": step, "niter": steps, "acceleration": "fista"}
        return ProximalGradient(smooth, _Norm(kind, lam, shape), np.zeros(A.shape[1]), **options)

    def each(solve):
        return lambda tol: np.stack([solve(lam, tol).reshape(shape) for lam in lams])

    budgets = [int(100 * 1.5**i) for i in range(17)]
    return [
        Entrant("NumPy FISTA", each(lambda lam, _: restarted_fista(kind, A, y, lam, shape, step))),
        Entrant("cvxpy", each(with_cvxpy), TOLERANCES[5:]),
        Entrant("PyProximal", each(with_pyproximal), budgets),
    ]
