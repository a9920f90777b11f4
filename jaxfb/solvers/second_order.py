"""Steps along the active manifold (§4.5): Newton's, or nonlinear conjugate gradient's."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._krylov import LinearMap
from jaxfb._tree import Flag, Scalar
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.regularizers.base import AbstractBlockSeparable, AbstractThresholding, declares
from jaxfb.solvers.backward import structure_of
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.linear_solvers import Damped
from jaxfb.solvers.problem import (
    Assessment,
    Evaluation,
    Problem,
    objective_noise,
    riemannian_gradient,
)
from jaxfb.solvers.refinement import newton_dual
from jaxfb.solvers.rows import is_restrictable, quick_image
from jaxfb.solvers.tangent_system import TangentSystem, solve_system

_MAX_HALVINGS = 20
_MAX_REFINEMENTS = 8
_MAX_CORRECTIONS = 2


class Outcome(NamedTuple):
    """The end of a line search.

    Attributes:
        manifold: Where it led; where it began, unless it `moved`.
        shrank: Whether it met the edge, and so ended on a smaller manifold.
    """

    manifold: Any
    moved: Flag
    shrank: Flag


class Search(NamedTuple):
    """What conjugate gradient remembers of its last step; zeros start it afresh."""

    slope: PyTree
    direction: PyTree


class _Refinement(NamedTuple):
    step: PyTree
    residual: PyTree
    direction: PyTree
    energy: Scalar
    steps: Count
    is_rough: Flag


def _gradient(system: TangentSystem) -> PyTree:
    assert system.strength is not None
    return riemannian_gradient(system.manifold, system.loss_gradient, system.strength)


def _is_affine(regularizer: Any, x: PyTree) -> bool:
    """Whether the manifolds of R are flat, even if R is curved along them."""
    return regularizer.is_polyhedral(x) or declares(regularizer, AbstractBlockSeparable)


def steady_gradient(problem: Problem, manifold: Any, at: Evaluation, wanted: Flag) -> PyTree:
    """∇F; if `wanted`, with the normal part that it has at the end of the Newton step.

    That part scales the curvature of a curved manifold. It is of the size of λ, which the rounding
    of x can swamp.
    """
    loss = problem.loss
    if _is_affine(problem.regularizer, at.x) or not isinstance(loss, AbstractLinearLoss):
        return at.gradient

    def steadied(gradient: PyTree) -> PyTree:
        change = newton_dual(loss, manifold, at, problem.strength).gradient - gradient
        return gradient + (change - manifold.project(change))

    return _jax.when(wanted, steadied, at.gradient)


def damped_inverse(
    system: TangentSystem, regularizer: Any, fixed_point: Scalar, max_steps: Count
) -> LinearMap:
    """K⁻¹, except along curvatures that are lost in the rounding of K."""
    # Accuracy that tightens with the residual keeps a matrix-free Newton method superlinear.
    rtol = jnp.clip(fixed_point**0.5, _tree.eps(fixed_point) ** 0.5, 0.01)
    return lambda b: solve_system(system, regularizer, b, Damped(rtol, max_steps))


def newton_direction(
    system: TangentSystem, inverse: LinearMap, refine: Flag, noise: Scalar
) -> PyTree:
    """−K⁻¹ grad(F + R). For a quadratic F and a polyhedral R it ends on the minimiser.

    With `refine`, `inverse` only preconditions conjugate gradient. Its products go through A, and
    so resolve the curvatures that `inverse` cannot. A direction with no curvature at all is
    followed further only if it gains more than `noise`.
    """
    descent = _tree.scale(-1, _gradient(system))
    unit, eps = _tree.unit(descent), _tree.eps(descent)

    def improve(last: _Refinement) -> _Refinement:
        corrected = inverse(last.residual)
        energy = _tree.dot(last.residual, corrected)
        direction = _tree.add_scaled(corrected, energy / last.energy, last.direction)
        pushed = system(direction)
        curvature = jnp.abs(_tree.dot(direction, pushed)) / energy
        is_curved = refine & (curvature > eps**0.5)
        is_real = is_curved | (refine & (unit * energy > noise / unit))
        is_first = _tree.as_real(last.steps == 0, energy)
        length = jnp.where(is_real, 1 / jnp.maximum(curvature, eps**0.5), is_first)
        change = _tree.scale(length, direction)
        step = _tree.where(length > 0, _tree.add(last.step, change), last.step)
        is_rough = is_curved & (_tree.norm(change) > 0.01 * _tree.norm(step))
        residual = _tree.add_scaled(last.residual, -length, pushed)
        return _Refinement(step, residual, direction, energy, last.steps + 1, is_rough)

    zero, b = _tree.zeros_like(descent), _tree.scale(1 / unit, descent)
    start = _Refinement(zero, b, zero, jnp.inf * unit, jnp.int32(0), jnp.array(True))
    end = jax.lax.while_loop(lambda s: s.is_rough & (s.steps < _MAX_REFINEMENTS), improve, start)
    return _tree.scale(unit, end.step)


def decrement(system: TangentSystem, direction: PyTree) -> Scalar:
    """What the quadratic model gains along a Newton direction: half the squared decrement."""
    return -_tree.dot(_gradient(system), direction) / 2


def unrefined_error(direction: PyTree, decrement: Scalar, beta: Scalar) -> Scalar:
    """The decrement that rounding leaves after an unrefined Newton step: (eps cond K)² of its own.

    K's eigenvalues reach from about 1/β down to the curvature along the step, or below.
    """
    length = _tree.norm(direction)
    condition = length / beta * length / (2 * decrement)
    return jnp.where(length > 0, (4 * _tree.eps(beta) * condition) ** 2 * jnp.abs(decrement), 0)


def conjugate_direction(system: TangentSystem, last: Search) -> tuple[PyTree, Search]:
    """The Polak–Ribière direction, transported by projection and scaled to the model's minimum."""
    project, slope = system.manifold.project, _gradient(system)
    size = _tree.unit(slope)
    new, old = _tree.scale(1 / size, slope), _tree.scale(1 / size, last.slope)
    old_energy = _tree.dot(old, old)
    weight = jnp.where(old_energy > 0, _tree.dot(new, _tree.sub(new, old)) / old_energy, 0)
    direction = _tree.sub(_tree.scale(jnp.maximum(weight, 0), project(last.direction)), slope)
    unit = _tree.scale(1 / size, direction)
    length = -_tree.dot(new, unit) / _tree.dot(unit, system(unit))
    return _tree.scale(length, direction), Search(slope, direction)


