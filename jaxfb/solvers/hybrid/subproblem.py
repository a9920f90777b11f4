"""The forms of the problem that inertial steps can run on. One is chosen, once, from shapes."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Flag
from jaxfb.linalg.semidefinite import positive
from jaxfb.losses.base import AbstractForwardOperator, AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.operators.base import AbstractDenseMatrix, AbstractMatrix
from jaxfb.operators.hessians import AbstractFeatureHessian, AbstractHessian, along_rows
from jaxfb.regularizers.base import AbstractBlockSeparable, AbstractPartlySmooth
from jaxfb.solvers import features, tuning
from jaxfb.solvers.backward import manifold_of
from jaxfb.solvers.base import Progress
from jaxfb.solvers.first_order.iteration import Splitting
from jaxfb.solvers.hybrid import inertial, quadratic, working_set
from jaxfb.solvers.hybrid.inertial import Result, Stop
from jaxfb.solvers.hybrid.quadratic import QuadraticModel, Rounded
from jaxfb.solvers.problem import Evaluation, Problem


class AbstractSubproblem(eqx.Module):
    """A form of F + sR on which inertial steps are cheap."""

    def continues_early(self, regularizer: AbstractPartlySmooth, x: PyTree) -> bool:
        """Whether continuation pays from λ_max down, and not only at a tiny λ."""
        # Steps lose rank or groups slowly.
        return not regularizer.is_polyhedral(x)

    def hessian(self, loss: AbstractLoss, at: Evaluation) -> AbstractHessian:
        """∇²F, for Newton's method."""
        return loss.hessian_at(at.predictor)

    @abc.abstractmethod
    def solve(
        self, problem: Problem, at: Evaluation, last: Progress, stop: Stop, is_ill_conditioned: Flag
    ) -> Result:
        """Lowers F + sR from `at.x`, until `stop`."""


class Whole(AbstractSubproblem):
    """The problem as it was given."""

    def solve(
        self, problem: Problem, at: Evaluation, last: Progress, stop: Stop, is_ill_conditioned: Flag
    ) -> Result:
        hessian = self.hessian(problem.loss, at)
        return _on_all_features(problem, problem.loss, hessian, at, last, stop, is_ill_conditioned)


class Gram(AbstractSubproblem):
    """A quadratic F through its Hessian, which is multiplied out if that makes it cheaper."""

    exact: AbstractHessian
    rounded: Rounded

    def hessian(self, loss: AbstractLoss, at: Evaluation) -> AbstractHessian:
        return self.exact

    def solve(
        self, problem: Problem, at: Evaluation, last: Progress, stop: Stop, is_ill_conditioned: Flag
    ) -> Result:
        model = QuadraticModel(at.x, at.gradient, self.rounded)
        return _on_all_features(problem, model, self.exact, at, last, stop, is_ill_conditioned)


class WorkingSets(AbstractSubproblem):
    """Some features of a wide problem, in one of a few `capacities`; or all, if none has room."""

    capacities: tuple[int, ...] = eqx.field(static=True)

    def continues_early(self, regularizer: AbstractPartlySmooth, x: PyTree) -> bool:
        # Far from the solution nearly every feature is a violator, and their ranking means little.
        return True

    def solve(
        self, problem: Problem, at: Evaluation, last: Progress, stop: Stop, is_ill_conditioned: Flag
    ) -> Result:
        loss, regularizer, largest = problem.loss, problem.regularizer, self.capacities[-1]
        assert isinstance(loss, AbstractLinearLoss)
        assert isinstance(regularizer, AbstractBlockSeparable)
        chosen = working_set.choose(regularizer, at, problem.factor, largest, is_ill_conditioned)

        def solve_with(capacity: int | None) -> Result:
            if capacity is None:
                model = loss
                if loss.is_quadratic:
                    hessian = Rounded(self.hessian(loss, at), None)
                    model = QuadraticModel(at.x, at.gradient, hessian)
                return _on_all_features(
                    problem, model, self.hessian(loss, at), at, last, stop, None
                )
            indices, size = chosen.features[:capacity], jnp.minimum(chosen.size, capacity)
            x, local = features.take(at.x, indices), regularizer.restrict(indices, at.x)
            forward, diagonal = _restricted(loss.restrict(indices, size), at, indices, x)
            is_live = along_rows(jnp.arange(capacity, dtype=jnp.int32) < size, x)
            splitting = Splitting(
                forward, local, problem.factor, _metric(local, diagonal, x), is_live
            )
            loose = stop._replace(
                reduction=jnp.where(chosen.is_provisional, tuning.LOOSE_REDUCTION, stop.reduction)
            )
            result = inertial.run(
                splitting, x, manifold_of(local, x), last, loose, loss.is_quadratic
            )
            x = features.spread(indices, result.manifold.point, at.x)
            return result._replace(manifold=manifold_of(regularizer, x))

        needed = jnp.where(chosen.overflows, largest + 1, chosen.size)
        # A member of a batch that takes no steps must not set the size for the others.
        needed = jnp.where(stop.max_steps > 0, needed, 0)
        return _jax.smallest_fit(needed, [*self.capacities, None], solve_with)


