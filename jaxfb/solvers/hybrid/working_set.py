"""Working sets: the features that are nonzero, and those that violate the KKT conditions most.

They grow and shrink between outer iterations, as in Blitz (Johnson and Guestrin, 2015) and celer
(Massias, Gramfort and Salmon, 2018).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32, PyTree

from jaxfb import _tree
from jaxfb._types import Count, Flag, Scalar
from jaxfb.linalg.top_k import top_k
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.regularizers.base import AbstractBlockSeparable
from jaxfb.solvers import features, tuning
from jaxfb.solvers.problem import Evaluation, Problem


class WorkingSet(NamedTuple):
    """The first `size` of some `features`.

    Attributes:
        needed: How many of them hold the nonzero features, the violators and a few more.
        overflows: Whether they have no room for the nonzero features and a few more.
        is_provisional: Whether it is unlikely to be the last, and so not worth solving accurately.
    """

    features: Int32[Array, " capacity"]
    size: Count
    needed: Count
    overflows: Flag
    is_provisional: Flag


def capacity(loss: AbstractLinearLoss, is_polyhedral: bool, x: Array) -> int:
    """The largest working set. With more than half of the features it would save nothing."""
    return min(features.room(len(loss.data.y), is_polyhedral), features.whole_blocks(len(x) / 2))


def choose(
    regularizer: AbstractBlockSeparable,
    at: Evaluation,
    factor: Scalar,
    capacity: int,
    is_ill_conditioned: Flag,
) -> WorkingSet:
    return worst(*_violation(regularizer, at, factor), capacity, is_ill_conditioned)


def worst(
    is_used: Bool[Array, " n"], violation: Array, capacity: int, is_ill_conditioned: Flag
) -> WorkingSet:
    """Those in use, and some with the largest KKT `violation`, which is 1 at the threshold."""
    used, violators = (jnp.sum(flags, dtype=jnp.int32) for flags in (is_used, violation > 1))
    least, most = (
        (growth * used.astype(jnp.float32)).astype(jnp.int32)
        for growth in (tuning.MIN_GROWTH, tuning.MAX_GROWTH)
    )
    size = jnp.maximum(jnp.clip(used + (violators >> 1), least, most), tuning.MIN_WORKING_SET)
    few = used + tuning.FEW + jax.lax.div(used, jnp.int32(tuning.FEW))
    # A bounded score with the same order. The ranking is rough, so a step at 1 keeps the faintest
    # violator clear of features that only tie.
    score = jnp.where(violation > 1, 2.02 - 2 / violation, 0.01 * violation)
    size = jnp.minimum(jnp.where(is_ill_conditioned, few, size), capacity)
    return WorkingSet(
        features=top_k(jnp.where(is_used, 3, score), capacity),
        size=size,
        needed=jnp.minimum(size, used + violators + tuning.FEW),
        overflows=used + jnp.minimum(violators, int(tuning.MIN_FREE * capacity)) > capacity,
        is_provisional=tuning.PROVISIONAL_RATIO * violators > used,
    )


def few_violators(
    regularizer: AbstractBlockSeparable, at: Evaluation, factor: Scalar
) -> Bool[Array, " n"]:
    """The nonzero features and a few more, for a problem too small for its columns to be copied."""
    is_used, violation = _violation(regularizer, at, factor)
    violation = violation.astype(jnp.float32)
    return is_used | (violation >= jnp.min(jax.lax.top_k(violation, tuning.FEW)[0]))


def is_crowded(problem: Problem, x: PyTree) -> Flag:
    """Whether x nearly fills the largest working set, or has far more features than it needs."""
    loss, regularizer = problem.loss, problem.regularizer
    if not (isinstance(loss, AbstractLinearLoss) and features.is_restrictable(regularizer, x)):
        return jnp.array(False)
    most = features.room(loss.data.y.size, is_polyhedral=False)
    if features.is_wide(loss, regularizer, x):
        most = int(tuning.CROWDED * capacity(loss, regularizer.is_polyhedral(x), x))
    return (
        jnp.sum(features.nonzero(x), dtype=jnp.int32) > most if len(x) > most else jnp.array(False)
    )


def _violation(
    regularizer: AbstractBlockSeparable, at: Evaluation, factor: Scalar
) -> tuple[Array, Array]:
    """Which features are nonzero, and for the others their gradient over what sR can resist."""
    is_used = features.nonzero(at.x)
    violation = features.per_feature(regularizer.violation(_tree.scale(-1 / factor, at.gradient)))
    return is_used, jnp.where(is_used, 0, violation)
