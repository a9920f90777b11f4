"""The Lasso and the elastic net, with scikit-learn's parameters."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from sklearn.base import MultiOutputMixin, RegressorMixin

from jaxfb.estimators.base import Data
from jaxfb.estimators.design import Design, padded_columns
from jaxfb.estimators.penalised import AbstractPenalisedModel, elastic_net, strength


@dataclass(eq=False, repr=False, kw_only=True)
class AbstractLasso(RegressorMixin, AbstractPenalisedModel):
    """The parameters that scikit-learn's coordinate-descent models share."""

    fit_intercept: Any = True
    precompute: Any = False
    copy_X: Any = True
    max_iter: Any = 1000
    tol: Any = 1e-4
    positive: Any = False
    random_state: Any = None
    selection: Any = "cyclic"

    def _steps_in(self, iterations: int) -> int:
        # A few iterations still stop a fit early, and the default allows what `solve` does.
        return iterations * min(iterations, 100)

    def _design(self, data: Data) -> Design:
        columns = padded_columns(data.X.shape[1])
        return Design(data.X, data.sample_weight, bool(self.fit_intercept), columns)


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

    alpha: Any = 1.0
    _: KW_ONLY
    warm_start: Any = False

    def _pose(self, data: Data) -> tuple[Design, Any]:
        return self._design(data), elastic_net(strength(self.alpha), 1, self.positive)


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

    alpha: Any = 1.0
    _: KW_ONLY
    l1_ratio: Any = 0.5
    warm_start: Any = False

    def _pose(self, data: Data) -> tuple[Design, Any]:
        return self._design(data), elastic_net(strength(self.alpha), self.l1_ratio, self.positive)
