"""Choosing the form of the subproblem, once, from shapes."""

from jaxtyping import PyTree

from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.operators.base import AbstractDenseMatrix
from jaxfb.operators.hessians import AbstractFeatureHessian
from jaxfb.regularizers.base import AbstractPartlySmooth
from jaxfb.solvers import features, tuning
from jaxfb.solvers.hybrid import active_set, quadratic, working_set
from jaxfb.solvers.hybrid.restricted import WorkingSets
from jaxfb.solvers.hybrid.subproblem import AbstractSubproblem, ActiveSet, ByPlatform, Gram, Whole


def choose(
    loss: AbstractLoss, regularizer: AbstractPartlySmooth, x: PyTree, may_factorise: bool
) -> AbstractSubproblem:
    """The form for these shapes. Unless it `may_factorise`, it takes inertial steps everywhere."""
    hessian = loss.hessian_at(loss.predictor(x)) if loss.is_quadratic else None

    def slots_for(count: int) -> int | None:
        is_matrix = isinstance(hessian, AbstractFeatureHessian) and hessian.is_dense
        if not (may_factorise and is_matrix and features.has_pieces(regularizer, x)):
            return None
        assert isinstance(hessian, AbstractFeatureHessian)
        slots = active_set.slots_for(count, hessian.max_rank, regularizer.is_polyhedral(x))
        return slots if slots <= tuning.MAX_ACTIVE_SET else None

    if features.is_wide(loss, regularizer, x) and isinstance(
        hessian, AbstractFeatureHessian | None
    ):
        assert isinstance(loss, AbstractLinearLoss)
        largest = working_set.capacity(loss, regularizer.is_polyhedral(x), x)
        is_dense = isinstance(loss.data.operator, AbstractDenseMatrix)
        sizes = features.buckets(largest, len(loss.data.y), x) if is_dense else [largest]
        form = WorkingSets(tuple(sizes), (None,) * len(sizes))
        if regularizer.is_polyhedral(x) and slots_for(largest):
            # The active-set method needs no room for the extra nonzeros of inertial steps.
            room = max(tuning.ROOM_IF_POLYHEDRAL * len(loss.data.y), tuning.MIN_WORKING_SET)
            sizes = [min(features.whole_blocks(room), largest)]
        slots = tuple(map(slots_for, sizes))
        return ByPlatform(WorkingSets(tuple(sizes), slots), form) if any(slots) else form
    if hessian is None:
        return Whole()
    if len(x) > tuning.MAX_WHOLE:
        return Gram(hessian, quadratic.rounded(hessian, x))
    hessian = quadratic.multiplied_out(hessian, len(x))
    form, slots = Gram(hessian, quadratic.rounded(hessian, x)), slots_for(len(x))
    if slots is None:
        return form
    assert isinstance(hessian, AbstractFeatureHessian)
    return ByPlatform(ActiveSet(hessian.multiplied_out(), slots), form)
