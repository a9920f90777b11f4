"""How large rounding errors are, in norms that the units of A's columns do not affect.

F is taken as f(Ax), with the dual point θ = f′(Ax). Entry j of Aᴴθ is then off by about
eps‖aⱼ‖‖θ‖, and Ax by about eps‖(‖aⱼ‖xⱼ)‖ (Higham, 2002, chapter 3). A loss with no A has θ = ∇F,
and the root of the diagonal of ∇²F stands for ‖aⱼ‖.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.operators.curvature import along_rows

# The rounding error of a product, in units of eps times the norms of its factors.
ROUNDING = 4


class Norms(NamedTuple):
    """‖aⱼ‖ for each entry of x, in the norm of F's weights; and what takes wθ to that norm."""

    columns: PyTree
    samples: PyTree | None

    def of_move(self, v: PyTree) -> Scalar:
        """About ‖Av‖, if nothing in it cancelled."""
        return length(_tree.times(self.columns, v))

    def of_gradient(self, g: PyTree) -> Scalar:
        """The norm that is dual to `of_move`."""
        return length(_tree.times(jax.tree.map(jnp.reciprocal, self.columns), g))

    def of_dual(self, weighted: PyTree) -> Scalar:
        """‖θ‖, given wθ."""
        return length(weighted if self.samples is None else _tree.times(self.samples, weighted))


def norms_of(loss: AbstractLoss, x: PyTree, last: Norms | None = None) -> Norms:
    """Those of a loss with no A depend on `x`, and are found sooner from the `last` ones."""
    columns = loss.column_norms(x, last and last.columns)
    if not isinstance(loss, AbstractLinearLoss):
        return Norms(columns, jax.tree.map(jnp.reciprocal, columns))
    if (weights := loss.data.weights) is None:
        return Norms(columns, None)
    return Norms(columns, along_rows(jnp.sqrt(_tree.reciprocal(weights)), loss.data.y))


def length(v: PyTree) -> Scalar:
    """‖v‖, for a `v` whose square is in the units of F, and so is in range."""
    return jnp.sqrt(_tree.dot(v, v))


def of_predictor(loss: AbstractLoss, norms: Norms, x: PyTree, predictor: PyTree) -> Scalar:
    """The error in Ax."""
    size = norms.of_move(x)
    if isinstance(loss, AbstractLinearLoss):
        # An exponential rounds as if no entry were below 1.
        u = jnp.abs(loss.full_predictor(predictor)) + int(loss.is_self_concordant)
        size += jnp.sqrt(jnp.sum(loss.weigh(u) * u))
    return ROUNDING * _tree.eps(x) * size


def excess(v: PyTree, errors: PyTree) -> PyTree:
    """By how much each entry of |v| exceeds its error."""
    return jax.tree.map(lambda v, e: jnp.maximum(jnp.abs(v) - e, 0), v, errors)


def is_close(
    loss: AbstractLoss, norms: Norms, predictor: PyTree, dual: PyTree, fresh: PyTree, error: Scalar
) -> Flag:
    """Whether `dual` is f′ at a predictor within `error` of this one, where it is `fresh`."""
    margins = jax.tree.map(lambda v: ROUNDING * _tree.eps(error) * jnp.abs(v), fresh)
    stray = excess(_tree.sub(dual, fresh), margins)
    if not isinstance(loss, AbstractLinearLoss):
        return _tree.max_abs(_tree.times(norms.samples, stray)) <= error
    second = loss.f_double_prime(loss.full_predictor(predictor)).diagonal()
    squares = loss.weigh(stray) * stray
    shifts = squares if second is None else jnp.where(squares == 0, 0, squares / second / second)
    return jnp.sum(shifts) <= error**2


def spread(manifold: AbstractManifold, errors: PyTree, like: PyTree) -> PyTree:
    """`errors` in a gradient, or those that they cause in a projection with signs `like` so."""
    moved = manifold.project(_tree.times(errors, jax.tree.map(jnp.sign, like)))
    return jax.tree.map(lambda e, v: jnp.maximum(e, abs(v)), errors, moved)


def stationary(manifold: AbstractManifold, gradient: PyTree, s: Scalar, errors: PyTree) -> PyTree:
    """The `gradient` of F, changed within its `errors` to make F + sR stationary on `manifold`.

    Where entries move as one, a projection shares the error of a large column among them all. That
    could hide a small column's KKT violation. This gives each its share of the squared errors.
    """
    unit, residual = _tree.unit(errors), manifold.objective_gradient(gradient, s)
    weighted = jax.tree.map(lambda e, r: (e / unit) ** 2 * r, errors, residual)
    shares = jax.tree.map(
        lambda w, mean: jnp.where(mean == 0, 0, w / mean), weighted, manifold.project(weighted)
    )
    blame = _tree.times(shares, residual)
    return jax.tree.map(lambda g, b, e: g - jnp.clip(b, -e, e), gradient, blame, errors)


def of_sum(total: Scalar) -> Scalar:
    """The error in a long sum."""
    return ROUNDING**2 * _tree.eps(total) * jnp.abs(total)
