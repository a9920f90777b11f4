"""Steps along the active manifold (§4.5): Newton's, or nonlinear conjugate gradient's."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._tree import Flag, Scalar
from jaxfb.regularizers.base import AbstractThresholding, declares
from jaxfb.solvers.backward import structure_of
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.linear_solvers import Damped
from jaxfb.solvers.problem import Assessment, Problem
from jaxfb.solvers.rows import is_restrictable, quick_image
from jaxfb.solvers.tangent_system import TangentSystem, solve_system

_MAX_HALVINGS = 6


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


def riemannian_gradient(system: TangentSystem) -> PyTree:
    return _tree.add(system.manifold.project(system.loss_gradient), system.manifold.gradient())


def newton_direction(
    system: TangentSystem, regularizer: Any, fixed_point: Scalar, max_steps: Count
) -> PyTree:
    """−K⁻¹ grad(F + R). For a quadratic F and a polyhedral R it ends on the minimiser."""
    # Accuracy that tightens with the residual keeps a matrix-free Newton method superlinear.
    rtol = jnp.clip(fixed_point**0.5, _tree.eps(fixed_point) ** 0.5, 0.01)
    descent = _tree.scale(-1, riemannian_gradient(system))
    return solve_system(system, regularizer, descent, Damped(rtol, max_steps))


def conjugate_direction(system: TangentSystem, last: Search) -> tuple[PyTree, Search]:
    """The Polak–Ribière direction, transported by projection and scaled to the model's minimum."""
    project, slope = system.manifold.project, riemannian_gradient(system)
    size = _tree.unit(slope)
    new, old = _tree.scale(1 / size, slope), _tree.scale(1 / size, last.slope)
    old_energy = _tree.dot(old, old)
    weight = jnp.where(old_energy > 0, _tree.dot(new, _tree.sub(new, old)) / old_energy, 0)
    direction = _tree.sub(_tree.scale(jnp.maximum(weight, 0), project(last.direction)), slope)
    unit = _tree.scale(1 / size, direction)
    length = -_tree.dot(new, unit) / _tree.dot(unit, system(unit))
    return _tree.scale(length, direction), Search(slope, direction)


def line_search(problem: Problem, manifold: Any, last: Assessment, direction: PyTree) -> Outcome:
    """Moves along `direction` as far as does not raise F + R.

    It tries the whole step, with every entry that would cross the edge of the manifold stopped
    there; then shorter ones down to the first crossing, which always descends; then halves that.
    """
    loss, eps = problem.loss, _tree.eps(direction)
    usable = _tree.all_finite(direction)
    direction = _tree.where(usable, direction, _tree.zeros_like(direction))
    # Just past the edge, so that rounding cannot leave the blocking entry short of it.
    edge = jnp.minimum(manifold.reach(direction) * (1 + eps**0.5), 1)
    # Rounding in Ax is relative to y, so it can exceed rounding in a small objective.
    size = jnp.abs(last.objective)
    ceiling = last.objective + 16 * eps * (size + jnp.sqrt(size) * jnp.sqrt(problem.value_scale))

    ignores_edges = _ignores_edges(problem, manifold)

    def go_through(_: Any) -> Any:
        return structure_of(problem.regularizer, _tree.add(manifold.point, direction))

    def unfinished(state: tuple[Scalar, Any, Flag]) -> Flag:
        t, _, passed = state
        return usable & ~passed & (t > edge * 0.5**_MAX_HALVINGS)

    def attempt(state: tuple[Scalar, Any, Flag]) -> tuple[Scalar, Any, Flag]:
        t = state[0]
        candidate = manifold.retract(_tree.scale(t, direction))
        if ignores_edges is not None:
            candidate = _jax.when((t == 1) & (edge < 1) & ignores_edges, go_through, candidate)
        x = candidate.point
        image = quick_image(loss, problem.regularizer, x)
        passed = loss.value_at(image) + problem.regularizer.value(x) <= ceiling
        return jnp.where(t > edge, jnp.clip(t / 3, edge, 9 * edge), t / 2), candidate, passed

    start = _tree.as_real(1, direction), manifold, jnp.array(False)
    _, candidate, passed = jax.lax.while_loop(unfinished, attempt, start)
    shrank = passed & (candidate.dimension < manifold.dimension)
    return Outcome(_tree.where(passed, candidate, manifold), passed, shrank)


def _ignores_edges(problem: Problem, manifold: Any) -> Flag | None:
    """Whether the whole step should go through the edges of the manifold; `None` for never."""
    regularizer, x = problem.regularizer, manifold.point
    if is_restrictable(regularizer, x):
        # Where λ is at rounding level they are no obstacle.
        return ~problem.has_gap
    if regularizer.is_polyhedral(x) or not declares(regularizer, AbstractThresholding):
        return None
    # Stopping at a curved edge spoils the whole step, and the next one starts at the same edge.
    return manifold.dimension == _tree.real_size(x)
