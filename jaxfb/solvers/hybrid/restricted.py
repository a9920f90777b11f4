"""The form of a wide problem: F + sR restricted to a working set."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Flag
from jaxfb.losses.base import AbstractForwardOperator
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.operators.curvature import along_rows
from jaxfb.operators.hessians import AbstractFeatureHessian, Rounded
from jaxfb.regularizers.base import (
    AbstractBlockSeparable,
    AbstractPartlySmooth,
    AbstractPiecewiseQuadratic,
)
from jaxfb.solvers import duality, features, tuning
from jaxfb.solvers.backward import manifold_of
from jaxfb.solvers.base import Progress
from jaxfb.solvers.first_order.iteration import Splitting
from jaxfb.solvers.hybrid import inertial, quadratic, working_set
from jaxfb.solvers.hybrid.inertial import Result, Stop
from jaxfb.solvers.hybrid.quadratic import QuadraticModel
from jaxfb.solvers.hybrid.subproblem import (
    AbstractSubproblem,
    by_active_set,
    jacobi_metric,
    on_all_features,
)
from jaxfb.solvers.hybrid.working_set import WorkingSet
from jaxfb.solvers.problem import Evaluation, Problem


class WorkingSets(AbstractSubproblem):
    """Some features of a wide problem, in one of a few `capacities`; or all, if none has room.

    Attributes:
        slots: For each capacity, those of the active-set method, or `None` for inertial steps.
    """

    capacities: tuple[int, ...] = eqx.field(static=True)
    slots: tuple[int | None, ...] = eqx.field(static=True)

    def continues_early(self, regularizer: AbstractPartlySmooth, x: PyTree) -> Flag:
        # Far from the solution nearly every feature is a violator, and their ranking means little.
        return jnp.array(True)

    def solve(
        self, problem: Problem, at: Evaluation, last: Progress, stop: Stop, is_ill_conditioned: Flag
    ) -> Result:
        regularizer, largest = problem.regularizer, self.capacities[-1]
        assert isinstance(regularizer, AbstractBlockSeparable)
        # The active-set method takes violators one at a time, however many the working set has.
        is_ill_conditioned &= self.slots[-1] is None
        chosen = working_set.choose(regularizer, at, problem.factor, largest, is_ill_conditioned)

        def solve_with(capacity: int | None) -> Result:
            if capacity is None:
                return self._after_overflow(problem, at, last, stop)
            part = chosen._replace(
                features=chosen.features[:capacity], size=jnp.minimum(chosen.size, capacity)
            )
            slots = self.slots[self.capacities.index(capacity)]
            if slots is None:
                return _inertial_steps_on(part, problem, at, last, stop)
            return _active_set_on(part, problem, at, last, stop, slots)

        needed = jnp.where(chosen.overflows, largest + 1, chosen.needed)
        # A member of a batch that takes no steps must not set the size for the others.
        needed = jnp.where(stop.max_steps > 0, needed, 0)
        return _jax.smallest_fit(needed, [*self.capacities, None], solve_with)

    def _after_overflow(
        self, problem: Problem, at: Evaluation, last: Progress, stop: Stop
    ) -> Result:
        loss, regularizer, slots = problem.loss, problem.regularizer, self.slots[-1]
        # If the active-set method cannot fill a working set, only a dense x₀ can, and 0 is a better
        # start. But Newton's method makes all unpenalised features nonzero, and the line search
        # on a model would refuse the jump.
        has_room = slots is not None and slots <= tuning.CROWDED * self.capacities[-1]
        if has_room and loss.is_quadratic and duality.penalises_all(regularizer, at.x):
            return Result.at(manifold_of(regularizer, jnp.zeros_like(at.x)), last)
        model, hessian = loss, self.hessian(loss, at)
        if quadratic.is_modelled(loss):
            model = QuadraticModel(at.x, at.gradient, Rounded(hessian, None))
        return on_all_features(problem, model, hessian, at, last, stop, None)


def _inertial_steps_on(
    chosen: WorkingSet, problem: Problem, at: Evaluation, last: Progress, stop: Stop
) -> Result:
    loss, regularizer, indices = problem.loss, problem.regularizer, chosen.features
    assert isinstance(loss, AbstractLinearLoss) and isinstance(regularizer, AbstractBlockSeparable)
    x, local = features.take(at.x, indices), regularizer.restrict(indices, at.x)
    forward, diagonal = _restricted(loss.restrict(indices, chosen.size), at, indices, x)
    is_live = along_rows(jnp.arange(len(x), dtype=jnp.int32) < chosen.size, x)
    splitting = Splitting(
        forward, local, problem.factor, jacobi_metric(local, diagonal, x), is_live
    )
    loose = stop._replace(
        reduction=jnp.where(chosen.is_provisional, tuning.LOOSE_REDUCTION, stop.reduction)
    )
    result = inertial.run(
        splitting, x, manifold_of(local, x), last, loose, quadratic.is_modelled(loss)
    )
    x = features.spread(indices, result.manifold.point, at.x)
    return result._replace(manifold=manifold_of(regularizer, x))


def _active_set_on(
    chosen: WorkingSet, problem: Problem, at: Evaluation, last: Progress, stop: Stop, slots: int
) -> Result:
    regularizer, indices = problem.regularizer, chosen.features
    hessian = problem.loss.hessian_at(at.predictor)
    assert isinstance(hessian, AbstractFeatureHessian)
    assert isinstance(regularizer, AbstractBlockSeparable)
    x, gradient = features.take(at.x, indices), features.take(at.gradient, indices)
    local, gram = (
        regularizer.restrict(indices, at.x),
        hessian.restrict(indices, chosen.size).matrix(),
    )
    assert isinstance(local, AbstractPiecewiseQuadratic)
    pieces = local.pieces(x)
    found = by_active_set(pieces, problem.factor, gram, gradient, x, stop, slots, chosen.size)
    return Result.of(found, manifold_of(regularizer, features.spread(indices, found.x, at.x)), last)


def _restricted(
    loss: AbstractLinearLoss, at: Evaluation, indices: Array, x: Array
) -> tuple[AbstractForwardOperator, Array]:
    """The cheapest form of a `loss` that has been restricted, and the diagonal of its Hessian."""
    if not quadratic.is_modelled(loss):
        u = loss.full_predictor(at.predictor)
        floor = tuning.MIN_CURVATURE * loss.curvature_scale(u)
        hessian = loss.hessian_with(loss.f_double_prime(u).plus(floor))
        assert isinstance(hessian, AbstractFeatureHessian)
        return loss, hessian.diagonal()
    hessian, scales = quadratic.rounded(loss.hessian_at(at.predictor), x)
    hessian = quadratic.multiplied_out(hessian, len(x))
    assert isinstance(hessian, AbstractFeatureHessian)
    diagonal = _tree.as_real(hessian.diagonal(), x)
    diagonal *= 1 if scales is None else along_rows(scales, diagonal) ** 2
    gradient = features.take(at.gradient, indices)
    return QuadraticModel(x, gradient, Rounded(hessian, scales)), diagonal
