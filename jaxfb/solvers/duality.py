"""The duality gap of a linear loss with a regularizer that knows its conjugate.

For any θ, weak duality bounds the distance of F(x) + R(x) from its minimum by

    Σ wᵢ[f(uᵢ) + f*(θᵢ) − uᵢθᵢ]  +  [R(x) + R*(v) − ⟨v, x⟩],    u = Ax,  v = −Aᴴ(wθ).

Both brackets are non-negative, so a large offset in y cancels in neither. θ is f′(u), moved until
v is orthogonal to the directions that R leaves free, then shrunk until R*(v) is finite.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxfb import _krylov, _tree
from jaxfb._krylov import LinearMap
from jaxfb._tree import Flag, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.hessians import AbstractHessian, AbstractRowHessian, along_rows
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.regularizers.base import AbstractConjugable, AbstractRegularizer, declares

_MAX_FIT_STEPS = 50
_MAX_HALVINGS = 80


class DualPoint(NamedTuple):
    """θ, and Aᴴ(wθ), which is −v."""

    theta: Array
    gradient: Array


class Gap(NamedTuple):
    """The two brackets of a duality gap, for F + sR at the continuation factor s.

    Attributes:
        lower_bound: The dual value of the same point for F + R itself, which min (F + R) exceeds.
    """

    of_loss: Scalar
    of_penalty: Scalar
    lower_bound: Scalar

    @property
    def total(self) -> Scalar:
        return jnp.maximum(self.of_loss + self.of_penalty, 0)


def has_dual(loss: AbstractLoss, regularizer: AbstractRegularizer) -> bool:
    return isinstance(loss, AbstractLinearLoss) and declares(regularizer, AbstractConjugable)


def penalised_part(regularizer: AbstractConjugable, v: PyTree) -> PyTree:
    """`v` less its projection on the free directions."""
    free = regularizer.free_directions(v)
    return v if free is None else _tree.sub(v, free(v))


def fit_free_directions(
    loss: AbstractLinearLoss, regularizer: AbstractConjugable, wanted: Flag | bool = True
) -> Array:
    """The minimiser of F over the directions that R leaves free, by damped Newton steps."""
    origin = loss.as_point("x", None)
    free = regularizer.free_directions(origin)
    if free is None:
        return origin
    eps = _tree.eps(origin)

    def step(state: tuple[Array, Array, Flag]) -> tuple[Array, Array, Flag]:
        x, count, _ = state
        image = loss.image(x)
        bend, value = loss.bend(image), loss.value_at(image)
        hessian = loss.hessian_with(None if bend is None else bend + eps**0.5)
        move = _solve_within(free, hessian, -loss.gradient_at(image), eps**0.75)
        pushed = loss.image(move)

        def value_after(t: Scalar) -> Scalar:
            return loss.value_at(image + _tree.scale(t, pushed))

        t = jax.lax.while_loop(
            lambda t: ~(value_after(t) <= value * (1 + 8 * eps)) & (t > 0.5**_MAX_HALVINGS),
            lambda t: t / 2,
            _tree.as_real(1, x),
        )
        return x + _tree.scale(t, move), count + 1, value_after(t) < value * (1 - 8 * eps)

    start = (origin, jnp.int32(0), jnp.asarray(wanted))
    return jax.lax.while_loop(lambda s: s[2] & (s[1] < _MAX_FIT_STEPS), step, start)[0]


def gap(
    loss: AbstractLinearLoss,
    regularizer: AbstractConjugable,
    x: Array,
    image: Array,
    gradient: Array,
    manifold: Any,
    gradient_scale: Scalar,
    strength: Scalar | float = 1.0,
) -> Gap:
    """An upper bound on F(x) + sR(x) − min (F + sR), with s = `strength`.

    `manifold` is that of a Forward–Backward step from `x`. A force on the free directions that is
    at rounding level against `gradient_scale` counts as none; an infinite scale skips their fit.
    """
    dual = DualPoint(loss.slope(image), gradient)
    free = regularizer.free_directions(x)
    if free is not None:
        eps, force = _tree.eps(x), _tree.norm(free(gradient))
        rtol = jnp.maximum(eps * gradient_scale / force, eps**0.75)
        dual = moved(
            loss, image, dual, _solve_within(free, loss.hessian_at(image), -gradient, rtol)
        )
        gradient_scale = jnp.where(gradient_scale < jnp.inf, gradient_scale + force, 0)
    return gap_at(loss, regularizer, x, image, dual, manifold, gradient_scale, strength)


def moved(loss: AbstractLinearLoss, image: Array, dual: DualPoint, step: Array) -> DualPoint:
    """`dual` after a `step` in x, to first order. Scaling by f″ keeps θ in the domain of f*.

    The change is added to the gradient, so a step far below the rounding of x still counts.
    """
    pushed, bend = loss.image(step), loss.bend(image)
    change = pushed if bend is None else bend * pushed
    return DualPoint(dual.theta + change, dual.gradient + loss.pull_back(change))


def gap_at(
    loss: AbstractLinearLoss,
    regularizer: AbstractConjugable,
    x: Array,
    image: Array,
    dual: DualPoint,
    manifold: Any,
    gradient_scale: Scalar,
    strength: Scalar | float,
) -> Gap:
    """The gap between `x` and `dual`, once that is shrunk to be feasible; or 0, if that is less."""
    eps, free = _tree.eps(x), regularizer.free_directions(x)
    usable = free is None or _tree.norm(free(dual.gradient)) <= eps**0.7 * gradient_scale
    v = _tree.scale(-1 / strength, penalised_part(regularizer, dual.gradient))
    shrink = regularizer.dual_scale(v, manifold)
    v, value, penalty = _tree.scale(shrink, v), loss.value_at(image), regularizer.value(x)
    of_penalty = penalty + regularizer.conjugate(v) - _tree.dot(v, penalised_part(regularizer, x))

    def of_loss(factor: Scalar) -> Scalar:
        return jnp.sum(loss.weigh(loss.slack(image, _tree.scale(factor, dual.theta))))

    lower_bound = (1 - 8 * eps) * (value + penalty) - of_loss(shrink / strength) - of_penalty
    found = Gap(of_loss(shrink), strength * of_penalty, jnp.fmax(lower_bound, 0))
    # θ = 0 is always feasible, and its gap is the objective.
    at_zero = Gap(value, strength * penalty, 0 * value)
    return _tree.where(usable & (found.total < at_zero.total), found, at_zero)


def _solve_within(free: LinearMap, hessian: AbstractHessian, b: Array, rtol: ArrayLike) -> Array:
    """Solves `hessian`(d) = b within the range of the projection `free`."""
    inverse_diagonal = 1.0
    if isinstance(hessian, AbstractRowHessian):
        diagonal = along_rows(hessian.diagonal(), b)
        inverse_diagonal = jnp.where(diagonal > 0, 1 / diagonal, 0)
    move, _ = _krylov.conjugate_gradient(
        lambda d: free(hessian(d)),
        free(b),
        rtol,
        min(50 + 4 * b.size, 1000),
        lambda r: free(_tree.scale(inverse_diagonal, r)),
    )
    return move
