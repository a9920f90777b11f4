"""A problem in float64, as NumPy and cvxpy see it. Nothing here calls jaxfb."""

import contextlib
import warnings

import cvxpy as cp
import numpy as np
from scipy.special import expit

from benchmarks.stress.penalties import PENALTIES
from tests import oracles

# The rounding error of a product, in units of eps times the sum of its terms' sizes.
ROUNDING = 8


class Reference:
    """The problem in z = x/unit, with y of size 1, which is how cvxpy is most accurate."""

    def __init__(self, family, problem):
        A, y, weights, delta, lam, unit = problem.rounded("float64")
        scale, roots = np.abs(y).max() or 1.0, np.sqrt(weights)
        self.A, self.y = roots[:, None] * A * unit / scale, roots * y / scale
        self.delta, self.lam, self.loss = delta / scale, lam * unit / scale**2, family.loss
        self.z = cp.Variable(family.shape, complex=np.iscomplexobj(A))
        penalty, self.constraints = PENALTIES[family.penalty].expression(self.z)
        self.penalty = cp.Constant(0) + penalty

    def misfit(self, z):
        u = self.A @ z
        if self.loss == "logistic":
            return np.logaddexp(0, -self.y * u).sum()
        slope = self._slope(u)
        return np.vdot(slope, u - self.y - slope / 2).real

    def objective(self, z):
        self.z.value = z.reshape(self.z.shape)
        return self.misfit(z) + self.lam * self.penalty.value

    def violation(self, z):
        self.z.value = z.reshape(self.z.shape)
        return max((np.max(constraint.violation()) for constraint in self.constraints), default=0)

    def rounding(self, z, eps):
        """How much errors of relative size `eps` in A and z can change the objective at z."""
        noise = ROUNDING * eps * np.linalg.norm(np.abs(self.A) @ np.abs(z))
        of_penalty = ROUNDING * eps * self.lam * np.abs(z).sum()
        return noise * (np.linalg.norm(self._slope(self.A @ z)) + noise / 2) + of_penalty

    def minimiser(self, size, tilt=None):
        """cvxpy's z, or `None`. The objective is about `size`; `tilt` adds a linear term to it."""
        z = cp.vec(self.z, order="C")
        if self.loss == "logistic":
            misfit, links = cp.sum(cp.logistic(-cp.multiply(self.y, self.A @ z))) / size, []
        else:
            residual = cp.Variable(len(self.y), complex=z.is_complex())
            links = [self.A @ z - self.y == size**0.5 * residual]
            misfit = cp.sum_squares(residual) / 2
            if self.loss == "huber":
                misfit = cp.sum(cp.huber(residual, self.delta / size**0.5)) / 2
        objective = misfit + self.lam / size * self.penalty
        if tilt is not None:
            objective += (cp.real(tilt @ z) if z.is_complex() else tilt @ z) / size
        self.z.value = None
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")
            oracles.minimise(objective, self.z, [*links, *self.constraints])
        return None if self.z.value is None else self.z.value.ravel()

    def fits(self):
        """Least-squares fits at each rank, which beat cvxpy where λ is next to nothing."""
        if self.constraints or self.loss == "logistic":
            return []
        return [np.linalg.lstsq(self.A, self.y, rcond=10.0**-k)[0] for k in range(2, 16, 2)]

    def force_scale(self, z):
        """For each entry of z, the size of the terms that its optimality condition balances."""
        return np.abs(self._slope(self.A @ z)) @ np.abs(self.A) + self.lam

    def _slope(self, u):
        if self.loss == "logistic":
            return -self.y * expit(-self.y * u)
        return (u - self.y).clip(-self.delta, self.delta) if self.loss == "huber" else u - self.y
