"""Choosing the form of the subproblem, once, from shapes."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from jaxfb import _tree
from jaxfb._types import Flag
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.operators.base import AbstractDenseMatrix, AbstractMatrix
from jaxfb.operators.curvature import Curvature
from jaxfb.operators.hessians import AbstractFeatureHessian, AbstractHessian, ColumnHessian
from jaxfb.regularizers.base import AbstractPartlySmooth
from jaxfb.regularizers.composite import composite_of
from jaxfb.solvers import features, tuning
from jaxfb.solvers.backward import has_manifold
from jaxfb.solvers.base import Progress
from jaxfb.solvers.hybrid import active_set, quadratic, working_set
from jaxfb.solvers.hybrid.admm import ADMM
from jaxfb.solvers.hybrid.entries import EntrySets
from jaxfb.solvers.hybrid.inertial import Result, Stop
from jaxfb.solvers.hybrid.proximal_newton import ChordSteps, ProximalNewton
from jaxfb.solvers.hybrid.restricted import WorkingSets
from jaxfb.solvers.hybrid.subproblem import AbstractSubproblem, ActiveSet, ByPlatform, Gram, Whole
from jaxfb.solvers.problem import Evaluation, Problem


def choose(
    loss: AbstractLoss, regularizer: AbstractPartlySmooth, x: PyTree, may_factorise: bool
) -> AbstractSubproblem:
    """The form for these shapes. Unless it `may_factorise`, it takes inertial steps everywhere."""
    if may_factorise and (admm := _admm(loss, regularizer, x)):
        return admm
    if features.is_wide(loss, regularizer, x):
        assert isinstance(loss, AbstractLinearLoss)
        form = _working_sets(loss, regularizer, x, may_factorise)
    elif loss.is_quadratic:
        hessian = loss.hessian_at(loss.predictor(x))
        form = _quadratic(hessian, regularizer, x, may_factorise, _root(hessian, x))
    elif loss.is_self_concordant and _reuses_gram(loss, x):
        return ChordSteps()
    elif loss.is_self_concordant:
        form = LocalModel(may_factorise)
    else:
        form = Whole()
    if not loss.is_self_concordant:
        return form
    if may_factorise and _has_entry_sets(loss, regularizer, x):
        form = ByPlatform(EntrySets(min(x.size, tuning.MAX_ACTIVE_SET), form), form)
    return ProximalNewton(form)


def _admm(loss: AbstractLoss, regularizer: AbstractPartlySmooth, x: PyTree) -> ADMM | None:
    composite = composite_of(regularizer, x)
    if not (composite and loss.is_quadratic):
        return None
    spectrum = loss.hessian_at(loss.predictor(x)).power_spectrum(x)
    # With one eigenvalue, a single prox is the solution.
    if spectrum is None or (spectrum.ndim == 0 and composite.has_direct_prox):
        return None
    return ADMM(spectrum)


def _reuses_gram(loss: AbstractLoss, x: Array) -> bool:
    predictor = loss.predictor(x)
    is_large = predictor.size * len(x) >= tuning.MIN_CHORD_ENTRIES
    return is_large and quadratic.has_cheap_gram(loss.hessian_at(predictor), len(x))


def _has_entry_sets(loss: AbstractLoss, regularizer: AbstractPartlySmooth, x: Array) -> bool:
    hessian = loss.hessian_at(loss.predictor(x))
    return (
        isinstance(hessian, AbstractFeatureHessian)
        and hessian.has_entry_matrix
        and features.is_restrictable(regularizer, x)
        and features.has_pieces(regularizer, x.ravel())
    )


class LocalModel(AbstractSubproblem):
    """The quadratic model of F at the present point, in the form that its shapes call for."""

    may_factorise: bool = eqx.field(static=True)

    def solve(
        self, problem: Problem, at: Evaluation, last: Progress, stop: Stop, is_ill_conditioned: Flag
    ) -> Result:
        assert has_manifold(problem.regularizer)
        hessian = problem.loss.hessian_at(at.predictor)
        form = _quadratic(hessian, problem.regularizer, at.x, self.may_factorise)
        return form.solve(problem, at, last, stop, is_ill_conditioned)


def _quadratic(
    hessian: AbstractHessian,
    regularizer: AbstractPartlySmooth,
    x: Array,
    may_factorise: bool,
    root: Array | None = None,
) -> AbstractSubproblem:
    if len(x) > tuning.MAX_WHOLE:
        return Gram(hessian, quadratic.rounded(hessian, x))
    hessian = quadratic.multiplied_out(hessian, len(x))
    form = Gram(hessian, quadratic.rounded(hessian, x))
    slots = _slots(hessian, regularizer, x, len(x)) if may_factorise else None
    if slots is None:
        return form
    assert isinstance(hessian, AbstractFeatureHessian)
    return ByPlatform(ActiveSet(hessian.multiplied_out(), slots, root), form)


def _root(hessian: AbstractHessian, x: Array) -> Array | None:
    """For single precision, in which the active-set method alone loses a digit that counts."""
    if not (isinstance(hessian, ColumnHessian) and hessian.has_matrix):
        return None
    is_small = max(hessian.operator.shape) <= tuning.MAX_WHOLE
    return hessian.root() if is_small and _tree.eps(x) > np.finfo(float).eps else None


def _working_sets(
    loss: AbstractLinearLoss, regularizer: AbstractPartlySmooth, x: Array, may_factorise: bool
) -> AbstractSubproblem:
    largest = working_set.capacity(loss, regularizer.is_polyhedral(x), x)
    A = loss.data.operator
    assert isinstance(A, AbstractMatrix)
    sizes = features.buckets(largest, A.room_per_column, x, isinstance(A, AbstractDenseMatrix))
    form = WorkingSets(tuple(sizes), (None,) * len(sizes))
    if not (may_factorise and quadratic.is_modelled(loss)):
        return form
    hessian = loss.hessian_with(Curvature())
    if regularizer.is_polyhedral(x) and _slots(hessian, regularizer, x, largest):
        # The active-set method needs no room for the extra nonzeros of inertial steps.
        room = max(tuning.ROOM_IF_POLYHEDRAL * len(loss.data.y), tuning.MIN_WORKING_SET)
        sizes = [min(features.whole_blocks(room), largest)]
    slots = tuple(_slots(hessian, regularizer, x, size) for size in sizes)
    return ByPlatform(WorkingSets(tuple(sizes), slots), form) if any(slots) else form


def _slots(
    hessian: AbstractHessian, regularizer: AbstractPartlySmooth, x: Array, count: int
) -> int | None:
    """Those of the active-set method on `count` features, or `None` if it does not apply."""
    is_matrix = isinstance(hessian, AbstractFeatureHessian) and hessian.has_matrix
    if not (is_matrix and features.has_pieces(regularizer, x)):
        return None
    assert isinstance(hessian, AbstractFeatureHessian)
    slots = active_set.slots_for(count, hessian.max_rank, regularizer.is_polyhedral(x))
    return slots if slots <= tuning.MAX_ACTIVE_SET else None
