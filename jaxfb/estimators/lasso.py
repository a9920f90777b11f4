"""The Lasso and the elastic net, with scikit-learn's parameters."""

import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from jaxfb import _inputs
from jaxfb._types import ArrayLike
from jaxfb.api.certificates import lambda_max
from jaxfb.estimators.base import Data
from jaxfb.estimators.design import Design, Matrix, padded_columns
from jaxfb.estimators.penalised import AbstractPenalisedModel, checked_alpha, elastic_net
from jaxfb.losses.least_squares import LeastSquares
from jaxfb.regularizers.base import AbstractRegularizer

_LEAST_ALPHA = np.finfo(np.float64).resolution


@dataclass(eq=False, repr=False, kw_only=True)
class AbstractLasso(RegressorMixin, AbstractPenalisedModel):
    """The parameters that scikit-learn's coordinate-descent models share."""

    fit_intercept: bool = True
    precompute: bool | str | np.ndarray = False
    copy_X: bool = True
    max_iter: int = 1000
    tol: float = 1e-4
    positive: bool = False
    random_state: int | np.random.RandomState | None = None
    selection: str = "cyclic"

    def _steps_in(self, iterations: int) -> int:
        # A few iterations still stop a fit early, and the default allows what `solve` does.
        return iterations * min(iterations, 100)

    def _design(self, data: Data) -> Design:
        columns = padded_columns(data.X.shape[1])
        return Design(data.X, data.sample_weight, bool(self.fit_intercept), columns)

    def _grid(
        self,
        design: Design,
        y: np.ndarray,
        alphas: int | ArrayLike,
        eps: float,
        l1_ratio: float = 1,
    ) -> np.ndarray:
        """`alphas` in falling order; or that many, from the least α that gives w = 0."""
        if not isinstance(alphas, numbers.Integral):
            given = np.asarray(_inputs.real("alphas", alphas, _inputs.NON_NEGATIVE))
            if given.ndim != 1:
                raise ValueError(f"`alphas` must be an integer or a list, not {alphas!r}.")
            return np.sort(given)[::-1]
        count = _inputs.count("alphas", alphas, minimum=1)
        eps = float(_inputs.scalar("eps", eps, _inputs.POSITIVE))
        if l1_ratio == 0:
            raise ValueError(
                "With an `l1_ratio` of 0 no α gives w = 0, so `alphas` must be a list."
            )
        loss = LeastSquares(design.matrix, design.centred(y)[0], weights=design.weights)
        top = float(lambda_max(loss, elastic_net(1.0, l1_ratio, self.positive)))
        if top <= _LEAST_ALPHA:
            return np.full(count, _LEAST_ALPHA)
        return np.geomspace(top, eps * top, count)


def enet_path(
    X: Matrix,
    y: ArrayLike,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    alphas: int | ArrayLike = 100,
    precompute: bool | str | np.ndarray = "auto",
    Xy: ArrayLike | None = None,
    copy_X: bool = True,
    coef_init: ArrayLike | None = None,
    verbose: bool | int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    **params: Any,
) -> tuple[np.ndarray | list[int], ...]:
    """The elastic net with no intercept, for each α from the largest down. y has one axis.

    As in scikit-learn, `l1_ratio` is 0.5 by default even for `Lasso.path`. `eps` and `alphas` are
    those of `LassoCV`, and `params` are further parameters of `ElasticNet`, such as `tol`.
    `precompute`, `Xy`, `copy_X`, `verbose` and `check_input` are accepted and ignored.

    Returns:
        The αs; the coefficients, of shape (features, αs); the duality gaps; and, with
        `return_n_iter`, the iterations.
    """
    model = ElasticNet(l1_ratio=l1_ratio, positive=positive, fit_intercept=False, **params)
    features, y = model._check_data(X, y)
    if y.ndim != 1:
        raise ValueError(f"`y` must have one axis for a path, but has shape {y.shape}.")
    coef = np.zeros(features.shape[1]) if coef_init is None else np.asarray(coef_init, float)
    if coef.shape != features.shape[1:]:
        raise ValueError(f"`coef_init` must have shape {features.shape[1:]}, not {coef.shape}.")
    fits = []
    with jax.enable_x64(True):
        design = model._design(Data(features, y, np.ones(len(y))))
        alphas = model._grid(design, y, alphas, eps, l1_ratio)
        for alpha in alphas:
            regularizer = elastic_net(alpha, l1_ratio, positive)
            fits.append(model._fit_target(design, regularizer, y, design.join(coef, 0.0)))
            coef = fits[-1].coef
    coefs, _, n_iters, gaps = zip(*fits, strict=True)
    found = alphas, np.stack(coefs, axis=1).astype(features.dtype), np.array(gaps)
    return (*found, list(n_iters)) if return_n_iter else found


@dataclass(eq=False, repr=False)
class Lasso(MultiOutputMixin, AbstractLasso):
    """Minimises ‖y − Xw − b‖²/(2 · samples) + α‖w‖₁, for each column of y.

    Args:
        alpha: α ≥ 0.
        fit_intercept: Whether to fit b, which is never penalised.
        max_iter: The solver may take `max_iter` · min(`max_iter`, 100) steps.
        tol: The relative duality gap above which a `ConvergenceWarning` is given. The solver
            itself aims for 1e-10, or for `tol` if that is smaller.
        positive: Whether to require w ≥ 0.
        warm_start: Whether to start from the last `coef_`.
        precompute: Accepted and ignored, as are `copy_X`, `random_state` and `selection`.

    Attributes:
        coef_: w, of shape (features,) or (targets, features). `sparse_coef_` is the same, sparse.
        intercept_: b.
        dual_gap_: A bound on the objective's distance from its minimum.
        n_iter_: The least `max_iter` that allows the steps taken.

    Example:
        >>> from jaxfb.estimators import Lasso
        >>> model = Lasso(alpha=0.1).fit([[0, 1], [1, 1], [2, 1]], [0, 1, 2])
        >>> model.coef_.round(6).tolist(), round(float(model.intercept_), 6)
        ([0.85, 0.0], 0.15)
    """

    alpha: float = 1.0
    _: KW_ONLY
    warm_start: bool = False

    l1_ratio: ClassVar[float] = 1.0
    path = staticmethod(enet_path)

    def _design_and_regularizer(self, data: Data) -> tuple[Design, AbstractRegularizer]:
        return self._design(data), elastic_net(checked_alpha(self.alpha), 1, self.positive)


@dataclass(eq=False, repr=False)
class ElasticNet(MultiOutputMixin, AbstractLasso):
    """Minimises ‖y − Xw − b‖²/(2 · samples) + αρ‖w‖₁ + α(1 − ρ)‖w‖²/2, for each column of y.

    ρ is `l1_ratio`. The other parameters and the attributes are those of `Lasso`.

    Example:
        >>> from jaxfb.estimators import ElasticNet
        >>> model = ElasticNet(alpha=2 / 3, l1_ratio=0.5).fit([[0], [1], [2]], [0, 1, 2])
        >>> model.coef_.round(6).tolist()
        [0.333333]
    """

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5
    warm_start: bool = False

    path = staticmethod(enet_path)

    def _design_and_regularizer(self, data: Data) -> tuple[Design, AbstractRegularizer]:
        return self._design(data), elastic_net(
            checked_alpha(self.alpha), self.l1_ratio, self.positive
        )
