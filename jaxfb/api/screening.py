"""A path of wide problems, solved on a working set that serves several λ at a time.

The verdict on a wide problem costs far more than the active-set method's steps. But a solution of
the restricted problem solves the whole one, with the same duality gap, if no other feature violates
the KKT conditions. One matrix product checks that for all of those λ (Tibshirani et al., 2012).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from jaxfb import _jax
from jaxfb._jax.blocks import Block
from jaxfb._types import Count, Flag
from jaxfb.api.arguments import staged
from jaxfb.api.homotopy import Path, solve_path
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.operators.base import AbstractDenseMatrix
from jaxfb.regularizers.base import AbstractBlockSeparable
from jaxfb.solvers import features, tuning
from jaxfb.solvers.backward import manifold_of
from jaxfb.solvers.driver import Task
from jaxfb.solvers.hybrid import Hybrid, working_set
from jaxfb.solvers.problem import Evaluation, evaluate
from jaxfb.solvers.solution import without_point

# A working set serves this many λ, and a λ gets at most this many working sets.
_SEGMENT, _MAX_RETRIES = 8, 16


class _Rows(NamedTuple):
    """Solutions for some λ, each with the `features` that its x stands for."""

    path: Path
    features: Int32[Array, "num capacity"]


class _Progress(NamedTuple):
    """The first `done` of the `rows` are solutions. The next λ starts `at` a point.

    Attributes:
        retries: The working sets that it has had; all that it may, once a solve has failed.
    """

    rows: _Rows
    done: Count
    retries: Count
    at: Evaluation


def applies(task: Task) -> bool:
    """Whether the task is wide, and its solutions are sure to fit a working set."""
    loss, regularizer = task.loss, task.regularizer
    if not (isinstance(loss, AbstractLinearLoss) and isinstance(task.solver, Hybrid)):
        return False
    x, samples = loss.as_point("x", None), len(loss.data.y)
    is_dense_squares = loss.is_quadratic and isinstance(loss.data.operator, AbstractDenseMatrix)
    return (
        is_dense_squares
        and samples < tuning.CHEAP_DIMENSION
        and features.is_wide(loss, regularizer, x)
        and features.has_pieces(regularizer, x)
        and isinstance(regularizer, AbstractBlockSeparable)
        and regularizer.is_polyhedral(x)
    )


@_jax.jit
def screened_path(task: Task, lams: Float[Array, " num"]) -> tuple[Path, Flag]:
    """As `solve_path`, and whether every λ was solved. If not, the rows mean nothing."""
    task, size = staged(task), _SEGMENT
    padded = jnp.pad(lams, (0, size - 1), mode="edge")
    segment = jax.jit(lambda at, done: _segment(task, at, Block(done, size).of(padded)))

    def advance(last: _Progress) -> _Progress:
        rows, points, passed = segment(last.at, last.done)
        # The first λ that fails is tried again from where it got to, with its violators let in.
        count = jnp.sum(jnp.cumprod(passed, dtype=jnp.int32), dtype=jnp.int32)
        retries = jnp.where(count > 0, 0, last.retries + 1)
        return _Progress(
            rows=jax.tree.map(Block(last.done, size).into, last.rows, rows),
            done=last.done + count,
            retries=jnp.where(rows.path.success[0], retries, _MAX_RETRIES),
            at=jax.tree.map(lambda v: v[jnp.minimum(count, size - 1)], points),
        )

    def goes_on(now: _Progress) -> Flag:
        return (now.done < len(lams)) & (now.retries < _MAX_RETRIES)

    at, zero = evaluate(task.loss, task.loss.as_point("x0", task.x0)), jnp.int32(0)
    shapes = segment.eval_shape(at, zero)[0]
    blank = jax.tree.map(lambda v: jnp.zeros((len(padded), *v.shape[1:]), v.dtype), shapes)
    end = jax.lax.while_loop(goes_on, advance, _Progress(blank, zero, zero, at))

    path, chosen = jax.tree.map(lambda v: v[: len(lams)], end.rows)
    regularizer = task.regularizer
    assert isinstance(regularizer, AbstractBlockSeparable)
    x = jax.vmap(features.spread, (0, 0, None))(chosen, path.x, at.x)
    manifold = jax.vmap(lambda lam, x: manifold_of(regularizer.scaled(lam), x))(lams, x)
    return without_point(dataclasses.replace(path, x=x, manifold=manifold)), end.done >= len(lams)


def _segment(
    task: Task, at: Evaluation, lams: Float[Array, " size"]
) -> tuple[_Rows, Evaluation, Bool[Array, " size"]]:
    """The solutions on one working set; F at each; and which of them solve the whole problem."""
    loss, regularizer = task.loss, task.regularizer
    assert isinstance(loss, AbstractLinearLoss) and isinstance(regularizer, AbstractBlockSeparable)
    room = max(tuning.ROOM_IF_CURVED * len(loss.data.y), tuning.MIN_WORKING_SET)
    capacity = min(features.whole_blocks(room), tuning.MAX_WHOLE)
    chosen = working_set.choose(regularizer, lams[0], at, capacity).features
    restricted = loss.on_features(chosen)
    local = task._replace(
        loss=restricted,
        regularizer=regularizer.restrict(chosen, at.x),
        x0=features.take(at.x, chosen),
    )
    path = dataclasses.replace(solve_path(local, lams), manifold=None)
    is_left_out = features.spread(chosen, jnp.ones(capacity, at.x.dtype), at.x) == 0

    def screen(lam: Array, x: Array) -> tuple[Evaluation, Flag]:
        point = evaluate(loss, features.spread(chosen, x, at.x), restricted.predictor(x))
        violation = regularizer.scaled(lam).violation(-point.gradient)
        return point, jnp.max(jnp.where(is_left_out, violation, 0)) <= 1

    points, is_optimal = jax.vmap(screen)(lams, path.x)
    rows = _Rows(path, jnp.broadcast_to(chosen, (len(lams), capacity)))
    return rows, points, is_optimal & path.success
