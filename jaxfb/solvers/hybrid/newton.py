"""`Hybrid`'s second phase: one step along the active manifold (§4.5).

It is the Riemannian Newton method (Absil, Mahony and Sepulchre, 2008), or nonlinear conjugate
gradient, with a projected line search (Bertsekas, 1982).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Count, Flag, Scalar
from jaxfb.linalg.semidefinite import Damped
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.operators.hessians import AbstractHessian
from jaxfb.regularizers.base import (
    AbstractBlockSeparable,
    AbstractPartlySmooth,
    AbstractThresholding,
    declares,
)
from jaxfb.solvers import features, refinement, termination, tuning
from jaxfb.solvers.backward import manifold_of, penalty
from jaxfb.solvers.hybrid.switching import Outcome
from jaxfb.solvers.problem import Assessment, Evaluation, Problem
from jaxfb.solvers.tangent_system import TangentSystem, solve_system

# K⁻¹ times a vector, if the flag is set.
_Inverse: TypeAlias = Callable[[PyTree, Flag], PyTree]


class Care(NamedTuple):
    """How much work a step is worth.

    Attributes:
        is_wanted: False for a member of a batch that is in the other phase.
        refine: Whether to win back the digits that forming and factorising K loses.
        correct: Whether to make second-order corrections on a curved manifold.
        max_cg_steps: The budget of a matrix-free solve.
    """

    is_wanted: Flag
    refine: Flag
    correct: Flag
    max_cg_steps: Count


class Search(NamedTuple):
    """What nonlinear conjugate gradient remembers of its last step; zeros start it afresh."""

    gradient: PyTree
    direction: PyTree


def step(
    problem: Problem,
    hessian: AbstractHessian,
    manifold: AbstractManifold,
    last: Assessment,
    search: Search | None,
    care: Care,
) -> tuple[AbstractManifold, Outcome, Search | None]:
    """Newton's step from `manifold.point`; with a `search`, conjugate gradient's."""
    regularizer, at, eps = problem.regularizer, last.at, _tree.eps(last.objective)
    assert isinstance(regularizer, AbstractPartlySmooth)
    is_flat = _has_flat_manifolds(regularizer, at.x)
    gradient = at.gradient if is_flat else _refined_gradient(problem, manifold, at, care.refine)
    system = TangentSystem(hessian, manifold, gradient, problem.factor)
    solver = Damped(
        jnp.clip(last.fixed_point**0.5, eps**0.5, tuning.MAX_FORCING), care.max_cg_steps
    )

    def inverse(b: PyTree, is_wanted: Flag) -> PyTree:
        return solve_system(system, regularizer, b, solver, care.is_wanted & is_wanted)

    if search is None:
        # What the rounding error of ∇F seems to gain along a flat direction. R has no part in it.
        noise = termination.SUM_ROUNDING * eps * jnp.abs(at.value)
        direction = _newton_direction(system, inverse, care.refine, noise)
    else:
        direction, search = _conjugate_direction(system, search)
    corrections = None if is_flat else (inverse, care.correct)
    found, has_moved = _line_search(problem, system, last, direction, care.is_wanted, corrections)
    outcome = Outcome(
        succeeded=has_moved,
        hit_boundary=has_moved & (found.dimension < manifold.dimension),
        decrement=-_tree.dot(system.gradient(), direction) / 2,
        length=_tree.norm(direction),
    )
    return _tree.where(has_moved, found, manifold), outcome, search


def _has_flat_manifolds(regularizer: AbstractPartlySmooth, x: PyTree) -> bool:
    return regularizer.is_polyhedral(x) or declares(regularizer, AbstractBlockSeparable)


def _refined_gradient(
    problem: Problem, manifold: AbstractManifold, at: Evaluation, wanted: Flag
) -> PyTree:
    """∇F; if `wanted` and noisy, with the normal part that it has at the end of the Newton step.

    That part scales the curvature of a curved manifold. It is of the size of λ, which the rounding
    of x can swamp.
    """
    loss = problem.loss
    if not isinstance(loss, AbstractLinearLoss):
        return at.gradient

    def refined(gradient: PyTree) -> PyTree:
        change = refinement.refine(loss, manifold, at, problem.factor).dual.gradient - gradient
        return gradient + (change - manifold.project(change))

    noise = _tree.eps(at.x) * _tree.norm(at.x) / problem.beta
    is_noisy = noise > tuning.MAX_GRADIENT_NOISE * _tree.norm(at.gradient)
    return _jax.when(wanted & is_noisy, refined, at.gradient)


class _Refinement(NamedTuple):
    """`energy` and `direction_energy` are squared norms in the preconditioner's metric."""

    step: PyTree
    residual: PyTree
    direction: PyTree
    energy: Scalar
    direction_energy: Scalar
    steps: Count
    is_rough: Flag


