"""A quadratic model of F, on which a first phase takes no exponential and fits no intercept."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Flag, Scalar
from jaxfb.losses.base import AbstractForwardOperator, AbstractLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.operators.curvature import along_rows
from jaxfb.operators.hessians import AbstractFeatureHessian, AbstractHessian, GramHessian, Rounded
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers import rounding, tuning
from jaxfb.solvers.backward import has_manifold, manifold_of, penalty
from jaxfb.solvers.problem import Evaluation, Problem


class QuadraticModel(AbstractForwardOperator):
    """∇F(x) = ∇F(anchor) + H(x − anchor).

    With H in single precision the error is relative to x − anchor. So each new anchor refines the
    last, as in mixed-precision iterative refinement, and the answer is as accurate as the gradient.
    """

    anchor: Array
    anchor_gradient: Array
    hessian: AbstractHessian
    # The factors that take a move into the range of single precision, and a product back out of it.
    factors: tuple[Array, Array] | None

    def __init__(self, anchor: Array, gradient: Array, rounded: Rounded) -> None:
        self.anchor, self.anchor_gradient, self.factors = anchor, gradient, None
        self.hessian, scales = rounded
        if scales is not None:
            scales = along_rows(scales, anchor) if scales.ndim else scales
            moves = jnp.where(scales > 0, jnp.abs(gradient) / scales, 0) + scales * jnp.abs(anchor)
            self.factors = scales / _tree.unit(moves), scales * _tree.unit(moves)

    def predictor(self, x: Array) -> Array:
        if self.factors is None:
            return self.hessian(x - self.anchor)
        return self.hessian(_tree.single(_tree.scale(self.factors[0], x - self.anchor)))

    def gradient_at(self, predictor: Array) -> Array:
        return self.anchor_gradient + self._unscaled(predictor)

    def secant(self, move: Array, new: Array, old: Array) -> Scalar:
        # The `where` keeps XLA from handing the widening to its library for sums, which is slow.
        return _tree.dot(move, jnp.where(move == 0, 0, self._unscaled(new - old)))

    def _unscaled(self, predictor: Array) -> Array:
        if self.factors is None:
            return predictor
        return _tree.scale(self.factors[1], predictor.astype(self.anchor.dtype))


def is_modelled(loss: AbstractLoss, regularizer: AbstractRegularizer) -> bool:
    """Whether the first phase works on a quadratic model of F, exact or not."""
    return loss.is_quadratic or (loss.is_self_concordant and has_manifold(regularizer))


def rounded(hessian: AbstractHessian, x: Array) -> Rounded:
    """`hessian` in single precision if that is faster, else as it is."""
    found = hessian.rounded() if _tree.eps(x) < jnp.finfo(jnp.float32).eps else None
    return Rounded(hessian, None) if found is None else found


def multiplied_out(hessian: AbstractHessian, features: int) -> GramHessian | None:
    """The Gram matrix, if a product with it is cheaper on so many `features`."""
    if not (isinstance(hessian, AbstractFeatureHessian) and hessian.has_matrix):
        return None
    limit = max(tuning.GRAM_RATIO * hessian.max_rank, tuning.CHEAP_DIMENSION)
    return hessian.multiplied_out() if features <= min(limit, 2 * tuning.MAX_FACTORISED) else None


def shared_gram(loss: AbstractLoss, hessian: AbstractHessian, x: PyTree) -> GramHessian | None:
    """That of a small least-squares problem, which serves every round."""
    is_small = loss.is_quadratic and len(x) <= tuning.MAX_WHOLE
    return multiplied_out(hessian, len(x)) if is_small else None


def towards(
    problem: Problem, at: Evaluation, end: AbstractManifold, is_wanted: Flag
) -> AbstractManifold:
    """The minimiser `end` of the model of F; or if that is too far, a point on the way.

    That makes a proximal Newton step (Lee, Sun and Saunders, 2014).
    """
    loss, regularizer, move = problem.loss, problem.regularizer, _tree.sub(end.point, at.x)
    if loss.is_quadratic:
        return end
    change = problem.predictor(move)
    before, after = (problem.factor * penalty(regularizer, x) for x in (at.x, end.point))
    noise = rounding.of_sum(at.value + after)
    # Self-concordance makes this length descend (Bach, 2010).
    longest = 2 * _tree.max_abs(change)
    safe = jnp.where(longest > 0, jnp.log1p(longest) / longest, 1)

    def shorten(state: tuple[Scalar, Flag]) -> tuple[Scalar, Flag]:
        # R is convex, so it lies below its chord.
        t = state[0]
        has_failed = ~(
            loss.value_at(at.predictor + t * change) - at.value + t * (after - before) <= noise
        )
        shorter = jnp.clip(t / 2, safe, 8 * safe)
        return jnp.where(has_failed, shorter, t), has_failed & (shorter > safe)

    t, _ = _jax.while_loop(lambda s: s[1], shorten, (jnp.ones_like(safe), is_wanted), chunk=2)
    x = _tree.where(t > 0, at.x + t * move, at.x)
    return _jax.select(t != 1, lambda _: manifold_of(regularizer, x), end)
