"""A step along the active manifold (§4.5).

It is the Riemannian Newton method (Absil, Mahony and Sepulchre, 2008), with a projected line search
(Bertsekas, 1982).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Count, Flag, LinearMap, Scalar
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.manifolds.point import Point
from jaxfb.operators.hessians import AbstractHessian
from jaxfb.regularizers.base import (
    AbstractBlockSeparable,
    AbstractRegularizer,
    AbstractThresholding,
    declares,
)
from jaxfb.solvers import backward, features, preconditioners, rounding, tangent_system, tuning
from jaxfb.solvers.problem import Evaluation, Position, Problem
from jaxfb.solvers.rounding import ROUNDING, Norms
from jaxfb.solvers.tangent_system import Goal, Step, TangentSystem


class Outcome(NamedTuple):
    """Whether a step ended on the manifold's edge; was taken whole; and left more to do there."""

    is_blocked: Flag
    has_arrived: Flag
    is_rough: Flag


def system_at(
    problem: Problem, start: Position, gram: AbstractHessian | None = None
) -> TangentSystem:
    geometry = backward.geometry(problem.regularizer, start.manifold, problem.norms)
    hessian = problem.loss.hessian_at(start.predictor)
    gradient = problem.loss.adjoint_of(start.dual)
    is_flat = backward.is_polyhedral(problem.regularizer, geometry.point)
    return TangentSystem(hessian, geometry, gradient, problem.factor, gram, is_flat)


def direction(
    problem: Problem,
    system: TangentSystem,
    dual: PyTree,
    pull: PyTree,
    goal: Goal,
    may_factorise: bool = True,
) -> tuple[Step, LinearMap | None]:
    """`tangent_system.solve` with the best preconditioner; and that, if the manifold is curved."""
    found = []

    def solve(
        system: TangentSystem,
        regularizer: AbstractRegularizer,
        norms: Norms,
        pull: PyTree,
        size: int,
    ) -> Step:
        size *= may_factorise
        inverse, fits = preconditioners.preconditioner(
            system, regularizer, norms, size, goal.max_steps > 0
        )
        found.append(inverse)
        steps = jnp.where(fits, jnp.minimum(goal.max_steps, tuning.REFINEMENTS), goal.max_steps)
        is_exact = fits & problem.loss.is_quadratic
        own = goal._replace(rtol=jnp.where(is_exact, _tree.eps(pull), goal.rtol), max_steps=steps)
        return tangent_system.solve(system, inverse, norms, dual, pull, own, 2 if size else 8)

    step = preconditioners.on_active_features(
        system, problem.regularizer, problem.norms, pull, solve
    )
    return step, found[0] if is_curved(problem.regularizer, pull) else None


def refined(
    problem: Problem, manifold: AbstractManifold, at: Evaluation, is_wanted: Flag
) -> Evaluation:
    """`at` with the dual point of the Newton step, whose gradient is stationary on `manifold`."""
    start, loss, eps = Position(manifold, at.predictor, at.dual), problem.loss, _tree.eps(at.x)
    system, pull = system_at(problem, start), manifold.gradient()
    goal = Goal(eps, jnp.where(is_wanted, 10 * tuning.CG_STEPS, 0))
    step, _ = direction(problem, system, loss.weigh(at.dual), pull, goal)
    dual = at.dual + loss.dual_change(at.predictor, step.change)
    gradient = loss.adjoint_of(dual)
    noise = ROUNDING * eps * problem.norms.of_dual(loss.weigh(dual)) * problem.norms.columns
    left = manifold.project(gradient + pull + system.curvature(step.direction))
    gradient -= jnp.where(jnp.abs(left) <= rounding.spread(manifold, noise, left), left, 0)
    # No λ of 0 could hold what the projection leaves, or the rounding at an entry that is held.
    noise *= jnp.where(manifold.project(jnp.ones_like(gradient)) == 0, 1, eps**0.5)
    return at._replace(dual=dual, gradient=jnp.where(abs(gradient) <= noise, 0, gradient))