def _newton_direction(
    system: TangentSystem, inverse: _Inverse, refine: Flag, noise: Scalar
) -> PyTree:
    """−K⁻¹ grad(F + R). For a quadratic F and a polyhedral R it ends on the minimiser.

    With `refine`, `inverse` only preconditions conjugate gradient. Its products go through A, and
    so resolve the curvatures that `inverse` cannot. A direction with no curvature at all is
    followed further only if it gains more than `noise`.
    """
    descent = _tree.scale(-1, system.gradient())
    unit, least_curvature = _tree.unit(descent), _tree.eps(descent) ** 0.5

    def improve(last: _Refinement) -> _Refinement:
        corrected = inverse(last.residual, last.is_rough)
        energy = _tree.dot(last.residual, corrected)
        weight = energy / last.energy
        direction = _tree.add_scaled(corrected, weight, last.direction)
        direction_energy = energy + weight**2 * last.direction_energy
        product = _jax.select(refine, system, direction)
        curvature = jnp.abs(_tree.dot(direction, product)) / energy
        is_curved = refine & (curvature > least_curvature)
        # The gain of a damped step. `energy` alone grows with the direction, on mere noise too.
        gain = energy * (energy / direction_energy)
        is_real = is_curved | (refine & (unit * gain > noise / unit))
        is_first = _tree.as_real(last.steps == 0, energy)
        length = jnp.where(is_real, 1 / jnp.maximum(curvature, least_curvature), is_first)
        change = _tree.scale(length, direction)
        step = _tree.where(length > 0, _tree.add(last.step, change), last.step)
        is_rough = is_curved & (_tree.norm(change) > tuning.REFINED_ENOUGH * _tree.norm(step))
        is_rough &= last.steps + 1 < tuning.MAX_REFINEMENTS
        residual = _tree.add_scaled(last.residual, -length, product)
        steps = last.steps + 1
        return _Refinement(step, residual, direction, energy, direction_energy, steps, is_rough)

    zero, b = _tree.zeros_like(descent), _tree.scale(1 / unit, descent)
    energies = jnp.full_like(unit, jnp.inf), jnp.zeros_like(unit)
    start = _Refinement(zero, b, zero, *energies, jnp.int32(0), jnp.array(True))
    return _tree.scale(unit, _jax.while_loop(lambda s: s.is_rough, improve, start, chunk=1).step)


def _conjugate_direction(system: TangentSystem, last: Search) -> tuple[PyTree, Search]:
    """The Polak–Ribière direction, transported by projection and scaled to the model's minimum."""
    project, gradient = system.manifold.project, system.gradient()
    size = _tree.unit(gradient)
    new, old = _tree.scale(1 / size, gradient), _tree.scale(1 / size, last.gradient)
    old_energy = _tree.dot(old, old)
    weight = jnp.where(old_energy > 0, _tree.dot(new, _tree.sub(new, old)) / old_energy, 0)
    direction = _tree.sub(_tree.scale(jnp.maximum(weight, 0), project(last.direction)), gradient)
    unit = _tree.scale(1 / size, direction)
    length = -_tree.dot(new, unit) / _tree.dot(unit, system(unit))
    return _tree.scale(length, direction), Search(gradient, direction)


class _Trial(NamedTuple):
    """The last `candidate`; the step length to try next, and how often it has been corrected."""

    candidate: AbstractManifold
    has_passed: Flag
    t: Scalar
    correction: PyTree | None
    corrections: Count


