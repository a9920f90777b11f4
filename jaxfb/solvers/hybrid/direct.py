"""`Hybrid`'s method on a CPU, for a piecewise quadratic R whose solution has few nonzeros.

Each round runs the active-set method on the Gram matrix, of a working set if the problem is wide.
One Newton step through A then removes the error that rounding that matrix leaves, with the
active-set method's own factor as the preconditioner.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Count, Flag
from jaxfb.losses.base import AbstractLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.operators.hessians import AbstractFeatureHessian, AbstractHessian
from jaxfb.regularizers.base import AbstractPiecewiseQuadratic, AbstractRegularizer
from jaxfb.solvers import backward, features, newton, tangent_system, tuning
from jaxfb.solvers.base import AbstractMethod, Assessment, Limits, Round
from jaxfb.solvers.hybrid import active_set, quadratic, two_phases, working_set
from jaxfb.solvers.hybrid.free_set import Factorisation
from jaxfb.solvers.hybrid.two_phases import TwoPhases
from jaxfb.solvers.problem import Evaluation, Position, Problem
from jaxfb.solvers.tangent_system import Goal


def for_problem(
    loss: AbstractLoss,
    regularizer: AbstractRegularizer,
    hessian: AbstractHessian,
    general: TwoPhases,
    x: PyTree,
) -> "Direct | None":
    has_model = features.has_pieces(regularizer, x) and quadratic.is_modelled(loss, regularizer)
    if not (has_model and isinstance(hessian, AbstractFeatureHessian) and hessian.has_matrix):
        return None
    is_flat, size, gram = backward.is_polyhedral(regularizer, x), len(x), None
    if len(x) > tuning.MAX_WHOLE:
        # Any other solution might not fit a working set.
        if not (is_flat and features.is_wide(loss, regularizer, x)):
            return None
        room = max(tuning.ROOM_IF_POLYHEDRAL * hessian.max_rank, tuning.MIN_WORKING_SET)
        size = min(features.whole_blocks(room), len(x))
    slots = active_set.slots_for(size, hessian.max_rank, is_flat)
    if slots > tuning.CHEAP_DIMENSION:
        return None
    if loss.is_quadratic and len(x) <= tuning.MAX_WHOLE:
        gram = (general.gram or hessian).matrix()
    share = general.first_share
    if share is not None and len(x) <= tuning.MAX_WHOLE:
        share = tuning.EASY_FRACTION / 10
    return Direct(general, gram, size, slots, is_flat, share, len(x) > tuning.MAX_WHOLE)


class Memory(NamedTuple):
    """Whether the last Newton step was blocked; a path's factorisation; an accelerator's memory."""

    is_blocked: Flag
    factorisation: Factorisation | None
    general: two_phases.Memory


class Direct(AbstractMethod[Memory]):
    """The method, on `size` features of which `slots` can be free. An accelerator runs `general`.

    Attributes:
        gram: That of all features, if it is constant and they are few.
    """

    general: TwoPhases
    gram: Array | None
    size: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    is_flat: bool = eqx.field(static=True)
    share: float | None = eqx.field(static=True)
    is_wide: bool = eqx.field(static=True)

    @property
    def first_share(self) -> float | None:
        return self.share

    @property
    def is_exact(self) -> bool:
        return True

    @property
    def is_direct(self) -> bool:
        return self.gram is not None

    def usable(self, x0: Array) -> Array:
        is_dense = jnp.sum(x0 != 0) > self.slots
        return jnp.where(is_dense, 0, x0) if self.is_wide else x0

    def kept(self, memory: Memory | None) -> Factorisation | None:
        if memory is not None:
            return memory.factorisation
        # A ridge is part of what is factorised, and changes with λ.
        if self.gram is None or not self.is_flat:
            return None
        rows = Factorisation.rows_like(self.size, self.slots, self.gram.dtype)
        return Factorisation.of_none(jnp.zeros_like(rows), self.size)

    def init(self, problem: Problem, start: Assessment, kept: PyTree) -> Memory:
        return Memory(jnp.array(False), kept, self.general.init(problem, start, None))

    def step(
        self, problem: Problem, last: Assessment, memory: Memory, limits: Limits, steps: Count
    ) -> tuple[Round, Memory]:
        def on_accelerator() -> tuple[Round, Memory]:
            found, general = self.general.step(problem, last, memory.general, limits, steps)
            return found, memory._replace(general=general)

        def on_cpu() -> tuple[Round, Memory]:
            left, free = jnp.maximum(limits.max_steps - steps, 0), memory.factorisation
            # If the first round fell short, rounding may have worn the factorisation down.
            own = memory._replace(factorisation=free and free.emptied_if(steps > 0, self.size))
            if not self.is_wide:
                found, own = self._round(problem, last.at, last.manifold, own, left, None)
            else:
                chosen = working_set.choose(problem.regularizer, problem.factor, last.at, self.size)
                local, at = chosen.of(problem, last.at)
                manifold = backward.manifold_of(local.regularizer, at.x)
                found, own = self._round(local, at, manifold, own, left, chosen.size)
                manifold = chosen.manifold(problem, last.at, found.manifold.point)
                found = found._replace(manifold=manifold)
            return found._replace(is_finished=~limits.is_default), own

        return _jax.on_cpu(on_cpu, on_accelerator)

    def _round(
        self,
        problem: Problem,
        at: Evaluation,
        manifold: AbstractManifold,
        memory: Memory,
        left: Count,
        count: Count | None,
    ) -> tuple[Round, Memory]:
        (loss, regularizer, norms, factor), x = problem, at.x
        assert isinstance(regularizer, AbstractPiecewiseQuadratic)
        pieces, gram = regularizer.pieces(x), self.gram
        if gram is None:
            hessian = loss.hessian_at(at.predictor)
            assert isinstance(hessian, AbstractFeatureHessian)
            gram = hessian.matrix()
        # After a blocked step, a feature that entered would only block the next one.
        is_held = memory.is_blocked & ~features.active(manifold)
        if count is not None:
            is_held |= jnp.arange(len(x), dtype=jnp.int32) >= count
        lower, upper = (jnp.where(is_held, x, bound) for bound in (pieces.lower, pieces.upper))
        pieces = pieces._replace(
            weight=factor * pieces.weight, ridge=factor * pieces.ridge, lower=lower, upper=upper
        )
        found = active_set.minimise(
            gram, at.gradient, x, pieces, self.slots, left, memory.factorisation
        )
        end = quadratic.towards(problem, at, backward.manifold_of(regularizer, found.x), left > 0)
        start = problem.moved(Position(manifold, at.predictor, at.dual), end)

        has_step, system = found.steps < left, newton.system_at(problem, start)
        rtol = _tree.eps(x) if loss.is_quadratic else tuning.FORCING**2
        goal = Goal(rtol, jnp.where(has_step, tuning.REFINEMENTS, 0))
        dual, pull = loss.weigh(start.dual), factor * end.gradient()
        step = tangent_system.solve(system, found.inverse, norms, dual, pull, goal)
        if loss.is_quadratic:
            end, outcome = newton.to_edge(problem, start, step)
        else:
            end, outcome = newton.search(problem, start, system, step)

        beta, taken = 1 / _tree.unit(jnp.diagonal(gram)), has_step.astype(jnp.int32)
        result = Round(end.manifold, end.dual, found.steps + taken, beta, 0 * beta, taken)
        result = result._replace(has_arrived=outcome.has_arrived, is_blocked=outcome.is_blocked)
        return result, Memory(outcome.is_blocked, found.factorisation, memory.general)
