"""Models that solve one problem for each target."""

import abc
import bisect

import numpy as np
from sklearn.base import is_classifier

from jaxfb import _inputs
from jaxfb.api.certificates import duality_gap
from jaxfb.estimators.base import AbstractLinearModel, Data, Fit
from jaxfb.estimators.design import Design
from jaxfb.losses.least_squares import LeastSquares
from jaxfb.losses.logistic import Logistic
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.regularizers.elastic_net import ElasticNet
from jaxfb.regularizers.l1 import L1

_FRACTION: _inputs.Requirement = ("in [0, 1]", lambda v: (v >= 0) & (v <= 1))


class AbstractPenalisedModel(AbstractLinearModel):
    """The mean squared error over 2, or a classifier's mean logistic loss, plus a penalty."""

    max_iter: int

    @abc.abstractmethod
    def _design_and_regularizer(self, data: Data) -> tuple[Design, AbstractRegularizer]:
        """The design, and the regularizer of its columns."""

    @abc.abstractmethod
    def _steps_in(self, iterations: int) -> int:
        """The solver steps that this many of the original estimator's iterations stand for."""

    def _iterations_for(self, steps: int) -> int:
        """The least `max_iter` that allows this many `steps`."""
        return bisect.bisect_left(range(steps + 1), steps, key=self._steps_in)

    def _max_steps(self) -> int:
        return self._steps_in(_inputs.count("max_iter", self.max_iter, minimum=1))

    def _fit(self, data: Data, start: Fit) -> Fit:
        design, regularizer = self._design_and_regularizer(data)
        fits = [
            self._fit_target(design, regularizer, y, design.join(coef, intercept))
            for y, coef, intercept in zip(data.y.T, start.coef, start.intercept, strict=True)
        ]
        coef, intercept, n_iter, gap = map(np.array, zip(*fits, strict=True))
        if len(fits) == 1 or is_classifier(self):
            return Fit(coef, intercept, int(n_iter.max()), gap.max())
        return Fit(coef, intercept, n_iter.tolist(), gap)

    def _fit_target(
        self, design: Design, regularizer: AbstractRegularizer, y: np.ndarray, x0: np.ndarray
    ) -> Fit:
        if is_classifier(self):
            loss, mean = Logistic(design.matrix, design.rows(y), weights=design.weights), 0.0
        else:
            y, mean = design.centred(y)
            loss = LeastSquares(design.matrix, y, weights=design.weights)
        solution = self._solve(loss, regularizer, x0=x0, max_steps=self._max_steps())
        coef, intercept = design.split(solution.x)
        n_iter = self._iterations_for(int(solution.num_steps))
        gap = float(duality_gap(loss, regularizer, solution.x))
        return Fit(coef, mean + intercept, n_iter, gap)


def checked_alpha(alpha: float) -> float:
    return float(_inputs.scalar("alpha", alpha, _inputs.NON_NEGATIVE))


def elastic_net(
    alpha: float | np.ndarray, l1_ratio: float, positive: bool = False
) -> L1 | ElasticNet:
    """α(ρ‖x‖₁ + (1 − ρ)‖x‖²/2), with ρ = `l1_ratio` and α a number or one per entry."""
    ratio = float(_inputs.scalar("l1_ratio", l1_ratio, _FRACTION))
    if ratio == 1:
        return L1(alpha, positive=positive)
    return ElasticNet(alpha * ratio, alpha * (1 - ratio), positive=positive)
