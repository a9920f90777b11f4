"""One step of Algorithm 1, which every solver takes."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Count, Flag, Scalar
from jaxfb.losses.base import AbstractForwardOperator
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import AbstractRegularizer, prox_and_manifold
from jaxfb.solvers import tuning
from jaxfb.solvers.backward import backward, has_manifold

Error: TypeAlias = Callable[[Count, PyTree], PyTree]

# Far from a quadratic, one huge secant says little about shorter steps, so β falls by at most this.
_MAX_SHRINK = 1e-3


class Iterate(NamedTuple):
    """The state of Algorithm 1 after k steps.

    Attributes:
        x, previous: x_k and x_{k−1}; `predictor` and `previous_predictor` are theirs.
        manifold: What the last prox did.
        beta: 1/Lipschitz, or its estimate by backtracking.
        age: The steps since the last restart.
        gradient_mapping: ‖x_k − y_{b,k−1}‖/β, which falls as the fixed-point residual does.
        memory: Whatever the solver's rules carry from step to step.
    """

    x: PyTree
    previous: PyTree
    predictor: PyTree
    previous_predictor: PyTree
    manifold: AbstractManifold
    beta: Scalar
    k: Count
    age: Count
    gradient_mapping: Scalar
    memory: PyTree = None


class Splitting(NamedTuple):
    """The two halves of a step, which stay the same from one to the next.

    Attributes:
        factor: The continuation factor on R.
        metric: A factor on γ for each entry, which a block-separable R allows.
        is_live: The entries that the forward operator acts on, if not all.
        is_unrolled: Whether the steps are differentiable, with an iterative prox run to the end.
    """

    forward: AbstractForwardOperator
    regularizer: AbstractRegularizer
    factor: Scalar | float = 1.0
    metric: Array | None = None
    is_live: Array | None = None
    is_unrolled: bool = False

    def scaled(self, gamma: Scalar) -> Array:
        """The step for each entry."""
        return gamma if self.metric is None else gamma * self.metric

    def dot(self, u: PyTree, v: PyTree, gamma: Scalar) -> Scalar:
        """⟨u, v⟩ over the step."""
        # Apart, the two reciprocals cost one division for each member and each shared entry.
        weights = 1 / gamma if self.metric is None else 1 / gamma * (1 / self.metric)
        return _tree.dot(u, _tree.scale(weights, v))


class Trial(NamedTuple):
    """A step, before any rule has passed it.

    Attributes:
        iterate: The state if it is kept.
        curvature_ratio: β times the curvature that it met.
        has_overshot: Whether it turned against the momentum, which is the test for a restart.
    """

    iterate: Iterate
    curvature_ratio: Scalar
    has_overshot: Flag


def first_iterate(
    splitting: Splitting, x: PyTree, manifold: AbstractManifold, beta: Scalar, mapping: Scalar
) -> Iterate:
    predictor, zero = splitting.forward.predictor(x), jnp.int32(0)
    return Iterate(x, x, predictor, predictor, manifold, beta, zero, zero, mapping)


def advance(
    splitting: Splitting,
    now: Iterate,
    a: Scalar,
    b: Scalar,
    step: Scalar,
    gradient_error: Error | None = None,
    prox_error: Error | None = None,
) -> Iterate:
    """x⁺ = prox_γR(y_a − γ∇F(y_b)) with y_c = x + c(x − x⁻) and γ = step · β: (1.2) and (1.3)."""
    regularizer = splitting.regularizer
    gradient = splitting.forward.gradient_at(_extrapolate(now.predictor, now.previous_predictor, b))
    if splitting.is_live is not None:
        gradient = jnp.where(splitting.is_live, gradient, 0)
    if gradient_error is not None:
        error = gradient_error(now.k, _extrapolate(now.x, now.previous, b))
        gradient = _tree.add(gradient, _shaped_like(gradient, error))
    gamma = splitting.scaled(step * now.beta)
    z = _tree.add_scaled(_extrapolate(now.x, now.previous, a), -gamma, gradient)
    if splitting.is_unrolled and has_manifold(regularizer):
        x, manifold = prox_and_manifold(regularizer, z, gamma * splitting.factor, now.manifold)
    else:
        tol = tuning.PROX_ACCURACY * now.beta * now.gradient_mapping
        if splitting.metric is not None and splitting.metric.ndim == 0:
            tol *= jnp.sqrt(splitting.metric)
        manifold = backward(regularizer, z, gamma * splitting.factor, now.manifold, tol)
        x = manifold.point
    if prox_error is not None:
        x = _tree.add(x, _shaped_like(x, prox_error(now.k, x)))
    return now._replace(
        x=x,
        previous=now.x,
        predictor=splitting.forward.predictor(x),
        previous_predictor=now.predictor,
        manifold=manifold,
        k=now.k + 1,
        age=now.age + 1,
    )


def mapping_noise(splitting: Splitting, now: Iterate, b: Scalar | float = 0.0) -> Scalar:
    """The gradient mapping that rounding errors alone give a step from near `now`."""
    gradient = splitting.forward.gradient_at(_extrapolate(now.predictor, now.previous_predictor, b))
    noise = _tree.add_scaled(now.x, -splitting.scaled(now.beta), gradient)
    noise = _tree.scale(4 * _tree.eps(now.x), noise)
    return jnp.sqrt(splitting.dot(noise, noise, now.beta)) / jnp.sqrt(now.beta)


def measure(
    splitting: Splitting, now: Iterate, new: Iterate, a: Scalar, b: Scalar, noise: Scalar
) -> Trial:
    """What the step from `now` to `new` says of β, the momentum and convergence."""
    move = _tree.sub(new.x, _extrapolate(now.x, now.previous, b))
    correction = _tree.sub(new.x, _extrapolate(now.x, now.previous, a))
    energy = splitting.dot(move, move, now.beta)
    old_predictor = _extrapolate(now.predictor, now.previous_predictor, b)
    secant = splitting.forward.secant(move, new.predictor, old_predictor)
    mapping = jnp.sqrt(energy) / jnp.sqrt(now.beta)
    # A move at rounding level measures noise: it neither fails nor invites a longer step.
    is_noise = (mapping <= noise) & jnp.isfinite(energy + secant)
    return Trial(
        iterate=new._replace(gradient_mapping=mapping),
        curvature_ratio=jnp.where(is_noise, 1, secant / energy),
        has_overshot=splitting.dot(_tree.sub(new.x, now.x), correction, now.beta) < 0,
    )


def inertial_step(
    splitting: Splitting, now: Iterate, a: Scalar, b: Scalar, step: Scalar, *errors: Error | None
) -> Trial:
    """`advance`, then `measure`."""
    following = advance(splitting, now, a, b, step, *errors)
    # Measurements only steer the iteration, and have no finite derivative at a fixed point.
    splitting, now, new, a, b = _jax.stop_gradient((splitting, now, following, a, b))
    trial = measure(splitting, now, new, a, b, mapping_noise(splitting, now, b))
    return trial._replace(
        iterate=following._replace(gradient_mapping=trial.iterate.gradient_mapping)
    )


def restarted(iterate: Iterate, condition: Flag) -> Iterate:
    """`iterate` with no momentum, and its rules back at k = 0, if `condition` holds."""
    return iterate._replace(
        previous=_tree.where(condition, iterate.x, iterate.previous),
        previous_predictor=_tree.where(condition, iterate.predictor, iterate.previous_predictor),
        age=jnp.where(condition, 0, iterate.age),
    )


def backtrack(
    start: Iterate,
    trial: Trial,
    shrink: Scalar | float,
    grow: Scalar | float,
    max_ratio: float = 1.0,
    *,
    restarts: bool = False,
    is_wanted: Flag | bool = True,
) -> Iterate:
    """The end of `trial` if it passes, else its `start`, with β adjusted as `Backtracking` says.

    Args:
        max_ratio: The curvature ratio up to which it passes.
        restarts: Whether a step that has overshot loses its momentum.
        is_wanted: False for a member of a batch that is to stay where it is.
    """
    end, ratio, has_overshot = trial
    passes = is_wanted & (ratio <= max_ratio)
    shorter = jnp.fmin(shrink, jnp.maximum(1 / ratio, _MAX_SHRINK))
    change = jnp.where(ratio <= 1, jnp.where(ratio < 0.5, grow, 1), shorter)
    # No step is short enough if momentum has carried y out of the domain of F.
    loses_momentum = jnp.where(passes, restarts & has_overshot, jnp.isnan(ratio))
    passes, loses_momentum = _jax.materialise((passes, loses_momentum))
    following = restarted(_tree.where(passes, end, start), loses_momentum)
    return following._replace(beta=start.beta * jnp.where(is_wanted, change, 1).astype(ratio.dtype))


def has_step(iterate: Iterate) -> Flag:
    """False once backtracking has taken β out of range, which bounds the failed attempts."""
    return (iterate.beta > jnp.finfo(iterate.beta.dtype).tiny) & (iterate.beta < jnp.inf)


def _extrapolate(current: PyTree, previous: PyTree, factor: Scalar | float) -> PyTree:
    return _tree.add_scaled(current, factor, _tree.sub(current, previous))


def _shaped_like(like: PyTree, values: PyTree) -> PyTree:
    return jax.tree.map(lambda v, e: jnp.broadcast_to(e, v.shape).astype(v.dtype), like, values)