def to_edge(problem: Problem, start: Position, step: Step) -> tuple[Position, Outcome]:
    """`step` as far as the edge of the manifold, for a quadratic model that is exact."""
    reach = start.manifold.reach(step.direction) * (1 + ROUNDING * _tree.eps(step.direction))
    move, change = _tree.scale(jnp.minimum(reach, 1), step[:2])
    end = problem.moved(start, start.manifold.retract(move), change)
    return end, Outcome(reach <= 1, reach > 1, ~step.has_converged)


class _Trial(NamedTuple):
    end: Position
    t: Scalar
    correction: PyTree | None
    tried: Count
    has_passed: Flag


def search(
    problem: Problem,
    start: Position,
    system: TangentSystem,
    step: Step,
    inverse: LinearMap | None = None,
) -> tuple[Position, Outcome]:
    """A point along `step` that does not raise F + sR, or else the `start`.

    It tries the whole step, with every entry that would cross the edge of the manifold stopped
    there; then shorter ones down to the first crossing, which always descends; then thirds of that.

    Following a curved manifold changes Ax, which at a small λ costs more than the step gains (the
    Maratos effect). Given the `inverse` of K, each length gets second-order corrections.
    """
    geometry, x, eps = system.manifold, start.manifold.point, _tree.eps(step.direction)
    # Just past the edge, so that rounding cannot leave the blocking entry short of it.
    reach = geometry.reach(step.direction) * (1 + ROUNDING * eps)
    move, tries = system.move(step.direction), 1 if inverse is None else 3
    if features.is_restrictable(problem.regularizer, x):
        lost = jnp.abs(x)
    else:
        # Any entry may round as the largest does, but the search must see what that does to Ax.
        peak, size = _tree.max_abs(x), problem.norms.of_move(x)
        lost = jax.tree.map(lambda n: jnp.minimum(peak, size / n), problem.norms.columns)

    def attempt(last: _Trial) -> _Trial:
        lengths, is_new = last.tried // tries, last.tried % tries == 0
        nearer = jnp.where(lengths < 3, jnp.sqrt(last.t * reach), reach)
        shorter = jnp.where(last.t <= reach, last.t / jnp.where(lengths < 12, 3, 30), nearer)
        t = jnp.where(is_new & (lengths > 0), shorter, last.t)
        v, correction = _tree.scale(t, step.direction), None
        if inverse is not None:
            error = _tree.sub(_tree.add_scaled(x, t, move), last.end.manifold.point)
            more = _tree.add(last.correction, inverse(geometry.project(system.hessian(error))))
            correction = _tree.where(is_new, _tree.zeros_like(x), more)
            v = _tree.add(v, correction)
        manifold = geometry.retract(v)
        if inverse is not None and declares(problem.regularizer, AbstractThresholding):
            # Stopping at a curved edge spoils the whole step, and at full rank nothing need stop.
            passes = (t == 1) & (reach < 1) & (geometry.dimension == _tree.real_size(x))
            beyond = functools.partial(backward.manifold_of, problem.regularizer, _tree.add(x, v))
            manifold = _jax.when(passes, lambda _: beyond(), manifold)

        # The dual point takes the whole step, even what x loses of it to rounding.
        rest = _tree.add_scaled(_tree.sub(manifold.point, x), -t, move)
        rest = jax.tree.map(lambda e, v: jnp.where(abs(e) <= ROUNDING * eps * v, 0, e), rest, lost)
        change = _tree.add_scaled(problem.predictor(rest), t, step.change)
        end = problem.moved(start, manifold, change)
        rise, noise = _rise(problem, start, end, geometry, change)
        # A step past the edge may just undo what the last one let in, so it must be seen to gain.
        rise += jnp.where(t <= reach, -noise, noise)
        is_sure = _has_exact_model(problem, x) & (t <= reach) & jnp.isfinite(rise)
        return _Trial(end, t, correction, last.tried + 1, (rise <= 0) | is_sure)

    def goes_on(trial: _Trial) -> Flag:
        return (step.steps > 0) & ~trial.has_passed & (trial.tried < tuning.TRIALS)

    correction = None if inverse is None else _tree.zeros_like(x)
    longest = _longest(problem, start, geometry, step, move)
    first = _Trial(start, longest, correction, jnp.int32(0), jnp.array(False))
    end, t, _, _, has_passed = _jax.while_loop(goes_on, attempt, first, chunk=1)
    is_whole = has_passed & (t == 1) & (reach > 1)
    # F curves in the units of the columns, and R in those of x.
    is_short = problem.is_short(move, x) & (_tree.max_abs(move) <= eps**0.5 * _tree.max_abs(x))
    is_done = step.has_converged & (_has_exact_model(problem, x) | is_short)
    outcome = Outcome(
        is_blocked=has_passed & (t >= reach),
        has_arrived=is_whole | (step.has_converged & (step.steps == 0)),
        is_rough=has_passed & ~(is_whole & is_done),
    )
    return _tree.where(has_passed, end, start), outcome


