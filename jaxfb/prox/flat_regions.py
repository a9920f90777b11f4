"""The iterative prox of total variation, with exactly flat regions.

The prox is z − Dᵀp, clipped to any bounds, for a p whose groups have norms up to the threshold
(Chambolle, 2004; Beck and Teboulle, 2009). No iterate of p makes that flat (§3.3). But a group that
is inside its ball cannot be a jump, so the connected components of those edges are regions, and the
average of z − Dᵀp over them is flat.

For real, anisotropic differences that is the exact prox as soon as the regions are right, long
before p has converged. The duality gap then says when to stop. Twice the gap bounds the squared
distance from the prox, and is ‖average − (z − Dᵀp)‖² + 4 · threshold · (the jumps against p).

Any other p must also turn to point along each jump. The gap then overstates the distance by far,
so the residual of that condition takes its place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from jaxfb import _tree
from jaxfb._jax import in_one_piece
from jaxfb._jax.entries import largest, total
from jaxfb._types import Flag, Scalar
from jaxfb.prox import arrow_hurwicz, grid, labels
from jaxfb.prox.arrow_hurwicz import Bounds, clipped
from jaxfb.prox.edge_groups import EdgeGroups
from jaxfb.prox.grid import Edges
from jaxfb.prox.labels import Labels

# From a warm start these usually do, and they cost less than finding the regions.
_FIRST_STEPS = 10
# What single precision can reach at each entry, over the threshold, with room to spare.
_SINGLE_ERROR = 1e-5


class Denoising(NamedTuple):
    """The minimiser of ½‖x − z‖² + Σ threshold · ‖(Dx)_g‖ over `groups` g, within any `bounds`.

    `threshold` is a scalar, or for a signal one value per edge.
    """

    z: Inexact[Array, "*x"]
    threshold: Float[Array, "..."]
    groups: EdgeGroups = EdgeGroups()
    bounds: Bounds | None = None


class _State(NamedTuple):
    dual: Edges
    point: Array
    regions: Array
    error: Scalar
    steps: Array
    finished: Flag


@in_one_piece
def flat_regions(
    problem: Denoising, dual: Edges, tol: Scalar
) -> tuple[Inexact[Array, "*x"], Labels, Edges]:
    """The solution of `problem` to within `tol`, its labels and its dual.

    Both the `dual` to start from and the one returned are in units of the threshold. With an
    infinite `tol` that dual is taken as it is, and no region is formed.
    """
    z, threshold, groups, bounds = problem
    eps, peak = _tree.eps(z), largest(jnp.abs(z))
    # Errors are measured in units of z, so that no square overflows.
    unit = jnp.where(peak > jnp.finfo(z.dtype).tiny, peak, 1)
    tol = tol / unit
    # Any larger radius flattens z just the same, and would only cost digits.
    radii = jnp.minimum(threshold / unit, z.size)
    radius = largest(radii) if radii.ndim else radii
    moves, problem = radius > 0, problem._replace(threshold=unit * radii)
    least_jump = jnp.where(moves, jnp.where(radii > 0, 2 * eps * peak, -jnp.inf), 0)
    allowed = jnp.where(moves, unit * (tol / radius) * tol / 8, 0)
    is_rough = tol > _SINGLE_ERROR * radius * z.size**0.5

    def is_at_rounding(p: Edges, error: Scalar, last_error: Scalar) -> Flag:
        rounding = eps * (_length([_tree.scale(1 / unit, z)]) + 4 * _length(_tree.scale(radii, p)))
        return (error <= rounding) | ((error > last_error / 2) & (error < 16 * rounding))

    def refine(state: _State) -> _State:
        p = jax.lax.cond(
            moves, lambda: _relax(problem, state.dual, state.steps, is_rough), lambda: state.dual
        )
        rough = z - grid.adjoint(_tree.scale(problem.threshold, p))
        point, regions, against = flattened(rough, p, groups, bounds, least_jump, allowed)
        error = jax.lax.cond(
            moves,
            lambda: _error(problem, unit, p, rough, point, radius * (against / unit)),
            lambda: jnp.zeros_like(tol),
        )
        # A NaN counts as accurate, since no further step would cure it.
        finished = ~(error > tol) | (state.steps > grid.step_budget(z))
        finished = jax.lax.cond(
            finished, lambda: True, lambda: is_at_rounding(p, error, state.error)
        )
        return _State(p, point, regions, error, 2 * state.steps, finished)

    dual = jax.lax.cond(
        moves,
        lambda: tuple(jnp.where(jnp.isfinite(p), p, 0) for p in dual),
        lambda: groups.decompose(grid.differences(clipped(z, bounds)))[1],
    )
    start = _State(
        dual=dual,
        point=clipped(z - grid.adjoint(_tree.scale(problem.threshold, dual)), bounds),
        regions=labels.indices(z),
        error=_tree.as_real(jnp.inf, z),
        steps=jnp.int32(_FIRST_STEPS),
        finished=tol == jnp.inf,
    )
    end = jax.lax.while_loop(lambda state: ~state.finished, refine, start)
    shrink = jnp.where(radii > 0, radii / (threshold / unit), 1)
    return end.point, end.regions, _tree.scale(shrink, end.dual)


def flattened(
    rough: Inexact[Array, "*x"],
    dual: Edges,
    groups: EdgeGroups,
    bounds: Bounds | None,
    least_jump: Float[Array, "..."],
    allowed: Scalar,
) -> tuple[Inexact[Array, "*x"], Labels, Scalar]:
    """`labels.merge`, from the regions and the directions of the jumps that `dual` gives."""
    joined = groups.is_inside(dual)
    directions = tuple(jnp.where(flat, 0, p) for flat, p in zip(joined, dual, strict=True))
    return labels.merge(rough, joined, directions, least_jump, allowed, groups, bounds)


def _relax(problem: Denoising, dual: Edges, steps: Array, is_rough: Flag) -> Edges:
    """`arrow_hurwicz.relax` on (x − z)/threshold, whose rounding errors do not grow with z."""
    z, threshold, groups, bounds = problem
    unit, origin = largest(threshold) if threshold.ndim else threshold, clipped(z, bounds)

    def in_precision(dtype: DTypeLike) -> Edges:
        def scaled(values: Array) -> Array:
            return _tree.scale(1 / unit, values).astype(dtype)

        slopes = tuple(map(scaled, grid.differences(origin)))
        D = groups.analysis(z)._replace(apply=lambda u: _tree.add(slopes, grid.differences(u)))
        radii = _tree.as_real(threshold / unit if threshold.ndim else 1, slopes)
        start = _tree.scale(radii, tuple(p.astype(dtype) for p in dual))
        target, room = jnp.zeros((), dtype), None
        if bounds is not None:
            target, room = scaled(z - origin), Bounds(*(scaled(b - origin) for b in bounds))
        end = arrow_hurwicz.relax(D, target, start, (radii,) * z.ndim, steps, room)
        if threshold.ndim:
            # An edge with no weight is never flat, so its variable goes on the edge of the ball.
            end = tuple(jnp.where(radii > 0, p / radii.astype(dtype), 1) for p in end)
        return groups.widened(end, z)

    single = jax.eval_shape(_tree.single, z).dtype
    if z.dtype == single:
        return in_precision(single)
    # The steps are bound by memory traffic, so single precision halves their time.
    return jax.lax.cond(is_rough, lambda: in_precision(single), lambda: in_precision(z.dtype))


def _error(
    problem: Denoising, unit: Scalar, p: Edges, rough: Array, point: Array, against: Scalar
) -> Scalar:
    """The distance of `point` from the prox, in this `unit`: a bound, or else an estimate."""
    _, threshold, groups, bounds = problem
    feasible = clipped(rough, bounds)
    uneven = _tree.scale(1 / unit, point - feasible)
    square = total(_tree.real_product(uneven, uneven))
    if bounds is not None:
        square += 2 * total(uneven * ((feasible - rough) / unit))
    if groups.is_polyhedral(point):
        return jnp.sqrt(square + 4 * against)
    sizes, directions = groups.decompose(grid.differences(point))
    weights = (jnp.minimum(size, threshold) / unit for size in sizes)
    return jnp.sqrt(
        square + _length(list(map(_tree.scale, weights, _tree.sub(directions, p)))) ** 2
    )


def _length(arrays: Sequence[Array]) -> Scalar:
    return jnp.sqrt(sum(total(_tree.real_product(array, array)) for array in arrays))
