"""A problem, and a point of it together with the dual point that is carried along.

Rounding x changes ∇F by about eps‖aⱼ‖‖Ax‖ in entry j, which can exceed λ. So θ = f′(Ax) is state:
each move updates it, by what x loses of the move to rounding too, as conjugate gradient carries its
residual. If it strays from f′(Ax) by more than rounding, it is replaced (van der Vorst and Ye,
2000). It therefore always belongs to data that differ from the given ones by rounding error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers import features, rounding
from jaxfb.solvers.rounding import Norms


class Position(NamedTuple):
    """A point with its structure; Ax; and θ."""

    manifold: AbstractManifold
    predictor: PyTree
    dual: PyTree


class Evaluation(NamedTuple):
    """F at a point, with the gradient that its `dual` point gives."""

    x: PyTree
    predictor: PyTree
    dual: PyTree
    value: Scalar
    gradient: PyTree


class Problem(NamedTuple):
    """F + sR, where the continuation `factor` s ends at 1."""

    loss: AbstractLoss
    regularizer: AbstractRegularizer
    norms: Norms
    factor: Scalar

    def predictor(self, x: PyTree) -> PyTree:
        """Ax, at the cost of the nonzero features where those tend to be few."""
        is_wide = features.is_wide(self.loss, self.regularizer, x)
        return self.loss.sparse_predictor(x) if is_wide else self.loss.predictor(x)

    def moved(
        self, start: Position, manifold: AbstractManifold, change: PyTree | None = None
    ) -> Position:
        """The position at `manifold`, after that `change` of Ax."""
        loss, x = self.loss, manifold.point
        if change is None:
            change = self.predictor(_tree.sub(x, start.manifold.point))
        predictor = _tree.add(start.predictor, change)
        dual = _tree.add(start.dual, loss.dual_change(start.predictor, change))
        if loss.is_quadratic:
            return Position(manifold, predictor, dual)
        loss, predictor = loss.with_intercept_in(predictor)
        # The update is of first order; and without an A, its error is no error in the data.
        is_sound = loss.has_samples or self.is_short(change, x)
        if loss.is_self_concordant:
            is_sound = _tree.max_abs(change) <= _tree.eps(x) ** 0.5
        return Position(manifold, predictor, self._checked(loss, x, predictor, dual, is_sound))

    def evaluate(self, x: PyTree, dual: PyTree | None = None) -> Evaluation:
        """F at `x`, with the carried `dual` point if that is close enough."""
        loss, predictor = self.loss.with_intercept_in(self.predictor(x))
        dual = loss.dual_at(predictor) if dual is None else self._checked(loss, x, predictor, dual)
        return Evaluation(x, predictor, dual, loss.value_at(predictor), loss.adjoint_of(dual))

    def is_short(self, move: PyTree, x: PyTree) -> Flag:
        """Whether F is quadratic along `move`, to within rounding."""
        return self.norms.of_move(move) <= _tree.eps(x) ** 0.5 * self.norms.of_move(x)

    def _checked(
        self,
        loss: AbstractLoss,
        x: PyTree,
        predictor: PyTree,
        dual: PyTree,
        is_sound: Flag | bool = True,
    ) -> PyTree:
        fresh, dual = loss.dual_at(predictor), loss.balanced(predictor, dual)
        error = rounding.of_predictor(loss, self.norms, x, predictor)
        is_close = rounding.is_close(loss, self.norms, predictor, dual, fresh, error)
        return _tree.where(is_sound & is_close, dual, fresh)


def problem_of(loss: AbstractLoss, regularizer: AbstractRegularizer, x: PyTree) -> Problem:
    return Problem(loss, regularizer, rounding.norms_of(loss, x), _tree.as_real(1, x))


def evaluate(loss: AbstractLoss, x: PyTree, predictor: PyTree | None = None) -> Evaluation:
    """F at `x`, with θ = f′(Ax)."""
    loss, predictor = loss.with_intercept_in(loss.predictor(x) if predictor is None else predictor)
    dual = loss.dual_at(predictor)
    return Evaluation(x, predictor, dual, loss.value_at(predictor), loss.adjoint_of(dual))


def at_origin(loss: AbstractLoss, like: PyTree) -> Evaluation:
    zero = _tree.zeros_like(like)
    shape = jax.eval_shape(lambda: loss.predictor(zero))
    return evaluate(loss, zero, jax.tree.map(jnp.zeros_like, shape))
