"""The forms of the problem that the first phase can run on, with all of its features."""

import abc
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfb import _jax
from jaxfb._types import Count, Flag, Scalar
from jaxfb.linalg.semidefinite import positive
from jaxfb.losses.base import AbstractForwardOperator, AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.operators.curvature import along_rows
from jaxfb.operators.hessians import AbstractFeatureHessian, AbstractHessian, GramHessian, Rounded
from jaxfb.regularizers.base import (
    AbstractBlockSeparable,
    AbstractPartlySmooth,
    AbstractPiecewiseQuadratic,
    Pieces,
)
from jaxfb.solvers import features, tuning
from jaxfb.solvers.backward import manifold_of
from jaxfb.solvers.base import Progress
from jaxfb.solvers.first_order.iteration import Splitting
from jaxfb.solvers.hybrid import active_set, inertial, working_set
from jaxfb.solvers.hybrid.free_set import Factorisation
from jaxfb.solvers.hybrid.inertial import Result, Stop
from jaxfb.solvers.hybrid.quadratic import QuadraticModel
from jaxfb.solvers.problem import Evaluation, Problem

T = TypeVar("T")


class AbstractSubproblem(eqx.Module):
    """A form of F + sR on which steps are cheap."""

    @property
    def is_direct(self) -> bool:
        """Whether, on a CPU, one call of `solve` usually ends at the minimiser."""
        return False

    @property
    def is_primal_dual(self) -> bool:
        """Whether it finds R's dual variables along with x. It then needs no continuation."""
        return False

    def first_memory(self, problem: Problem, x: PyTree) -> PyTree:
        """Something shaped like the `memory` of its results."""
        return None

    def empty_factorisation(self, regularizer: AbstractPartlySmooth) -> Factorisation | None:
        """The first of a path, if one factorisation can serve every multiple of R."""
        return None

    def continues_early(self, regularizer: AbstractPartlySmooth, x: PyTree) -> Flag:
        """Whether continuation pays from λ_max down, and not only at a tiny λ."""
        # Inertial steps lose rank or groups slowly.
        return jnp.array(not regularizer.is_polyhedral(x))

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
        return on_all_features(problem, problem.loss, hessian, at, last, stop, is_ill_conditioned)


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
        return on_all_features(problem, model, self.exact, at, last, stop, is_ill_conditioned)


class ActiveSet(AbstractSubproblem):
    """A small quadratic F as a matrix, for the active-set method with so many `slots`.

    Attributes:
        root: The Hessian's `root`, if F is least squares and the method is to refine its answer.
    """

    gram: GramHessian
    slots: int = eqx.field(static=True)
    root: Float[Array, "n m"] | None = None

    @property
    def is_direct(self) -> bool:
        return True

    def empty_factorisation(self, regularizer: AbstractPartlySmooth) -> Factorisation | None:
        gram = self.gram.gram
        # A ridge is part of what is factorised, and changes with λ.
        if not regularizer.is_polyhedral(gram[0]):
            return None
        rows = Factorisation.rows_like(len(gram), self.slots, gram.dtype)
        return Factorisation.of_none(jnp.zeros_like(rows), len(gram))

    def continues_early(self, regularizer: AbstractPartlySmooth, x: PyTree) -> Flag:
        return jnp.array(False)

    def hessian(self, loss: AbstractLoss, at: Evaluation) -> AbstractHessian:
        return self.gram

    def solve(
        self, problem: Problem, at: Evaluation, last: Progress, stop: Stop, is_ill_conditioned: Flag
    ) -> Result:
        loss, regularizer, squares = problem.loss, problem.regularizer, None
        assert isinstance(regularizer, AbstractPiecewiseQuadratic)
        if self.root is not None:
            assert isinstance(loss, AbstractLinearLoss)
            residual = loss.root_curvature(at.predictor) * loss.dual_at(at.predictor)
            squares = active_set.Squares(self.root, residual)
        if (free := last.factorisation) is not None:
            # If the first try fell short, rounding may have worn the factorisation down.
            free = free.emptied_if(last.steps > 0, len(at.x))
        pieces = scaled_pieces(regularizer.pieces(at.x), problem.factor)
        found = active_set.minimise(
            self.gram.gram, at.gradient, at.x, pieces, self.slots, stop.max_steps, squares, free
        )
        return Result.of(found, manifold_of(regularizer, found.x), last)


class ByPlatform(AbstractSubproblem):
    """One form on a CPU and another on an accelerator."""

    cpu: AbstractSubproblem
    accelerator: AbstractSubproblem

    @property
    def is_direct(self) -> bool:
        return self.cpu.is_direct

    def empty_factorisation(self, regularizer: AbstractPartlySmooth) -> Factorisation | None:
        return self.cpu.empty_factorisation(regularizer)

    def continues_early(self, regularizer: AbstractPartlySmooth, x: PyTree) -> Flag:
        return self._either(lambda form: form.continues_early(regularizer, x))

    def hessian(self, loss: AbstractLoss, at: Evaluation) -> AbstractHessian:
        return self.cpu.hessian(loss, at)

    def solve(
        self, problem: Problem, at: Evaluation, last: Progress, stop: Stop, is_ill_conditioned: Flag
    ) -> Result:
        return self._either(lambda form: form.solve(problem, at, last, stop, is_ill_conditioned))

    def _either(self, use: Callable[[AbstractSubproblem], T]) -> T:
        return _jax.on_cpu(lambda: use(self.cpu), lambda: use(self.accelerator))


def on_all_features(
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
            metric = jacobi_metric(regularizer, hessian.diagonal(), at.x)
        if (
            is_ill_conditioned is not None
            and tuning.MIN_WORKING_SET < len(at.x) <= tuning.MAX_WHOLE
        ):
            few = working_set.few_violators(regularizer, at, problem.factor)
            is_live = along_rows(few | ~is_ill_conditioned, at.x)
    splitting = Splitting(forward, regularizer, problem.factor, metric, is_live)
    brief = jnp.minimum(stop.max_steps, tuning.EARLY_STEPS)
    stop = stop._replace(max_steps=jnp.where(problem.is_provisional, brief, stop.max_steps))
    return inertial.run(
        splitting, at.x, last.manifold, last, stop, isinstance(forward, QuadraticModel)
    )


def scaled_pieces(pieces: Pieces, factor: Scalar) -> Pieces:
    return pieces._replace(weight=factor * pieces.weight, ridge=factor * pieces.ridge)


def by_active_set(
    pieces: Pieces,
    factor: Scalar,
    gram: Array,
    gradient: Array,
    x: Array,
    stop: Stop,
    slots: int,
    size: Count,
) -> active_set.Minimum:
    """The active-set method on a quadratic plus sR. Features past `size` stay at 0."""
    pieces, is_live = scaled_pieces(pieces, factor), jnp.arange(len(x), dtype=jnp.int32) < size
    pieces = pieces._replace(weight=jnp.where(is_live, pieces.weight, jnp.inf))
    return active_set.minimise(gram, gradient, x, pieces, slots, stop.max_steps)


def jacobi_metric(regularizer: AbstractBlockSeparable, diagonal: Array, x: Array) -> Array:
    """Jacobi's preconditioner: a step for each block, so that column scales do not matter."""
    return 1 / positive(regularizer.block_max(jnp.broadcast_to(along_rows(diagonal, x), x.shape)))
