"""The prox of total variation in two or more dimensions, with exactly flat regions.

The prox is z − Dᵀp, for a p that minimises ‖z − Dᵀp‖ over |p| ≤ threshold. No iterate of p makes
that flat (§3.3). But an edge whose p is off its bound cannot be a jump, so the connected components
of those edges are regions, and the average of z − Dᵀp over them is. It is the exact prox as soon as
the regions are right, long before p has converged.

The duality gap between the two says when to stop. Twice the gap bounds the squared distance from
the prox, and is ‖average − (z − Dᵀp)‖² + 4 · threshold · (the height of the jumps against p).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxfb import _tree
from jaxfb._jax import in_one_piece
from jaxfb._jax.entries import largest, total
from jaxfb._types import Flag, Scalar
from jaxfb.prox import arrow_hurwicz, grid, labels
from jaxfb.prox.grid import Edges
from jaxfb.prox.labels import Labels

# From a warm start these usually do, and they cost less than finding the regions.
_FIRST_STEPS = 10
# What single precision can reach at each entry, over the threshold, with room to spare.
_SINGLE_ERROR = 1e-5


class _State(NamedTuple):
    dual: Edges
    point: Array
    regions: Array
    error: Scalar
    steps: Array
    finished: Flag


@in_one_piece
def flat_regions(
    z: Float[Array, "*x"], threshold: Scalar, dual: Edges, tol: Scalar
) -> tuple[Float[Array, "*x"], Labels, Edges]:
    """The minimiser of ½‖x − z‖² + threshold · ‖Dx‖₁ to within `tol`, its labels and its dual.

    Both the `dual` to start from and the one returned are in units of the threshold.
    """
    eps, peak = _tree.eps(z), largest(jnp.abs(z))
    # Errors are measured in units of z, so that no square overflows.
    unit = jnp.where(peak > jnp.finfo(z.dtype).tiny, peak, 1)
    tol = tol / unit
    # Any larger bound flattens z just the same, and would only cost digits.
    bound = jnp.minimum(threshold / unit, z.size)
    moves = bound > 0
    least_jump = jnp.where(moves, 2 * eps * peak, 0)
    allowed = jnp.where(moves, unit * (tol / bound) * tol / 8, 0)
    is_rough = tol > _SINGLE_ERROR * bound * z.size**0.5

    def is_at_rounding(p: Edges, error: Scalar, last_error: Scalar) -> Flag:
        rounding = eps * (_length([z / unit]) + 4 * bound * _length(p))
        return (error <= rounding) | ((error > last_error / 2) & (error < 16 * rounding))

    def refine(state: _State) -> _State:
        p = _relax(z, unit * bound, state.dual, state.steps, is_rough)
        rough = z - unit * bound * grid.adjoint(p)
        joined = tuple(jnp.abs(edge) < 1 for edge in p)
        signs = jax.tree.map(jnp.trunc, p)
        point, regions, against = labels.merge(rough, joined, signs, least_jump, allowed)
        error = jnp.sqrt(total(((point - rough) / unit) ** 2) + 4 * bound * (against / unit))
        # A NaN counts as accurate, since no further step would cure it.
        finished = ~(error > tol) | ~moves | (state.steps > grid.step_budget(z))
        finished = jax.lax.cond(
            finished, lambda: True, lambda: is_at_rounding(p, error, state.error)
        )
        return _State(p, point, regions, error, 2 * state.steps, finished)

    start = _State(
        dual=tuple(
            jnp.where(moves, jnp.where(jnp.isfinite(p), p, 0), jnp.sign(jump))
            for p, jump in zip(dual, grid.differences(z), strict=True)
        ),
        point=z,
        regions=labels.indices(z),
        error=_tree.as_real(jnp.inf, z),
        steps=jnp.where(moves, jnp.int32(_FIRST_STEPS), 0),
        finished=jnp.array(False),
    )
    end = jax.lax.while_loop(lambda state: ~state.finished, refine, start)
    return (
        end.point,
        end.regions,
        _tree.scale(jnp.where(moves, bound / (threshold / unit), 1), end.dual),
    )


def _relax(z: Array, threshold: Scalar, dual: Edges, steps: Array, is_rough: Flag) -> Edges:
    """`arrow_hurwicz.relax` on (x − z)/threshold, whose rounding errors do not grow with z."""

    def in_precision(dtype: DTypeLike) -> Edges:
        slopes = tuple((jump / threshold).astype(dtype) for jump in grid.differences(z))
        D = grid.analysis(z)._replace(apply=lambda u: _tree.add(slopes, grid.differences(u)))
        start, one = tuple(p.astype(dtype) for p in dual), jnp.ones((), dtype)
        end = arrow_hurwicz.relax(D, jnp.zeros((), dtype), start, (one,) * z.ndim, steps)
        return tuple(p.astype(z.dtype) for p in end)

    if z.dtype != jnp.float64:
        return in_precision(z.dtype)
    # The steps are bound by memory traffic, so single precision halves their time.
    return jax.lax.cond(is_rough, lambda: in_precision(jnp.float32), lambda: in_precision(z.dtype))


def _length(arrays: Sequence[Array]) -> Scalar:
    return jnp.sqrt(sum(total(array**2) for array in arrays))
