"""The Lasso with α chosen by cross-validation."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator, check_cv

from jaxfb import _jax
from jaxfb._types import ArrayLike, Untyped
from jaxfb.api.path import path
from jaxfb.estimators.base import Data
from jaxfb.estimators.design import Design, Matrix
from jaxfb.estimators.lasso import AbstractLasso, enet_path
from jaxfb.losses.least_squares import LeastSquares
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.regularizers.l1 import L1


@dataclass(eq=False, repr=False, kw_only=True)
class LassoCV(AbstractLasso):
    """`Lasso`, with the α whose mean squared error on held-out folds is least. y has one column.

    Args:
        eps: The ratio of the grid's smallest α to its largest, which is the least to give w = 0.
        alphas: The length of that geometric grid, or a grid of one's own.
        cv: A number of folds (5 by default), a splitter, or pairs of training and test indices.
        n_jobs: How many folds to fit at once, on threads, or −1 for one on each core.
        verbose: Accepted and ignored. The other parameters are those of `Lasso`.

    Attributes:
        alpha_: The α chosen. The attributes of `Lasso` describe its fit to all the data.
        alphas_: The grid, in falling order.
        mse_path_: The held-out errors, of shape (alphas, folds).

    Example:
        >>> import numpy as np
        >>> from jaxfb.estimators import LassoCV
        >>> X = np.random.default_rng(0).normal(size=(40, 3))
        >>> LassoCV().fit(X, 2 * X[:, 0]).coef_.round(3).tolist()
        [1.998, 0.0, 0.0]
    """

    eps: float = 1e-3
    alphas: int | ArrayLike = 100
    precompute: bool | str | np.ndarray = "auto"
    cv: int | BaseCrossValidator | Iterable | None = None
    verbose: bool | int = False
    n_jobs: int | None = None

    @staticmethod
    def path(X: Matrix, y: ArrayLike, **options: Any) -> tuple[np.ndarray | list[int], ...]:
        """`ElasticNet.path` with an `l1_ratio` of 1, as scikit-learn's `lasso_path` is."""
        return enet_path(X, y, l1_ratio=1.0, **options)

    def _design_and_regularizer(self, data: Data) -> tuple[Design, AbstractRegularizer]:
        design = self._design(data)
        self.alphas_ = self._grid(design, data.y[:, 0], self.alphas, self.eps)
        splitter: Untyped = check_cv(self.cv)  # pyright: ignore[reportArgumentType]
        first, *others = splitter.split(data.X, data.y[:, 0])
        # The first fold goes alone, so that the program is compiled only once.
        found, workers = [self._errors(data, *first)], self._workers()
        found += _jax.on_threads(lambda fold: self._errors(data, *fold), others, workers)
        errors = np.stack(found, axis=1)
        self.mse_path_ = np.squeeze(errors)
        self.alpha_ = self.alphas_[errors.mean(axis=1).argmin()]
        return design, L1(self.alpha_, positive=self.positive)

    def _workers(self) -> int:
        count = int(self.n_jobs or 1)
        return count if count > 0 else max(_jax.cores() + 1 + count, 1)

    def _errors(self, data: Data, train: np.ndarray, test: np.ndarray) -> np.ndarray:
        """The mean squared error on the `test` rows, for each α."""
        X, y, weights = data.X, data.y[:, 0], data.sample_weight
        if not (weights[train].any() and weights[test].any()):
            raise ValueError("`sample_weight` is zero throughout one of the folds of `cv`.")
        # Rows that are left out keep their place, so that all folds have one shape.
        repeats = np.bincount(np.arange(len(y))[train], minlength=len(y))
        design = self._design(data._replace(sample_weight=weights * repeats))
        centred, mean = design.centred(y)
        loss = LeastSquares(design.matrix, centred, weights=design.weights)
        regularizer = L1(1.0, positive=self.positive)
        limits = {"tol": self._solver_tol(), "max_steps": self._max_steps()}
        found = path(loss, regularizer, self.alphas_, throw=False, **limits)
        self._check_outcome(found)
        coef, intercept = design.split(np.asarray(found.x).T)
        residuals = X[test] @ coef + (mean + intercept - y[test, None])
        return np.average(residuals**2, axis=0, weights=weights[test])
