"""Working sets: the features that are nonzero, and those that violate the KKT conditions most.

They grow and shrink between rounds, as in Blitz (Johnson and Guestrin, 2015) and celer (Massias,
Gramfort and Salmon, 2018).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int32, PyTree

from jaxfb import _tree
from jaxfb._types import Count, Flag, Scalar
from jaxfb.linalg.top_k import top_k
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.operators.base import AbstractDenseMatrix, AbstractMatrix
from jaxfb.regularizers.base import AbstractBlockSeparable, AbstractRegularizer
from jaxfb.solvers import features, tuning
from jaxfb.solvers.backward import is_polyhedral, manifold_of
from jaxfb.solvers.problem import Evaluation, Problem


class WorkingSet(NamedTuple):
    """The first `size` of some `features`.

    Attributes:
        needed: The capacity that holds the nonzero features and enough of the violators.
        is_partial: Whether it is unlikely to be the last, and so not worth solving accurately.
    """

    features: Int32[Array, " capacity"]
    size: Count
    needed: Count
    is_partial: Flag

    def first(self, capacity: int) -> "WorkingSet":
        size = jnp.minimum(self.size, capacity)
        return self._replace(features=self.features[:capacity], size=size)

    def of(self, problem: Problem, at: Evaluation) -> tuple[Problem, Evaluation]:
        """The problem in these features alone, and the same point in it."""
        loss, regularizer, norms, factor = problem
        assert isinstance(loss, AbstractLinearLoss)
        assert isinstance(regularizer, AbstractBlockSeparable)
        own = (features.take(v, self.features) for v in (at.x, at.gradient, norms.columns))
        x, gradient, columns = own
        loss = loss.restrict(self.features, self.size)
        regularizer = regularizer.restrict(self.features, at.x)
        local = Problem(loss, regularizer, norms._replace(columns=columns), factor)
        return local, at._replace(x=x, gradient=gradient)

    def manifold(self, problem: Problem, at: Evaluation, x: Array) -> AbstractManifold:
        """That of the whole problem, for an `x` in these features."""
        return manifold_of(problem.regularizer, features.spread(self.features, x, at.x))


def capacities(loss: AbstractLoss, regularizer: AbstractRegularizer, x: PyTree) -> tuple[int, ...]:
    """Rising ones, or none. With more than half of the features, one would save nothing."""
    if not features.is_wide(loss, regularizer, x):
        return ()
    assert isinstance(loss, AbstractLinearLoss) and isinstance(loss.data.operator, AbstractMatrix)
    A = loss.data.operator
    room = features.room(A.shape[0], is_polyhedral(regularizer, x))
    most = min(room, features.whole_blocks(len(x) / 2))
    return tuple(features.buckets(most, A.room_per_column, x, isinstance(A, AbstractDenseMatrix)))


def choose(
    regularizer: AbstractRegularizer,
    factor: Scalar,
    at: Evaluation,
    capacity: int,
    is_sparing: Flag | bool = False,
) -> WorkingSet:
    """Half of the violators for sR, with s = `factor`; or a few, if it `is_sparing`."""
    assert isinstance(regularizer, AbstractBlockSeparable)
    is_used = features.nonzero(at.x)
    violation = features.per_feature(regularizer.violation(_tree.scale(-1 / factor, at.gradient)))
    violation = jnp.where(is_used, 0, violation)
    used, violators = (jnp.sum(flags, dtype=jnp.int32) for flags in (is_used, violation > 1))
    size = jnp.clip(used + (violators >> 1), used + used // 3, tuning.MAX_GROWTH * used)
    size = jnp.where(is_sparing, used + 8 + used // 8, jnp.maximum(size, tuning.MIN_WORKING_SET))
    size = jnp.minimum(size, capacity)
    # A bounded score with the same order. The ranking is rough, so a step at 1 keeps the faintest
    # violator clear of features that only tie.
    score = jnp.where(violation > 1, 2.02 - 2 / violation, 0.01 * violation)
    least = used + jnp.minimum(violators, capacity // 16)
    needed = jnp.maximum(jnp.minimum(size, used + violators + 8), least)
    best = top_k(jnp.where(is_used, 3, score), capacity)
    return WorkingSet(best, size, needed, 3 * violators > used)
