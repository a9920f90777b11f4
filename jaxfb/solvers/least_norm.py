"""K⁺b for the tangent system, which is what derivatives and leverages need if K is singular."""

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Count, Flag, LinearMap
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers import preconditioners, tangent_system, tuning
from jaxfb.solvers.rounding import Norms
from jaxfb.solvers.tangent_system import Goal, Step, TangentSystem


@_jax.traced_once
def solve(
    system: TangentSystem,
    regularizer: AbstractRegularizer,
    norms: Norms,
    dual: PyTree,
    pull: PyTree,
) -> Step:
    """As `tangent_system.solve`, to rounding error; or NaN if an iteration cannot get there."""

    def solve_here(
        system: TangentSystem,
        regularizer: AbstractRegularizer,
        norms: Norms,
        pull: PyTree,
        size: int,
    ) -> Step:
        if size == 0:
            return by_iteration(system, norms, dual, pull)
        yes = jnp.array(True)
        inverse, fits = preconditioners.preconditioner(system, regularizer, norms, size, yes, True)
        if size < _tree.real_size(pull):
            return by_iteration(system, norms, dual, pull, inverse, fits)
        goal = Goal(_tree.eps(pull) ** 0.7, jnp.int32(tuning.REFINEMENTS), is_guarded=False)
        return tangent_system.solve(system, inverse, norms, dual, pull, goal)

    return preconditioners.on_active_features(system, regularizer, norms, pull, solve_here)


def by_iteration(
    system: TangentSystem,
    norms: Norms,
    dual: PyTree,
    pull: PyTree,
    inverse: LinearMap | None = None,
    is_factorised: Flag | bool = False,
) -> Step:
    """`solve` with a diagonal preconditioner D, unless the `inverse` given `is_factorised`.

    The iterates stay in the range of D⁻¹K, so the answer has least norm in D. If b is not in the
    range of K they diverge. Then a second solve finds the part of b that is, and a third uses that.
    """
    diagonal, project = preconditioners.diagonal_of(system, norms), system.manifold.project
    inverse = inverse or preconditioners.jacobi(system, diagonal, by_blocks=False)
    steps = jnp.where(is_factorised, tuning.REFINEMENTS, 200 + 10 * system.manifold.dimension)
    b = project(_tree.add(system.hessian.adjoint(dual), pull))

    def attempt(state: tuple[Step, Count]) -> tuple[Step, Count]:
        last, count = state
        in_range = _tree.scale(-1, _tree.times(diagonal, last.direction))
        rhs = _tree.where(count == 1, system(inverse(b)), in_range)
        own_dual, own_pull = _tree.where(count == 0, (dual, pull), (_tree.zeros_like(dual), rhs))
        digits = _tree.as_real(jnp.array([0.7, 0.8, 0.6])[count], pull)
        goal = Goal(_tree.eps(pull) ** digits, steps, is_guarded=False)
        found = tangent_system.solve(system, inverse, norms, own_dual, own_pull, goal, 8)
        whole = _tree.where(count == 0, found.dual, _tree.add(dual, found.dual))
        return found._replace(dual=whole), count + 1

    def goes_on(state: tuple[Step, Count]) -> Flag:
        is_done = state[0].has_converged | is_factorised
        return (state[1] == 0) | jnp.where(is_done, state[1] == 2, state[1] == 1)

    direction, change = _tree.zeros_like((pull, dual))
    none = Step(direction, change, dual, direction, jnp.array(False), jnp.int32(0))
    found, _ = jax.lax.while_loop(goes_on, attempt, (none, jnp.int32(0)))
    factor = jnp.where(found.has_converged | is_factorised, 1, jnp.nan)
    return Step._make((*_tree.scale(factor, found[:4]), *found[4:]))