def choose(loss: AbstractLoss, regularizer: AbstractPartlySmooth, x: PyTree) -> AbstractSubproblem:
    hessian = loss.hessian_at(loss.predictor(x)) if loss.is_quadratic else None
    if features.is_wide(loss, regularizer, x) and isinstance(
        hessian, AbstractFeatureHessian | None
    ):
        assert isinstance(loss, AbstractLinearLoss)
        largest = working_set.capacity(loss, regularizer.is_polyhedral(x), x)
        is_dense = isinstance(loss.data.operator, AbstractDenseMatrix)
        sizes = features.buckets(largest, len(loss.data.y), x) if is_dense else [largest]
        return WorkingSets(tuple(sizes))
    if hessian is None:
        return Whole()
    if len(x) <= tuning.MAX_WHOLE:
        hessian = quadratic.multiplied_out(hessian, len(x))
    return Gram(hessian, quadratic.rounded(hessian, x))


def _on_all_features(
    problem: Problem,
    forward: AbstractForwardOperator,
    hessian: AbstractHessian,
    at: Evaluation,
    last: Progress,
    stop: Stop,
    is_ill_conditioned: Flag | None,
) -> Result:
    regularizer, metric, is_live = problem.regularizer, None, None
    if features.is_restrictable(regularizer, at.x):
        if isinstance(hessian, AbstractFeatureHessian):
            metric = _metric(regularizer, hessian.diagonal(), at.x)
        if (
            is_ill_conditioned is not None
            and tuning.MIN_WORKING_SET < len(at.x) <= tuning.MAX_WHOLE
        ):
            few = working_set.few_violators(regularizer, at, problem.factor)
            is_live = along_rows(few | ~is_ill_conditioned, at.x)
    splitting = Splitting(forward, regularizer, problem.factor, metric, is_live)
    brief = jnp.minimum(stop.max_steps, tuning.EARLY_STEPS)
    stop = stop._replace(max_steps=jnp.where(problem.is_provisional, brief, stop.max_steps))
    return inertial.run(splitting, at.x, last.manifold, last, stop, problem.loss.is_quadratic)


def _restricted(
    loss: AbstractLinearLoss, at: Evaluation, indices: Array, x: Array
) -> tuple[AbstractForwardOperator, Array]:
    """The cheapest form of a `loss` that has been restricted, and the diagonal of its Hessian."""
    if not loss.is_quadratic:
        operator, curvature = loss.data.operator, loss.f_double_prime(at.predictor)
        assert isinstance(operator, AbstractMatrix) and curvature is not None
        weights = features.per_feature(loss.weigh(curvature + tuning.MIN_CURVATURE))
        return loss, operator.squared_column_norms(weights)
    hessian, scales = quadratic.rounded(loss.hessian_at(at.predictor), x)
    hessian = quadratic.multiplied_out(hessian, len(x))
    assert isinstance(hessian, AbstractFeatureHessian)
    diagonal = _tree.as_real(hessian.diagonal(), x) * (1 if scales is None else scales**2)
    return QuadraticModel(
        x, features.take(at.gradient, indices), Rounded(hessian, scales)
    ), diagonal


def _metric(regularizer: AbstractBlockSeparable, diagonal: Array, x: Array) -> Array:
    """Jacobi's preconditioner: a step for each block, so that column scales do not matter."""
    return 1 / positive(regularizer.block_max(jnp.broadcast_to(along_rows(diagonal, x), x.shape)))
