"""An estimator for any loss and any regularizer."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from sklearn.base import is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import ClassifierTags, RegressorTags, Tags

from jaxfb import _inputs
from jaxfb._types import ArrayLike, Scalar, Untyped
from jaxfb.api.arguments import check_problem
from jaxfb.estimators.base import AbstractLinearModel, Data, Fit
from jaxfb.estimators.design import Design, Matrix, padded_columns
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.least_squares import LeastSquares
from jaxfb.losses.logistic import Logistic
from jaxfb.losses.smooth import Smooth
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.regularizers.elastic_net import ElasticNet
from jaxfb.regularizers.l1 import L1
from jaxfb.regularizers.separable import Separable
from jaxfb.regularizers.zero import Zero
from jaxfb.solvers.base import AbstractSolver
from jaxfb.solvers.hybrid import Hybrid


@dataclass(eq=False, repr=False)
class GeneralizedLinearEstimator(AbstractLinearModel):
    """Minimises F(Xw + b)/samples + αR(w). It is a classifier if the loss is `Logistic`.

    Several targets, or more than two classes, are fitted together: R then sees w in the shape
    (features, targets), so that `GroupL1` or `Nuclear` can couple them.

    Args:
        loss: `LeastSquares`, `Logistic`, or any function `(A, y, weights=...) -> loss`, such as
            `functools.partial(Huber, delta=1.0)`. `A.apply(w)` gives the predictions, and rows
            whose weight is 0 must not count.
        regularizer: R; `None` means `L1(1.0)`.
        alpha: α > 0.
        solver: Any solver; `None` means `Hybrid()`.
        max_iter: The budget of solver steps.
        tol: As in `Lasso`, and so are `fit_intercept` and `warm_start`.

    Attributes:
        coef_: Shaped as in `Lasso` or `SparseLogisticRegression`, and so is `intercept_`.
        n_iter_: The steps taken.

    Example:
        >>> import jaxfb as fb
        >>> from jaxfb.estimators import GeneralizedLinearEstimator
        >>> model = GeneralizedLinearEstimator(fb.LeastSquares, fb.Box(0.0, 0.5))
        >>> model.fit([[0], [1], [2]], [0, 1, 2]).coef_.tolist()
        [0.5]
    """

    loss: Callable[..., AbstractLoss] = LeastSquares
    regularizer: AbstractRegularizer | None = None
    _: KW_ONLY
    alpha: float = 1.0
    solver: AbstractSolver | None = None
    fit_intercept: bool = True
    max_iter: int = 100_000
    tol: float = 1e-4
    warm_start: bool = False

    def score(self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The accuracy of a classifier, or the R² of a regressor."""
        metric = accuracy_score if is_classifier(self) else r2_score
        return float(metric(y, self.predict(X), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        if self._loss_class is Logistic:
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        else:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
            tags.target_tags.multi_output = True
        return tags

    @property
    def _loss_class(self) -> Callable[..., AbstractLoss]:
        return self.loss.func if isinstance(self.loss, functools.partial) else self.loss

    def _fit(self, data: Data, start: Fit) -> Fit:
        if not callable(self.loss) or isinstance(self.loss, AbstractLoss):
            raise TypeError(
                "`loss` must build a loss from the data, as `LeastSquares` itself does."
            )
        alpha = float(_inputs.scalar("alpha", self.alpha, _inputs.POSITIVE))
        regularizer = L1(1.0) if self.regularizer is None else self.regularizer
        targets = 0 if data.y.shape[1] == 1 else slice(None)
        y, (X, _, sample_weight) = data.y[:, targets], data
        # Centring finds the intercept of least squares. Any other loss needs a column for it.
        centre = bool(self.fit_intercept)
        has_column = centre and self._loss_class is not LeastSquares
        constant = _spread(X) if has_column else 0.0
        columns = X.shape[1] + has_column
        columns = padded_columns(columns) if _is_entrywise(regularizer) else columns
        design = Design(X, sample_weight, centre, columns, constant)
        y, mean = (design.rows(y), 0.0) if has_column else design.centred(y)
        # α divides F, since a regularizer that gives only a prox cannot be scaled.
        loss: AbstractLoss = self.loss(design.matrix, y, weights=design.weights / alpha)
        check_problem(loss, regularizer)

        x0: PyTree = design.join(start.coef[targets].T, start.intercept[targets])
        if has_column:
            loss, regularizer = Smooth(_joined, loss), Separable((regularizer, Zero()))
            x0 = x0[:-1], x0[-1:]
        solver = Hybrid() if self.solver is None else self.solver
        max_steps = _inputs.count("max_iter", self.max_iter, minimum=1)
        solution = self._solve(loss, regularizer, solver, x0=x0, max_steps=max_steps)
        coef, intercept = design.split(np.concatenate(solution.x) if has_column else solution.x)
        return Fit(np.atleast_2d(coef.T), np.atleast_1d(mean + intercept), int(solution.num_steps))


def _joined(parts: tuple[Array, Array], loss: AbstractLoss) -> Scalar:
    """`loss` as a function of (w, b)."""
    return loss.value_at(loss.predictor(jnp.concatenate(parts)))


def _is_entrywise(regularizer: AbstractRegularizer) -> bool:
    """Whether R treats every entry alike and alone, so that extra columns change nothing."""
    is_uniform = all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(regularizer))
    return isinstance(regularizer, L1 | ElasticNet) and is_uniform


def _spread(X: Untyped) -> float:
    """The features' typical standard deviation: a column of this value suits the same step."""
    squares = X.power(2) if hasattr(X, "power") else X**2
    variance = squares.mean() - np.square(np.asarray(X.mean(axis=0))).mean()
    return float(variance) ** 0.5 if variance > 0 else 1.0