def line_search(
    problem: Problem,
    system: TangentSystem,
    last: Assessment,
    direction: PyTree,
    inverse: LinearMap,
    correct: Flag,
) -> Outcome:
    """Moves along `direction` as far as does not raise F + R.

    It tries the whole step, with every entry that would cross the edge of the manifold stopped
    there; then shorter ones down to the first crossing, which always descends; then halves that.

    Following a curved manifold changes Ax, which at a small λ costs more than the step gains (the
    Maratos effect). With `correct`, second-order corrections undo that change.
    """
    manifold, regularizer = system.manifold, problem.regularizer
    loss, eps = problem.loss, _tree.eps(direction)
    usable = _tree.all_finite(direction)
    direction = _tree.where(usable, direction, _tree.zeros_like(direction))
    # Just past the edge, so that rounding cannot leave the blocking entry short of it.
    edge = jnp.minimum(manifold.reach(direction) * (1 + eps**0.5), 1)
    ceiling = last.objective + objective_noise(problem, last)

    ignores_edges = _ignores_edges(problem, manifold, last)

    def go_through(_: Any) -> Any:
        return structure_of(problem.regularizer, _tree.add(manifold.point, direction))

    def unfinished(state: tuple[Scalar, Any, Flag]) -> Flag:
        t, _, passed = state
        return usable & ~passed & (t > edge * 0.5**_MAX_HALVINGS)

    def tried(t: Scalar, step: PyTree) -> tuple[Any, Flag]:
        candidate = manifold.retract(step)
        if ignores_edges is not None:
            candidate = _jax.when((t == 1) & (edge < 1) & ignores_edges, go_through, candidate)
        x = candidate.point
        value = loss.value_at(_image_near(problem, last.at, x))
        return candidate, value + problem.strength * regularizer.value(x) <= ceiling

    def tried_with_corrections(t: Scalar, step: PyTree) -> tuple[Any, Flag]:
        aim = _tree.add(manifold.point, step)

        def again(state: tuple[Count, PyTree, Any, Flag]) -> tuple[Count, PyTree, Any, Flag]:
            count, step, candidate, _ = state
            force = manifold.project(system.hessian(_tree.sub(aim, candidate.point)))
            step = _jax.when(count > 0, lambda step: _tree.add(step, inverse(force)), step)
            return count + 1, step, *tried(t, step)

        limit = jnp.where(correct, _MAX_CORRECTIONS, 0)
        start = jnp.int32(0), step, manifold, jnp.array(False)
        return jax.lax.while_loop(lambda s: ~s[3] & (s[0] <= limit), again, start)[2:]

    is_affine = _is_affine(regularizer, manifold.point)

    def attempt(state: tuple[Scalar, Any, Flag]) -> tuple[Scalar, Any, Flag]:
        t = state[0]
        found = (tried if is_affine else tried_with_corrections)(t, _tree.scale(t, direction))
        return jnp.where(t > edge, jnp.clip(t / 3, edge, 9 * edge), t / 2), *found

    start = _tree.as_real(1, direction), manifold, jnp.array(False)
    _, candidate, passed = jax.lax.while_loop(unfinished, attempt, start)
    shrank = passed & (candidate.dimension < manifold.dimension)
    return Outcome(_tree.where(passed, candidate, manifold), passed, shrank)


def _image_near(problem: Problem, at: Evaluation, x: PyTree) -> PyTree:
    """The image of x with the same rounding error as `at`'s, so that values can be compared."""
    if not isinstance(problem.loss, AbstractLinearLoss):
        return problem.loss.image(x)
    return at.image + quick_image(problem.loss, problem.regularizer, x - at.x)


def _ignores_edges(problem: Problem, manifold: Any, last: Assessment) -> Flag | None:
    """Whether the whole step should go through the edges of the manifold; `None` for never."""
    regularizer, x = problem.regularizer, manifold.point
    if is_restrictable(regularizer, x):
        # Where R is next to nothing beside F they are no obstacle.
        paid = problem.strength * last.penalty
        return ~problem.has_gap & (paid <= _tree.eps(x) ** 0.5 * last.objective)
    if regularizer.is_polyhedral(x) or not declares(regularizer, AbstractThresholding):
        return None
    # Stopping at a curved edge spoils the whole step, and the next one starts at the same edge.
    return manifold.dimension == _tree.real_size(x)
