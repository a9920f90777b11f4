"""The Lasso and the elastic net, with scikit-learn's parameters and skglm's."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, TypedDict, Unpack

import jax
import numpy as np
from sklearn.base import MultiOutputMixin

from jaxfb._types import ArrayLike
from jaxfb.estimators.base import Data
from jaxfb.estimators.design import Design, Matrix
from jaxfb.estimators.grids import grid
from jaxfb.estimators.multi_task import group_elastic_net
from jaxfb.estimators.penalised import checked_alpha, elastic_net
from jaxfb.estimators.squares import AbstractSkglmSquares
from jaxfb.regularizers.base import AbstractRegularizer


class _SolverParameters(TypedDict, total=False):
    """Those of `ElasticNet` that `enet_path` passes on."""

    max_iter: int
    tol: float
    random_state: int | np.random.RandomState | None
    selection: str
    max_epochs: int | None
    p0: int
    ws_strategy: str


class _PathParameters(_SolverParameters, total=False):
    """Those of `enet_path` that `lasso_path` passes on."""

    eps: float
    alphas: int | ArrayLike
    precompute: bool | str | np.ndarray
    Xy: ArrayLike | None
    copy_X: bool
    coef_init: ArrayLike | None
    verbose: bool | int
    return_n_iter: bool
    positive: bool
    check_input: bool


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
    **params: Unpack[_SolverParameters],
) -> tuple[np.ndarray | list[int], ...]:
    """The elastic net with no intercept, for each α from the largest down.

    A y with two axes is fitted by `MultiTaskElasticNet`. As in scikit-learn, `l1_ratio` is 0.5 by
    default even for `Lasso.path`. `eps` and `alphas` are those of `LassoCV`, and `params` are
    further parameters of `ElasticNet`, such as `tol`. `precompute`, `Xy`, `copy_X`, `verbose` and
    `check_input` are accepted and ignored.

    Returns:
        The αs; the coefficients, of shape (features, αs) or (tasks, features, αs); the duality
        gaps; and, with `return_n_iter`, the iterations.

    Example:
        >>> from jaxfb.estimators import enet_path
        >>> enet_path([[1], [-1]], [3, -3], alphas=[2.0, 6.0])[1].round(6).tolist()
        [[0.0, 1.0]]
    """
    model = ElasticNet(l1_ratio=l1_ratio, positive=positive, fit_intercept=False, **params)
    features, y = model._check_data(X, y)
    if y.ndim > 1 and positive:
        raise ValueError(
            "`positive` cannot be used with a `y` of several tasks. Fit each task apart."
        )
    shape = *y.shape[1:], features.shape[1]
    coef = np.zeros(shape) if coef_init is None else np.asarray(coef_init, float)
    if coef.shape != shape:
        raise ValueError(f"`coef_init` must have shape {shape}, not {coef.shape}.")

    def penalty(alpha: float) -> AbstractRegularizer:
        if y.ndim > 1:
            return group_elastic_net(alpha, l1_ratio, y.shape[1])
        return elastic_net(alpha, l1_ratio, positive)

    fits = []
    with jax.enable_x64(True):
        design = model._design(Data(features, y, np.ones(len(y))))
        alphas = grid(alphas, eps, model._loss(design, y)[0], penalty(1.0), l1_ratio)
        for alpha in alphas:
            fits.append(model._fit_target(design, penalty(alpha), y, design.join(coef.T, 0.0)))
            coef = fits[-1].coef
    coefs, _, n_iters, gaps = zip(*fits, strict=True)
    found = alphas, np.stack(coefs, axis=-1).astype(features.dtype), np.array(gaps)
    return (*found, list(n_iters)) if return_n_iter else found


def lasso_path(
    X: Matrix, y: ArrayLike, **options: Unpack[_PathParameters]
) -> tuple[np.ndarray | list[int], ...]:
    """`enet_path` with an `l1_ratio` of 1.

    Example:
        >>> from jaxfb.estimators import lasso_path
        >>> lasso_path([[1], [-1]], [3, -3], alphas=[1.0, 3.0])[1].round(6).tolist()
        [[0.0, 2.0]]
    """
    return enet_path(X, y, l1_ratio=1.0, **options)


@dataclass(eq=False, repr=False)
class Lasso(MultiOutputMixin, AbstractSkglmSquares):
    """Minimises ‖y − Xw − b‖²/(2 · samples) + α‖w‖₁, for each column of y.

    Args:
        alpha: α ≥ 0.
        fit_intercept: Whether to fit b, which is never penalised.
        max_iter: The solver may take `max_iter` · min(`max_iter`, 100) steps.
        tol: The relative duality gap above which a `ConvergenceWarning` is given. The solver
            itself aims for 1e-10, or for `tol` if that is smaller.
        positive: Whether to require w ≥ 0.
        warm_start: Whether to start from the last `coef_`.
        max_epochs: If given, the solver may take `max_iter` · `max_epochs` steps, as in skglm.
        precompute: Accepted and ignored, as are `copy_X`, `random_state`, `selection`, and skglm's
            `p0`, `verbose` and `ws_strategy`.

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
    positive: bool = False
    warm_start: bool = False

    l1_ratio: ClassVar[float] = 1.0
    path = staticmethod(enet_path)

    def _design_and_regularizer(self, data: Data) -> tuple[Design, AbstractRegularizer]:
        return self._design(data), elastic_net(checked_alpha(self.alpha), 1, self.positive)


@dataclass(eq=False, repr=False)
class ElasticNet(MultiOutputMixin, AbstractSkglmSquares):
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
    positive: bool = False
    warm_start: bool = False

    path = staticmethod(enet_path)

    def _design_and_regularizer(self, data: Data) -> tuple[Design, AbstractRegularizer]:
        return self._design(data), elastic_net(
            checked_alpha(self.alpha), self.l1_ratio, self.positive
        )
