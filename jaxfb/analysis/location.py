"""Where a supposed solution lies: its manifold, its accuracy, and the margin of (ND)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfb import _inputs, _jax, _tree
from jaxfb._types import Flag, Scalar, ScalarLike
from jaxfb.api.arguments import check_partly_smooth
from jaxfb.linalg.conjugate_gradient import conjugate_gradient
from jaxfb.linalg.eigenvalues import top_eigenvector
from jaxfb.losses.base import AbstractLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import AbstractPartlySmooth, AbstractRegularizer
from jaxfb.regularizers.convert import RegularizerLike
from jaxfb.solvers import backward, driver, verdict
from jaxfb.solvers.base import Limits, Round
from jaxfb.solvers.problem import Evaluation, at_origin, evaluate, problem_of
from jaxfb.solvers.solution import Solution
from jaxfb.solvers.tangent_system import TangentSystem

_MAX_NEWTON_PRODUCTS = 200


class Location(NamedTuple):
    """What is known of a point before any eigenvalue is computed.

    Attributes:
        manifold: The active manifold, whose `point` stands for x*.
        gradient: ∇F there.
        beta: 1/Lipschitz; for a loss that knows no constant, 1/‖∇²F‖ there.
        residual: As `Solution.residual`.
        error: An estimate of the distance to the exact solution.
        margin: That of (ND), or 0 where `error` and rounding could account for it.
    """

    manifold: AbstractManifold
    gradient: PyTree
    beta: Scalar
    residual: Scalar
    is_solution: Flag
    error: Scalar
    margin: Scalar

    def system(self, loss: AbstractLoss) -> TangentSystem:
        hessian = loss.hessian_at(loss.predictor(self.manifold.point))
        return TangentSystem(hessian, self.manifold, self.gradient)


def partly_smooth(
    loss: AbstractLoss, regularizer: RegularizerLike, x: PyTree
) -> AbstractPartlySmooth:
    """`regularizer` as one object, on points like `x` or like that of a `Solution`."""
    point = _inputs.tree("x", x.x if isinstance(x, Solution) else x)
    return check_partly_smooth("The analysis", loss, regularizer, point)


def locate(
    loss: AbstractLoss, regularizer: RegularizerLike, x: PyTree, tol: ScalarLike | None = None
) -> Location:
    """The location of a `Solution` or a point; a `ValueError` if it is visibly no solution."""
    regularizer = partly_smooth(loss, regularizer, x)
    manifold = x.manifold if isinstance(x, Solution) else None
    x = loss.as_point("x", _inputs.tree("x", x.x if isinstance(x, Solution) else x))
    if tol is None:
        tol = 1e-6 if _tree.eps(x) < 1e-10 else 1e-3
    tol = _inputs.scalar("tol", tol, _inputs.POSITIVE)
    location = _locate(loss, regularizer, x, manifold, tol)
    if _jax.is_concrete(location.is_solution) and not location.is_solution:
        raise ValueError(
            f"`x` is not a solution of this problem: its residual is {location.residual:.1e}, "
            f"against a `tol` of {np.asarray(tol):.1e}. Pass the result of "
            "`solve(loss, regularizer)` for the same loss and regularizer."
        )
    return location


def inverse_lipschitz(loss: AbstractLoss, x: PyTree) -> Scalar:
    """β, as the solvers take it; from the Hessian at `x` if the loss knows no constant."""
    lipschitz = loss.lipschitz
    if lipschitz is None:
        hessian = loss.hessian_at(loss.predictor(x))
        top = top_eigenvector(hessian, x)
        lipschitz = _tree.dot(top, hessian(top))
    return _tree.as_real(1 / jnp.where(lipschitz == 0, 1, lipschitz), x)


@_jax.jit
def _locate(
    loss: AbstractLoss,
    regularizer: AbstractRegularizer,
    x: PyTree,
    manifold: AbstractManifold,
    tol: Scalar,
) -> Location:
    loss, regularizer, x, manifold = _jax.stop_gradient((loss, regularizer, x, manifold))
    problem, given = problem_of(loss, regularizer, x), evaluate(loss, x)
    scales, _ = driver.scales_of(problem, at_origin(loss, x), refits=True)
    beta = inverse_lipschitz(loss, x)
    if manifold is None:
        forward = _tree.add_scaled(x, -beta, given.gradient)
        manifold = backward.backward(regularizer, forward, beta)
    elif type(manifold) is not type(jax.eval_shape(lambda: backward.manifold_of(regularizer, x))):
        raise ValueError("`x` is the solution for another kind of regularizer. Pass its `.x`.")

    rounding = _tree.eps(x) * _tree.norm(x)
    no, none = jnp.array(False), jnp.int32(0)
    point = Round(manifold, None, none, beta, 16 * rounding)
    limits = Limits(_tree.as_real(tol, x), none, no)
    found = verdict.assess(problem, scales, point, limits, _tree.as_real(-jnp.inf, x), no, True)
    # The step that read the structure may have solved a problem that `x` itself did not.
    moved = _tree.norm(_tree.sub(manifold.point, x)) - 16 * rounding
    scale = beta * (_tree.norm(scales.gradient) + _tree.norm(given.gradient))
    residual = jnp.maximum(found.residual, jnp.where(moved <= 0, 0, moved / scale))
    valid = loss.is_valid() & backward.is_valid(regularizer)

    at = found.at
    system = TangentSystem(loss.hessian_at(at.predictor), manifold, at.gradient)
    correction = _newton_step(system, beta)
    location = Location(
        manifold=manifold,
        gradient=at.gradient,
        beta=beta,
        residual=residual,
        is_solution=valid & (residual <= _tree.as_real(tol, x)),
        error=_tree.norm(correction) + rounding,
        margin=_certain_margin(system, at, beta, correction),
    )
    # A function's closure is out of reach of the first `stop_gradient`.
    return jax.lax.stop_gradient(location)


def _newton_step(system: TangentSystem, beta: Scalar) -> PyTree:
    """Roughly x* − x. The damping keeps rounding errors in a kernel from growing."""
    damping = _tree.eps(beta) ** 0.5 / beta
    step, _ = conjugate_gradient(
        lambda v: _tree.add_scaled(system(v), damping, v),
        system.manifold.project(_tree.scale(-1, system.gradient())),
        0.01,
        _MAX_NEWTON_PRODUCTS,
    )
    return step


def _certain_margin(
    system: TangentSystem, at: Evaluation, beta: Scalar, correction: PyTree
) -> Scalar:
    """The margin, or 0 unless the exact solution surely has a positive one on this manifold."""
    manifold = system.manifold
    rounding = 16 * _tree.eps(beta) * (_tree.max_abs(at.x) + beta * _tree.max_abs(at.gradient))
    margin = manifold.margin(_tree.scale(-1, at.gradient))
    doubt = 2 * _tree.norm(system.hessian(correction)) + rounding / beta
    # A degenerate solution may also be approached from a larger manifold, on whose edge it lies.
    jitter = _tree.scale(rounding, manifold.project(_tree.random_like(at.x)))
    moves = _tree.scale(2, correction), jitter, _tree.scale(-1, jitter)
    reaches = jax.vmap(manifold.reach)(jax.tree.map(lambda *v: jnp.stack(v), *moves))
    return jnp.where((margin > doubt) & (jnp.min(reaches) > 1), margin, 0)