def _line_search(
    problem: Problem,
    system: TangentSystem,
    last: Assessment,
    direction: PyTree,
    is_wanted: Flag,
    corrections: tuple[_Inverse, Flag] | None,
) -> tuple[AbstractManifold, Flag]:
    """A point along `direction` that does not raise F + R, and whether there is one.

    It tries the whole step, with every entry that would cross the boundary of the manifold stopped
    there; then shorter ones down to the first crossing, which always descends; then halves that.

    Following a curved manifold changes Ax, which at a small λ costs more than the step gains (the
    Maratos effect). Second-order corrections undo that change, given K⁻¹ and whether to make them.
    """
    manifold, x, eps = system.manifold, system.manifold.point, _tree.eps(direction)
    is_usable = is_wanted & _tree.all_finite(direction)
    direction = _tree.where(is_usable, direction, _tree.zeros_like(direction))
    # Just past the boundary, so that rounding cannot leave the blocking entry short of it.
    edge = jnp.minimum(manifold.reach(direction) * (1 + eps**0.5), 1)
    ceiling = last.objective + termination.objective_noise(problem, last.objective)
    may_cross, crossed = _may_cross(problem, manifold), manifold
    if may_cross is not None:
        may_cross &= edge < 1
        end = _tree.add(x, direction)
        crossed = _jax.select(may_cross, lambda _: manifold_of(problem.regularizer, end), manifold)

    def attempt(trial: _Trial) -> _Trial:
        t, correction, count = trial.t, trial.correction, trial.corrections
        move = _tree.scale(t, direction)
        if corrections is not None:
            error, inverse = _tree.sub(_tree.add(x, move), trial.candidate.point), corrections[0]

            def corrected(so_far: PyTree) -> PyTree:
                change = manifold.project(system.hessian(error))
                return _tree.add(so_far, inverse(change, count > 0))

            correction = _jax.when(count > 0, corrected, correction)
            move = _tree.add(move, correction)
        candidate = manifold.retract(move)
        if may_cross is not None:
            candidate = _tree.where((t == 1) & may_cross, crossed, candidate)
        has_passed = _objective_near(problem, last.at, candidate.point) <= ceiling
        ratio = tuning.CROSSING_RATIO
        shorter = jnp.where(t > edge, jnp.clip(t / ratio, edge, ratio**2 * edge), t / 2)
        following = _Trial(candidate, has_passed, shorter, _tree.zeros_like(correction), 0 * count)
        if corrections is None:
            return following
        again = _Trial(candidate, has_passed, t, correction, count + 1)
        return _tree.where(corrections[1] & (count < tuning.MAX_CORRECTIONS), again, following)

    def goes_on(trial: _Trial) -> Flag:
        return is_usable & ~trial.has_passed & (trial.t > edge * 0.5**tuning.MAX_HALVINGS)

    correction = None if corrections is None else _tree.zeros_like(x)
    first = _Trial(manifold, jnp.array(False), jnp.ones_like(edge), correction, jnp.int32(0))
    chunk = tuning.ACCELERATOR_TRIALS if corrections is None else 1
    return _jax.while_loop(goes_on, attempt, first, chunk=chunk)[:2]


def _objective_near(problem: Problem, at: Evaluation, x: PyTree) -> Scalar:
    """F + sR at `x`, with the same rounding error in Ax as at `at.x`, so that the two compare."""
    loss, regularizer = problem.loss, problem.regularizer
    if isinstance(loss, AbstractLinearLoss):
        predictor = at.predictor + features.sparse_predictor(loss, regularizer, x - at.x)
    else:
        predictor = loss.predictor(x)
    return loss.value_at(predictor) + problem.factor * penalty(regularizer, x)


def _may_cross(problem: Problem, manifold: AbstractManifold) -> Flag | None:
    """Whether the whole step should go through the boundary of the manifold; `None` for never."""
    regularizer, x = problem.regularizer, manifold.point
    if not declares(regularizer, AbstractThresholding) or _has_flat_manifolds(regularizer, x):
        return None
    # Stopping at a curved boundary spoils the whole step, and the next one starts there again.
    return manifold.dimension == _tree.real_size(x)
