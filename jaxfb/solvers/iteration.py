"""One step of Algorithm 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._tree import Flag, Scalar
from jaxfb.losses.base import AbstractField
from jaxfb.solvers.backward import backward, structure_of
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.step_size import Backtracking

Error = Callable[[Count, PyTree], PyTree]

# An iterative prox may be off by this fraction of the last step's length.
PROX_ACCURACY = 0.2


class Iterate(NamedTuple):
    """The state of Algorithm 1 after k steps.

    Attributes:
        x, previous: x_k and x_{k−1}; `image` and `previous_image` are theirs under the field.
        manifold: What the last prox did.
        beta: 1/Lipschitz, or its estimate by backtracking.
        age: The steps since the last restart.
        memory: Whatever the solver's rules carry from step to step.
        pull: ‖x_k − y_{b,k−1}‖/β, which falls as the fixed-point residual does.
    """

    x: PyTree
    previous: PyTree
    image: PyTree
    previous_image: PyTree
    manifold: Any
    beta: Scalar
    k: Count
    age: Count
    memory: PyTree
    pull: Scalar


class Setting(NamedTuple):
    """What stays the same from step to step.

    Attributes:
        metric: A factor on γ for each entry, which a block-separable R allows.
        exact_prox: Whether an iterative prox runs to rounding error at every step.
        strength: A factor on R, for continuation.
        live: The entries on which the field acts, if not all.
    """

    field: AbstractField
    regularizer: Any
    metric: Array | None = None
    exact_prox: bool = False
    strength: Scalar | float = 1.0
    live: Array | None = None

    def scaled(self, gamma: Scalar) -> Array:
        """The step for each entry."""
        return gamma if self.metric is None else gamma * self.metric

    def force(self, gamma: Scalar, move: PyTree) -> PyTree:
        """The force that makes `move` in one step."""
        # Apart, the two reciprocals cost one division for each member and each shared entry.
        stiffness = 1 / gamma if self.metric is None else 1 / gamma * (1 / self.metric)
        return _tree.scale(stiffness, move)


class Trial(NamedTuple):
    """A step, before any rule has passed it.

    Attributes:
        iterate: The state if it is kept.
        load: β times the curvature that it met.
        overshot: Whether it turned against the momentum, which calls for a restart.
    """

    iterate: Iterate
    load: Scalar
    overshot: Flag


def first_iterate(
    setting: Setting, x: PyTree, beta: Scalar, memory: PyTree, pull: Scalar, manifold: Any = None
) -> Iterate:
    image = setting.field.image(x)
    if manifold is None:
        manifold = structure_of(setting.regularizer, x)
    return Iterate(x, x, image, image, manifold, beta, jnp.int32(0), jnp.int32(0), memory, pull)


def advance(
    setting: Setting,
    now: Iterate,
    a: Scalar,
    b: Scalar,
    step: Scalar,
    gradient_error: Error | None = None,
    prox_error: Error | None = None,
) -> Iterate:
    """x⁺ = prox_γR(y_a − γ∇F(y_b)) with y_c = x + c(x − x⁻) and γ = step · β: (1.2) and (1.3)."""
    gradient = setting.field.gradient_at(_extrapolate(now.image, now.previous_image, b))
    if setting.live is not None:
        gradient = jnp.where(setting.live, gradient, 0)
    if gradient_error is not None:
        error = gradient_error(now.k, _extrapolate(now.x, now.previous, b))
        gradient = _tree.add(gradient, _shaped_like(gradient, error))
    gamma = setting.scaled(step * now.beta)
    forward = _tree.add_scaled(_extrapolate(now.x, now.previous, a), -gamma, gradient)
    tol = None if setting.exact_prox else PROX_ACCURACY * now.beta * now.pull
    x, manifold = backward(
        setting.regularizer, forward, gamma * setting.strength, now.manifold, tol
    )
    if prox_error is not None:
        x = _tree.add(x, _shaped_like(x, prox_error(now.k, x)))
    return now._replace(
        x=x,
        previous=now.x,
        image=setting.field.image(x),
        previous_image=now.image,
        manifold=manifold,
        k=now.k + 1,
        age=now.age + 1,
    )


def noise_floor(setting: Setting, now: Iterate, b: Scalar | float = 0.0) -> Scalar:
    """The pull that rounding errors alone give a step from near `now`."""
    setting, now, b = _jax.stop_gradient((setting, now, b))
    gradient = setting.field.gradient_at(_extrapolate(now.image, now.previous_image, b))
    noise = _tree.add_scaled(now.x, -setting.scaled(now.beta), gradient)
    noise = _tree.scale(4 * _tree.eps(now.x), noise)
    return jnp.sqrt(_tree.dot(noise, setting.force(now.beta, noise))) / jnp.sqrt(now.beta)


def measure(
    setting: Setting, now: Iterate, following: Iterate, a: Scalar, b: Scalar, floor: Scalar
) -> Trial:
    """What the step from `now` to `following` says of β, the momentum and convergence."""
    # These only steer the iteration, and have no finite derivative at a fixed point.
    setting, now, new, a, b = _jax.stop_gradient((setting, now, following, a, b))
    move = _tree.sub(new.x, _extrapolate(now.x, now.previous, b))
    correction = _tree.sub(new.x, _extrapolate(now.x, now.previous, a))
    energy = _tree.dot(move, setting.force(now.beta, move))
    secant = setting.field.secant(move, new.image, _extrapolate(now.image, now.previous_image, b))
    pull = jnp.sqrt(energy) / jnp.sqrt(now.beta)
    # A move at rounding level measures noise: it neither fails nor invites a longer step.
    is_noise = (pull <= floor) & jnp.isfinite(energy + secant)
    return Trial(
        iterate=following._replace(pull=pull),
        load=jnp.where(is_noise, 1, secant / energy),
        overshot=_tree.dot(_tree.sub(new.x, now.x), setting.force(now.beta, correction)) < 0,
    )


def inertial_step(
    setting: Setting, now: Iterate, a: Scalar, b: Scalar, step: Scalar, *errors: Error | None
) -> Trial:
    """`advance`, then `measure`."""
    following = advance(setting, now, a, b, step, *errors)
    return measure(setting, now, following, a, b, noise_floor(setting, now, b))


def restarted(iterate: Iterate, condition: Flag) -> Iterate:
    """`iterate` with no momentum, and its rules back at k = 0, if `condition` holds."""
    return iterate._replace(
        previous=_tree.where(condition, iterate.x, iterate.previous),
        previous_image=_tree.where(condition, iterate.image, iterate.previous_image),
        age=jnp.where(condition, 0, iterate.age),
    )


def backtrack(rule: Backtracking, now: Iterate, following: Iterate, load: Scalar) -> Iterate:
    """`following` if its step passes, else `now` again, with β adjusted either way."""
    kept, factor = rule.judge(load)
    # No step is short enough if momentum has carried y out of the domain of F.
    retry = restarted(now, jnp.isnan(load))
    return _tree.where(kept, following, retry)._replace(beta=now.beta * factor)


def _extrapolate(current: PyTree, previous: PyTree, factor: Scalar | float) -> PyTree:
    return _tree.add_scaled(current, factor, _tree.sub(current, previous))


def _shaped_like(like: PyTree, values: PyTree) -> PyTree:
    return jax.tree.map(lambda v, e: jnp.broadcast_to(e, v.shape).astype(v.dtype), like, values)
