"""A problem in float64, as NumPy and cvxpy see it. Nothing here calls jaxfb."""

import contextlib
import warnings

import cvxpy as cp
import numpy as np
from scipy.special import expit

from benchmarks.stress.links import LINKS
from benchmarks.stress.penalties import PENALTIES
from tests import cvxpy_oracles

# The rounding error of a product, in units of eps times the sum of its terms' sizes.
ROUNDING = 8


class Reference:
    """The problem in z = x/unit, with y of size 1, which is how cvxpy is most accurate."""

    def __init__(self, family, problem):
        A, y, weights, delta, lam, unit, _ = problem.rounded("float64")
        if family.intercept:
            A, y = A - A.mean(axis=0), y - y.mean()
        scale, roots = np.abs(y).max() or 1.0, np.sqrt(weights)
        self.A, self.y = roots[:, None] * A * unit / scale, roots * y / scale
        self.delta, self.lam, self.loss = delta / scale, lam * unit / scale**2, family.loss
        self._set_penalty(family)

    def _set_penalty(self, family):
        self.z = cp.Variable(family.shape, complex=np.iscomplexobj(self.A))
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

    def gain_outside(self, z):
        """How much the objective can have gained where cvxpy has left the feasible set."""
        change = self.violation(z) * np.linalg.norm(np.abs(self.A).sum(axis=1))
        return change and change * (np.linalg.norm(self._slope(self.A @ z)) + change / 2)

    def minimiser(self, size, tilt=None):
        """cvxpy's z, or `None`. The objective is about `size`; `tilt` adds a linear term to it."""
        z = cp.vec(self.z, order="C")
        misfit, links = self._expression(z, size)
        objective = misfit + self.lam / size * self.penalty
        if tilt is not None:
            objective += (cp.real(tilt @ z) if z.is_complex() else tilt @ z) / size
        self.z.value = None
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")
            cvxpy_oracles.minimise(objective, self.z, [*links, *self.constraints])
        return None if self.z.value is None else self.z.value.ravel()

    def _expression(self, z, size):
        """F over `size`, and the constraints that define it."""
        if self.loss == "logistic":
            return cp.sum(cp.logistic(-cp.multiply(self.y, self.A @ z))) / size, []
        residual = cp.Variable(len(self.y), complex=z.is_complex())
        links = [self.A @ z - self.y == size**0.5 * residual]
        if self.loss == "huber":
            return cp.sum(cp.huber(residual, self.delta / size**0.5)) / 2, links
        return cp.sum_squares(residual) / 2, links

    def fits(self):
        """Least-squares fits at each rank, which beat cvxpy where λ is next to nothing."""
        if self.constraints or self.loss == "logistic":
            return []
        return [np.linalg.lstsq(self.A, self.y, rcond=10.0**-k)[0] for k in range(2, 16, 2)]

    def target_size(self):
        """About the norm that Az has for a good fit."""
        return np.linalg.norm(self.y)

    def force_scale(self, z):
        """For each entry of z, the size of the terms that its optimality condition balances."""
        return np.abs(self._slope(self.A @ z)) @ np.abs(self.A) + self.lam

    def _slope(self, u):
        if self.loss == "logistic":
            return -self.y * expit(-self.y * u)
        return (u - self.y).clip(-self.delta, self.delta) if self.loss == "huber" else u - self.y


class LinkReference(Reference):
    """The same for one of `LINKS`, with A acting on the flattened z."""

    def __init__(self, family, problem):
        A, self.y, self.weights, self.power, lam, unit, self.offset = problem.rounded("float64")
        self.A, self.lam = np.kron(A * unit, np.eye(self.y.shape[1])), lam * unit
        self.link, self.has_intercept = LINKS[family.loss], family.intercept
        self._set_penalty(family)

    def misfit(self, z):
        with np.errstate(all="ignore"):
            values = self.link.value(self._predictor(self.A @ z), self.y, self.power)
        return float(self.weights @ np.where(self.weights[:, None] > 0, values, 0).sum(axis=1))

    def rounding(self, z, eps):
        u, step = self._predictor(self.A @ z), 1e-6
        sizes = (np.abs(self.A) @ np.abs(z)).reshape(u.shape) + np.abs(u) + np.abs(self.offset) + 1
        noise, slope = ROUNDING * eps * sizes.ravel(), self._slope_at(u)
        first = np.eye(u.shape[1])[0]
        curvature = np.abs(self._slope_at(u + step * first) - slope) / step
        of_penalty = ROUNDING * eps * self.lam * np.abs(z).sum()
        return np.linalg.norm(noise * slope) + curvature @ noise**2 / 2 + of_penalty

    def fits(self):
        return []

    def target_size(self):
        return self.y.size**0.5

    def _predictor(self, product):
        u = product.reshape(self.y.shape) + self.offset
        u = np.where(self.weights[:, None] > 0, u, 0)
        return (
            u + self.link.intercept(u, self.y, self.power, self.weights)
            if self.has_intercept
            else u
        )

    def _slope(self, product):
        return self._slope_at(self._predictor(product))

    def _slope_at(self, u):
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                self.weights[:, None] * self.link.slope(u, self.y, self.power)
            ).ravel()

    def _expression(self, z, size):
        u, counts = cp.reshape(self.A @ z, self.y.shape, order="C") + self.offset, self.weights > 0
        if self.has_intercept:
            u += np.ones((len(self.y), 1)) @ cp.Variable((1, self.y.shape[1]))
        values = self.link.expression(u[counts], self.y[counts], self.power)
        return cp.sum(self.weights[counts] @ values) / size, []


def reference_for(family, problem):
    return (LinkReference if family.loss in LINKS else Reference)(family, problem)
