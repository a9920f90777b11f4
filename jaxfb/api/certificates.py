"""What duality says of a problem without solving it."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _inputs, _jax, _tree
from jaxfb._types import Flag, Scalar
from jaxfb.api.arguments import check_linear, check_problem
from jaxfb.linalg.roots import differentiable_root
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.prox.arrow_hurwicz import clipped
from jaxfb.regularizers.base import (
    AbstractConjugable,
    AbstractRegularizer,
    AbstractThresholding,
    declares,
)
from jaxfb.regularizers.composite import composite_of
from jaxfb.regularizers.convert import RegularizerLike
from jaxfb.solvers import duality, newton
from jaxfb.solvers.backward import backward, manifold_of
from jaxfb.solvers.duality import DualProblem
from jaxfb.solvers.problem import Evaluation, at_origin, evaluate, problem_of


def lambda_max(loss: AbstractLoss, regularizer: RegularizerLike) -> Scalar:
    """The least λ at which the minimiser of F + λR has no penalised part.

    The regularizer's own weights are factors, so pass `L1(1.0)`. Unpenalised directions,
    such as the mean under total variation, are fitted first. It is differentiable, except for
    `FusedLasso`, `GeneralizedL1`, `SparseGroupL1` and the `TotalVariation` of an image, where it
    is found by iteration: pass those problems through `jax.lax.stop_gradient`. For an
    isotropic or complex image it may be too high by about 1e-5 of itself. If the best constant lies
    outside the bounds of a `TotalVariation`, the result is only an upper bound.

    Example:
        >>> import jaxfb as fb
        >>> round(float(fb.lambda_max(fb.LeastSquares([[1, 1], [0, 1]], [3, 1]), fb.L1(1.0))), 12)
        4.0
    """
    loss = check_linear("lambda_max", loss)
    regularizer = check_problem(loss, regularizer)
    if not declares(regularizer, AbstractThresholding):
        raise TypeError(
            f"`lambda_max` is not defined for `regularizer`: no multiple of "
            f"{type(regularizer).__name__} is known to hold x at 0, as a norm's does. Choose the "
            "range of λ yourself."
        )
    return _lambda_max(loss, regularizer)


def duality_gap(loss: AbstractLoss, regularizer: RegularizerLike, x: PyTree) -> Scalar:
    """An upper bound on F(x) + R(x) − min (F + R), which is 0 at a minimiser.

    The dual point is the usual one, from the residual. Where rounding alone makes that infeasible,
    as for `Box(0, inf)` or a λ of 0, it is the one after a Newton step on the manifold of `x`, and
    the bound holds up to rounding errors in A. Derivatives hold the gap constant.

    Example:
        >>> import jaxfb as fb
        >>> loss = fb.LeastSquares([[1, 1], [0, 1]], [3, 1])
        >>> float(fb.duality_gap(loss, fb.L1(1.0), [1.0, 1.0]))
        0.0
    """
    loss = check_linear("duality_gap", loss)
    regularizer = check_problem(loss, regularizer)
    if not loss.has_conjugate:
        raise TypeError(
            "`duality_gap` needs a `conjugate`, which `loss` was not given. Pass one to "
            "`Pointwise`, or judge a solve by `Solution.residual`."
        )
    if not declares(regularizer, AbstractConjugable):
        raise TypeError(
            f"`duality_gap` needs the conjugate of `regularizer`, which "
            f"{type(regularizer).__name__} does not declare. Judge a solve by "
            "`Solution.residual`."
        )
    x = _inputs.tree("x", x)
    gap, has_gap = _plain_gap(loss, regularizer, x)
    # Most problems never need the second program, which takes longer to compile.
    if _jax.is_concrete(has_gap) and has_gap:
        return gap
    return _refined_gap(loss, regularizer, x, gap, has_gap)


@_jax.jit
def _lambda_max(loss: AbstractLinearLoss, regularizer: AbstractThresholding) -> Scalar:
    fitted = _fit_unpenalised(loss, regularizer)
    descent = duality.penalised_part(regularizer, -loss.gradient_at(loss.predictor(fitted)))
    # Rounded up, so that solving at this λ gives exact zeros.
    threshold = regularizer.polar(descent) * (1 + 8 * _tree.eps(descent))
    return jnp.where(loss.is_valid() & regularizer.is_valid(), threshold, jnp.nan)


def _fit_unpenalised(loss: AbstractLinearLoss, regularizer: AbstractConjugable) -> Array:
    """The solver's own fit, differentiated through its optimality condition and not its loop."""
    fitted = _jax.stop_gradient(DualProblem(loss, regularizer)).fit_unpenalised()
    project = regularizer.unpenalised_subspace(fitted)
    if project is None:
        return fitted
    fitted = differentiable_root(lambda x: loss.gradient_at(loss.predictor(x)), fitted, project)
    composite = composite_of(regularizer, fitted)
    return clipped(fitted, composite and composite.bounds)


@_jax.jit
def _plain_gap(
    loss: AbstractLinearLoss, regularizer: AbstractConjugable, x: PyTree
) -> tuple[Scalar, Flag]:
    """The gap at the usual dual point, and whether that closes at a minimiser."""
    loss, regularizer, x = _jax.stop_gradient((loss, regularizer, loss.as_point("x", x)))
    origin, at = at_origin(loss, x), evaluate(loss, x)
    dual, stepped = DualProblem(loss, regularizer), _stepped(loss, regularizer, at)
    gap = dual.gap(at, stepped, _tree.norm(origin.gradient)).total
    has_gap = dual.is_penalised(x) & dual.can_close(origin)
    return jnp.where(loss.is_valid() & regularizer.is_valid(), gap, jnp.nan), has_gap


@_jax.jit
def _refined_gap(
    loss: AbstractLinearLoss, regularizer: AbstractConjugable, x: PyTree, gap: Scalar, has_gap: Flag
) -> Scalar:
    loss, regularizer, x = _jax.stop_gradient((loss, regularizer, loss.as_point("x", x)))

    def refined(gap: Scalar) -> Scalar:
        at = evaluate(loss, x)
        point = newton.refined(
            problem_of(loss, regularizer, x), manifold_of(regularizer, x), at, ~has_gap
        )
        scale = _tree.norm(point.gradient) + _tree.norm(at.gradient)
        dual, stepped = DualProblem(loss, regularizer), _stepped(loss, regularizer, at)
        return jnp.minimum(gap, dual.gap(point, stepped, scale, refits=False).total)

    return _jax.when(~has_gap, refined, gap)


def _stepped(
    loss: AbstractLoss, regularizer: AbstractRegularizer, at: Evaluation
) -> AbstractManifold:
    beta = loss.rough_beta(at.predictor, at.gradient)
    return backward(regularizer, _tree.add_scaled(at.x, -beta, at.gradient), beta)
