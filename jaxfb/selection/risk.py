"""Estimates of a fit's error on new data, from its tangent system and with no refit."""

from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfb import _inputs, _jax, _tree
from jaxfb._types import Flag, Scalar
from jaxfb.api.arguments import check_linear, check_partly_smooth, check_type
from jaxfb.api.homotopy import Path
from jaxfb.linalg import lapack
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.regularizers.base import AbstractPartlySmooth
from jaxfb.regularizers.convert import RegularizerLike
from jaxfb.selection.leverage import Leverage, by_sample, capacities, leverage
from jaxfb.solvers.backward import manifold_of
from jaxfb.solvers.problem import Evaluation, evaluate
from jaxfb.solvers.solution import AbstractSolution, Solution

_Summary = Callable[[AbstractLinearLoss, Evaluation, Leverage], Array]


def degrees_of_freedom(
    loss: AbstractLoss,
    regularizer: RegularizerLike,
    solution: Solution | Path,
    *,
    probes: int | None = None,
) -> Float[Array, "..."]:
    """The trace of the hat matrix on the solution's manifold (Vaiter and others, 2017).

    For least squares it is Σ ∂uᵢ/∂yᵢ, which Stein's unbiased risk estimate needs; for the Lasso,
    the number of nonzeros. Curvature of R lowers it, each intercept adds 1, and a complex entry
    counts as two. It is NaN for a solve that failed, and has no derivative.

    Args:
        loss: Any loss built on A.
        regularizer: As it was given to `solve` or to `path`.
        solution: Their result. A `Path` gives one number for each λ.
        probes: Estimate it from this many random vectors. By default it is exact, unless the
            manifold is too large for a basis; then 128 are used.

    Example:
        >>> import jaxfb as fb
        >>> loss = fb.LeastSquares([[1, 1], [0, 1]], [3, 1])
        >>> path = fb.path(loss, fb.L1(1.0), [5.0, 3.0, 1.0])
        >>> fb.degrees_of_freedom(loss, fb.L1(1.0), path).round(9).tolist()
        [0.0, 1.0, 2.0]
    """
    return _estimate("degrees_of_freedom", _trace, loss, regularizer, solution, probes)


def leave_one_out(
    loss: AbstractLoss,
    regularizer: RegularizerLike,
    solution: Solution | Path,
    *,
    probes: int | None = None,
) -> Array:
    """Each sample's u = Ax + offset + intercept, about as a fit without that sample would give it.

    It takes one Newton step on the solution's manifold, at the same λ (Rad and Maleki, 2020):

        uᵢ + hᵢ/(1 − hᵢ) · f′(uᵢ)/f″(uᵢ),   where hᵢ is the sample's leverage.

    That is exact for least squares with a polyhedral R or an elastic net, wherever leaving the
    sample out keeps the manifold. For a matrix A a sample is a row of y; otherwise it is an entry.
    The result has the shape of u, after an axis of λs for a `Path`. The arguments are those of
    `degrees_of_freedom`.

    Example:
        >>> import jaxfb as fb
        >>> loss = fb.LeastSquares([[1], [1], [1]], [1, 2, 6])
        >>> fb.leave_one_out(loss, fb.L1(1.0), fb.solve(loss, fb.L1(1.0))).round(9).tolist()
        [3.5, 3.0, 1.0]
    """
    return _estimate("leave_one_out", _left_out, loss, regularizer, solution, probes)


def _trace(_loss: AbstractLinearLoss, _at: Evaluation, blocks: Leverage) -> Scalar:
    return jnp.sum(blocks.inverse * blocks.curvature)


def _left_out(loss: AbstractLinearLoss, at: Evaluation, blocks: Leverage) -> Array:
    """u + (I − JD)⁻¹Jθ, block by block, by the Woodbury identity."""
    theta = by_sample(loss, loss.weigh(loss.dual_at(at.predictor)))
    identity = jnp.eye(theta.shape[1], dtype=theta.dtype)[None]
    rest = identity - _jax.matmul(blocks.inverse, blocks.curvature)
    change = jnp.linalg.solve(rest, _jax.matmul(blocks.inverse, theta[..., None]))
    # A sample that alone decides some direction of x leaves no information when it goes.
    is_determined = jax.vmap(lapack.singular_values)(rest)[:, -1:] > _tree.eps(theta) ** (3 / 4)
    change = jnp.where(is_determined, change[..., 0], jnp.nan)
    return loss.prediction(at.x) + _tree.from_real(at.predictor, change.ravel())


def _estimate(
    caller: str,
    summary: _Summary,
    loss: AbstractLoss,
    regularizer: RegularizerLike,
    solution: Solution | Path,
    probes: int | None,
) -> Array:
    loss = check_linear(caller, loss)
    regularizer = check_partly_smooth(f"`{caller}`", loss, regularizer)
    check_type("solution", solution, AbstractSolution, "solve(loss, regularizer)")
    probes = None if probes is None else _inputs.count("probes", probes, minimum=1)
    x, is_path = loss.as_point("x", None), isinstance(solution, Path)
    mismatch = ValueError(
        "`solution` must be that of `solve` or `path` for the same loss and regularizer. "
        "For a batch, use `jax.vmap`."
    )
    kind = type(jax.eval_shape(lambda: manifold_of(regularizer, x)))
    if type(solution.manifold) is not kind or jnp.shape(solution.x)[is_path:] != x.shape:
        raise mismatch
    sizes = capacities(x, _dimensions(solution))
    result, matches = _of_each((loss, regularizer, solution), summary, sizes, probes)
    if _jax.is_concrete(matches) and not _jax.inspect(np.all, matches):
        raise mismatch
    return result


@_jax.jit
def _dimensions(solution: Solution | Path) -> Array:
    def dimension(manifold: PyTree) -> Array:
        return manifold.dimension

    return (jax.vmap(dimension) if isinstance(solution, Path) else dimension)(solution.manifold)


@eqx.filter_custom_jvp
@_jax.jit
def _of_each(
    problem: tuple[AbstractLinearLoss, AbstractPartlySmooth, Solution | Path],
    summary: _Summary,
    sizes: tuple[int, ...],
    probes: int | None,
) -> tuple[Array, Array]:
    """The `summary` of each solution, and whether its objective is that of this problem."""
    loss, regularizer, solutions = problem
    at_zero = jnp.nan_to_num(jnp.abs(loss.value_at(jnp.zeros_like(loss.data.y))), posinf=0)

    def of_one(regularizer: AbstractPartlySmooth, solution: AbstractSolution) -> tuple[Array, Flag]:
        assert solution.manifold is not None and solution.objective is not None
        at, root = evaluate(loss, solution.x), _tree.eps(solution.x) ** 0.5
        objective = loss.whole_value_at(at.predictor) + regularizer.value(at.x)
        slack = root * (jnp.abs(objective) + root * loss.predictor_size(at.predictor) ** 2)
        matches = jnp.abs(objective - solution.objective) <= slack + root**2 * at_zero
        found = summary(loss, at, leverage(loss, regularizer, solution.manifold, at, sizes, probes))
        return jnp.where(solution.success & matches, found, jnp.nan), matches | ~solution.success

    if isinstance(solutions, Path):
        return jax.lax.map(lambda row: of_one(regularizer.scaled(row.lams), row), solutions)
    return of_one(regularizer, solutions)


@_of_each.def_jvp
def _refuse(_primals: PyTree, _tangents: PyTree) -> NoReturn:
    raise TypeError(
        "`degrees_of_freedom` and `leave_one_out` have no derivative. Pass their arguments through "
        "`jax.lax.stop_gradient`, or differentiate the scores of `cross_validate`."
    )
