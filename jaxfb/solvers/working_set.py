"""Working sets: the rows of x that are nonzero or most want to be.

Vectors on a working set always have its largest size, and only the matrix follows the size in
use. The loop of inertial steps is then compiled once, whatever the ladder of sizes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, PyTree

from jaxfb import _jax, _tree
from jaxfb._kernels.ranking import highest
from jaxfb._tree import Flag, Scalar
from jaxfb.losses.base import AbstractField, AbstractLoss
from jaxfb.losses.hessians import AbstractRowHessian, along_rows
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.operators.base import AbstractMatrix
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.iteration import Setting
from jaxfb.solvers.models import QuadraticModel, cheapest, multiplied_out, step_metric
from jaxfb.solvers.problem import Evaluation, Problem
from jaxfb.solvers.rows import MAX_WHOLE, by_row, is_cuttable, is_restrictable, ladder, nonzero_rows
from jaxfb.solvers.tangent_system import CHEAP_DIMENSION

CONTINUATION = 0.25
_MIN_BEND = 1e-3
_SMALLEST, _MAX_RUNGS = 128, 5
# Newton's method sheds one row a step. Once it is wary, `Hybrid` lets in about this many a round.
_FEW = 8


class Choice(NamedTuple):
    """The next working set.

    Attributes:
        rows: In order of merit.
        rung: The index of the size to use.
        live: How many of the rows may move.
        fits: Whether any size has room.
        strength: The factor on R to solve it with.
        provisional: Whether it is unlikely to be the last, and so not worth solving accurately.
    """

    rows: Int32[Array, " capacity"]
    rung: Count
    live: Count
    fits: Flag
    strength: Scalar
    provisional: Flag


class _Rungs(eqx.Module):
    """One item for each size, of which only that at `rung` holds anything."""

    rung: Count
    items: tuple[Any, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def select(self, use: Callable[[Any, int], Array]) -> Array:
        pairs = zip(self.items, self.sizes, strict=True)
        return jax.lax.switch(self.rung, [functools.partial(use, *pair) for pair in pairs])

    def __call__(self, v: Array) -> Array:
        return self.select(lambda hessian, size: _pad(hessian(v[:size]), len(v)))


class _RestrictedLoss(AbstractField):
    loss: AbstractLinearLoss
    columns: _Rungs

    def image(self, x: Array) -> Array:
        return self.columns.select(lambda operator, size: operator.apply(x[:size]))

    def gradient_at(self, image: Array) -> Array:
        force, capacity = self.loss.weigh(self.loss.slope(image)), self.columns.sizes[-1]
        return self.columns.select(lambda operator, _: _pad(operator.adjoint(force), capacity))

    def secant(self, move: Array, new: Array, old: Array) -> Scalar:
        return self.loss.secant(move, new, old)


def sizes_for(loss: AbstractLoss, regularizer: Any, x: PyTree) -> tuple[int, ...]:
    """The sizes that a working set can have; none if the problem is small or cannot be cut."""
    if not is_cuttable(loss, regularizer, x):
        return ()
    assert isinstance(loss, AbstractLinearLoss)
    if loss.is_quadratic and not isinstance(loss.hessian_with(None), AbstractRowHessian):
        return ()
    # A polyhedral solution has at most one row per sample, and curvature allows for more.
    samples = len(loss.data.y)
    top = min(
        max(samples * (1.75 if regularizer.is_polyhedral(x) else 4), CHEAP_DIMENSION), len(x) / 2
    )
    return tuple(ladder(top, _SMALLEST - 8, max(1.6, (top / _SMALLEST) ** (1 / (_MAX_RUNGS - 1)))))


def is_crowded(problem: Problem, x: PyTree) -> Flag | bool:
    """Whether x nearly fills the largest working set, or has far more rows than it needs."""
    loss, regularizer = problem.loss, problem.regularizer
    if not (isinstance(loss, AbstractLinearLoss) and is_restrictable(regularizer, x)):
        return False
    sizes = sizes_for(loss, regularizer, x)
    most = 3 * sizes[-1] // 4 if sizes else max(4 * loss.data.y.size, CHEAP_DIMENSION)
    return len(x) > most and jnp.sum(nonzero_rows(x)) > most


def choose(
    regularizer: Any, at: Evaluation, sizes: tuple[int, ...], last_strength: Scalar, wary: Flag
) -> Choice:
    occupied, pressure = _pressure(regularizer, at)
    # Far from the solution nearly every row presses, and the ranking means little. A stronger R
    # admits only the hardest pressers, and keeps the iterates sparse on the way down to λ.
    hardest = jnp.max(jnp.where(jnp.isfinite(pressure), pressure, 0))
    strength = jnp.maximum(jnp.minimum(CONTINUATION * hardest, 0.7 * last_strength), 1)
    used = jnp.sum(occupied, dtype=jnp.int32)
    entering = jnp.sum(pressure > strength, dtype=jnp.int32)
    needed = used + jnp.minimum(jnp.clip(entering // 2, used // 5, used), entering)
    needed = jnp.where(wary, used + _FEW + used // 8, needed)
    rung = _jax.rung_for(needed, sizes)
    return Choice(
        rows=highest(_merit(occupied, pressure, hardest), sizes[-1]),
        rung=rung,
        live=jnp.where(wary, needed, jnp.array(sizes, jnp.int32)[rung]),
        fits=used + jnp.minimum(entering, sizes[-1] // 16) <= sizes[-1],
        strength=strength,
        provisional=(strength > 1) | (entering > used // 3),
    )


def admitted(regularizer: Any, at: Evaluation, wary: Flag) -> Array | None:
    """The entries that may move in a problem too small for working sets, if not always all."""
    if not (is_restrictable(regularizer, at.x) and _SMALLEST < len(at.x) <= MAX_WHOLE):
        return None

    def hardest_pressers(_: Array) -> Array:
        occupied, pressure = _pressure(regularizer, at)
        return occupied | (pressure >= jax.lax.top_k(pressure, _FEW)[0][-1])

    return along_rows(_jax.when(wary, hardest_pressers, jnp.ones(len(at.x), bool)), at.x)


def restrict(problem: Problem, at: Evaluation, choice: Choice, sizes: tuple[int, ...]) -> Setting:
    """The problem in `at.x[choice.rows]`. Rows that are not live feel no force, and stay 0."""
    loss, rows = problem.loss, choice.rows
    assert isinstance(loss, AbstractLinearLoss)
    x, regularizer = at.x[rows], problem.regularizer.restrict(rows, at.x)

    def build(size: int) -> tuple[Any, Array | None, Float[Array, " capacity"]]:
        local = loss.restrict(rows[:size])
        if not loss.is_quadratic:
            item, scales, bend = local.data.operator, None, loss.bend(at.image)
            assert isinstance(item, AbstractMatrix) and bend is not None
            diagonal = item.squared_column_norms(by_row(loss.weigh(bend + _MIN_BEND)))
        else:
            hessian, scales = cheapest(local.hessian_at(at.image), x)
            item = multiplied_out(hessian, size)
            diagonal = _tree.as_real(item.diagonal(), x) * (1 if scales is None else scales**2)
        return item, None if scales is None else _pad(scales, sizes[-1]), _pad(diagonal, sizes[-1])

    builders = [jax.jit(functools.partial(build, size)) for size in sizes]
    blanks = [jax.eval_shape(builder)[0] for builder in builders]

    def branch(rung: int) -> tuple[Any, ...]:
        item, *rest = builders[rung]()
        items = [jax.tree.map(lambda v: jnp.empty(v.shape, v.dtype), blank) for blank in blanks]
        return (*items[:rung], item, *items[rung + 1 :]), *rest

    branches = [functools.partial(branch, rung) for rung in range(len(sizes))]
    items, scales, diagonal = jax.lax.switch(choice.rung, branches)
    rungs, metric = _Rungs(choice.rung, items, sizes), step_metric(regularizer, diagonal, x)
    live = along_rows(jnp.arange(sizes[-1], dtype=jnp.int32) < choice.live, x)
    if loss.is_quadratic:
        field = QuadraticModel(x, at.gradient[rows], rungs, scales)
    else:
        field = _RestrictedLoss(loss, rungs)
    return Setting(field, regularizer, metric, live=live)


def _pressure(regularizer: Any, at: Evaluation) -> tuple[Array, Array]:
    """Which rows are in use, and how hard each of the others presses to enter."""
    occupied = nonzero_rows(at.x)
    return occupied, jnp.where(occupied, 0, by_row(regularizer.pressure(-at.gradient)))


def _merit(occupied: Array, pressure: Array, hardest: Scalar) -> Array:
    """Scores for `highest`: the rows in use, then those that would enter, then the rest."""
    # The ranking is rough, so a gap keeps the faintest presser clear of rows that only tie.
    # Infinite pressure, on an unpenalised row, must still rank below the rows in use.
    excess = jnp.minimum((pressure - 1) / _tree.unit(hardest - 1), 2)
    return jnp.where(occupied, 3, jnp.where(pressure > 1, 0.02 + excess, 0.01 * pressure))


def _pad(values: Array, rows: int) -> Array:
    return jnp.pad(values, [(0, rows - len(values))] + [(0, 0)] * (values.ndim - 1))