def _longest(
    problem: Problem, start: Position, geometry: AbstractManifold, step: Step, move: PyTree
) -> Scalar:
    """1, unless that promises far more than there is to gain, as it can where f″ vanishes."""
    (loss, regularizer, _, factor), one = problem, _tree.as_real(1, move)
    if loss.is_quadratic or not (isinstance(loss, AbstractLinearLoss) and loss.has_conjugate):
        return one
    slope = _tree.dot(loss.weigh(start.dual), step.change)
    slope += factor * _tree.dot(geometry.gradient(), move)
    most = loss.value_at(start.predictor) + factor * backward.penalty(regularizer, geometry.point)
    return jnp.where(-slope > 4 * most, 4 * most / -slope, one)


def _rise(
    problem: Problem, start: Position, end: Position, geometry: AbstractManifold, change: PyTree
) -> tuple[Scalar, Scalar]:
    """How far F + sR rose, and the rounding error of that."""
    loss, regularizer, x, new = *problem[:2], start.manifold.point, end.manifold.point
    margin, slope = ROUNDING * _tree.eps(x), loss.weigh(_tree.add(start.dual, end.dual))
    # The trapezoid rule keeps the digits that a difference of two values of F loses.
    of_loss = _tree.dot(slope, change) / 2
    force = problem.norms.of_dual(loss.weigh(start.dual))
    noise = 2 * margin * force * problem.norms.of_move(_tree.sub(new, x))
    noise += margin * _tree.dot(*(jax.tree.map(jnp.abs, v) for v in (slope, change)))
    if not loss.is_quadratic:
        before, after = (loss.value_at(p.predictor) for p in (start, end))
        error = rounding.of_predictor(loss, problem.norms, x, start.predictor)
        error = rounding.of_sum(before) + 2 * error * force
        checked = jnp.clip(of_loss, after - before - error, after - before + error)
        is_short = problem.is_short(_tree.sub(new, x), x) & jnp.isfinite(after)
        of_loss = jnp.where(is_short, of_loss, checked)

    if isinstance(end.manifold, Point):
        # R may have no value, but it is convex.
        pull = end.manifold.subgradient
        size = _tree.dot(*(jax.tree.map(jnp.abs, v) for v in (geometry.gradient(), x)))
        of_penalty, size = _tree.dot(pull, _tree.sub(new, x)), 2 * size
    else:
        before = backward.penalty(regularizer, x)
        of_penalty, size = backward.penalty(regularizer, new) - before, jnp.abs(before)
    return of_loss + problem.factor * of_penalty, noise + problem.factor * margin * size


def _has_exact_model(problem: Problem, x: PyTree) -> bool:
    regularizer = problem.regularizer
    is_quadratic = backward.is_polyhedral(regularizer, x) or features.has_pieces(regularizer, x)
    return problem.loss.is_quadratic and is_quadratic


def is_curved(regularizer: AbstractRegularizer, x: PyTree) -> bool:
    """Whether the manifold itself may be, so that a retraction leaves the tangent space."""
    is_separable = declares(regularizer, AbstractBlockSeparable)
    return not (is_separable or backward.is_polyhedral(regularizer, x))
