"""The structure that a bare prox has, as its Jacobian J shows it.

Each z stands for a point x = prox_γR(z) and a subgradient (z − x)/γ. Newton's method on z is
semismooth Newton on the normal map (Robinson, 1992). It has the tangent system of a manifold, with
J for the projection and (I − J)/γ for the curvature, and a step v moves x by Jv.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfb import _tree
from jaxfb._types import Count, Flag, Scalar
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.manifolds.point import Point
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers.rounding import ROUNDING, Norms

# The share of a move by which J must change at an edge, or by which a user's prox may be inexact.
_SHARE = 0.02


def prox_point(regularizer: AbstractRegularizer, z: PyTree, gamma: Array) -> Point:
    x = _prox(regularizer, z, gamma)
    return Point(x, _tree.scale(_tree.reciprocal(gamma), _tree.sub(z, x)), gamma)


def has_jacobian(regularizer: AbstractRegularizer, x: PyTree) -> bool:
    """Whether JAX can differentiate the prox, which a callback or a `custom_vjp` rules out."""
    try:
        jax.eval_shape(lambda x: _jacobian(regularizer, x, _tree.as_real(1, x), x), x)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def ignores_step(regularizer: AbstractRegularizer, found: Point) -> Flag:
    """Whether the function is no prox of γR, for which half of the step would lead to x too."""
    x, move = found.point, _tree.scale(found.gamma / 2, found.subgradient)
    missed = _tree.norm(_tree.sub(_prox(regularizer, _tree.add(x, move), found.gamma / 2), x))
    size, length = _tree.norm(x), _tree.norm(move)
    return missed > jnp.minimum(length, size) / 8 + ROUNDING**2 * _tree.eps(x) * (size + length)


class ProxGraph(AbstractManifold):
    """A `point` and an accurate `subgradient` there, with the step `gamma` at which J is taken."""

    regularizer: AbstractRegularizer
    point: PyTree
    subgradient: PyTree
    gamma: Scalar

    @classmethod
    def at(cls, regularizer: AbstractRegularizer, found: Point, norms: Norms) -> "ProxGraph":
        # A short step leaves few digits in a subgradient. Each longer one adds some, and its
        # error moves z too little to leave the structure of x.
        x, eps = found.point, _tree.eps(found.point)
        ratio, largest = eps**-0.5, eps * float(jnp.finfo(found.gamma.dtype).max)

        def longer(last: Point) -> Scalar:
            longest = _tree.max_abs(x) / (8 * _tree.max_abs(last.subgradient))
            return jnp.minimum(ratio * last.gamma, jnp.fmin(longest, largest))

        def refine(state: tuple[Point, Count]) -> tuple[Point, Count]:
            gamma = longer(state[0])
            z = _tree.add_scaled(x, gamma, state[0].subgradient)
            return prox_point(regularizer, z, gamma), state[1] + 1

        def goes_on(state: tuple[Point, Count]) -> Flag:
            return (longer(state[0]) > 2 * state[0].gamma) & (state[1] < 5)

        last = jax.lax.while_loop(goes_on, refine, (found, jnp.int32(0)))[0]
        # At this step, rounding z changes Ax no more than rounding x does.
        force = _tree.unit(last.subgradient)
        pull = norms.of_move(_tree.scale(1 / force, last.subgradient))
        gamma = norms.of_move(x) / force / (8 * pull)
        # At the longest step, a move of z would bend around any small group of x.
        gamma = jnp.minimum(gamma, 8 * eps ** (1 / 3) * last.gamma)
        gamma = jnp.where((gamma > 0) & (pull > 0), gamma, found.gamma)
        return cls(regularizer, x, last.subgradient, gamma)

    @property
    def z(self) -> PyTree:
        return _tree.add_scaled(self.point, self.gamma, self.subgradient)

    @property
    def dimension(self) -> Count:
        return jnp.sum(self._active, dtype=jnp.int32)

    def project(self, v: PyTree) -> PyTree:
        return _jacobian(self.regularizer, self._inside(self.gamma), self.gamma, v)

    def embed(self, coordinates: Float[Array, " size"]) -> PyTree:
        places = jnp.cumsum(self._active, dtype=jnp.int32) - 1
        spread = jnp.take(jnp.pad(coordinates, (0, 1)), places, mode="clip")
        return _tree.from_real(self.point, jnp.where(self._active, spread, 0))

    def gradient(self) -> PyTree:
        return self.subgradient

    def hessian(self, v: PyTree, loss_gradient: PyTree) -> PyTree:
        return _tree.scale(1 / self.gamma, _tree.sub(v, self.project(v)))

    def retract(self, v: PyTree) -> Point:  # pyright: ignore[reportIncompatibleMethodOverride]
        return prox_point(self.regularizer, _tree.add(self.z, v), self.gamma)

    def reach(self, v: PyTree) -> Scalar:
        """By bisection, where J first changes; with a step so long that no kink is passed."""
        x, eps, probe = self.point, _tree.eps(v), _tree.random_like(v)
        force = _tree.max_abs(self.subgradient)
        gamma = jnp.fmax(jnp.where(force > 0, _tree.max_abs(x) / (2 * force), 0), self.gamma)
        z, along = self._inside(gamma), self.project(v)
        move = _tree.add_scaled(along, gamma / self.gamma, _tree.sub(v, along))
        before = _jacobian(self.regularizer, z, gamma, probe)
        longest = jnp.minimum(_tree.unit(x) / _tree.unit(move), 1)

        def halve(_: Count, last: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
            t = jnp.sqrt(last[0]) * jnp.sqrt(last[1])
            after = _jacobian(self.regularizer, _tree.add_scaled(z, t, move), gamma, probe)
            has_changed = jax.tree.map(lambda a, b: ~(abs(a - b) <= _SHARE), after, before)
            speed, pull = (
                _tree.max_abs(jax.tree.map(lambda c, v: jnp.where(c, v, 0), has_changed, part))
                for part in (move, self.subgradient)
            )
            # J is taken a little inside, so it changes just short of the kink.
            lag = 4 * ROUNDING * eps * gamma * pull / speed
            return _tree.where(speed == 0, (t, *last[1:]), (last[0], t, lag))

        first = eps**2 * longest, longest, 0 * longest
        _, t, lag = jax.lax.fori_loop(0, jnp.finfo(longest.dtype).nmant + 6, halve, first)
        return jnp.where(t < longest, t + lag, jnp.inf)

    def margin(self, subgradient: PyTree) -> Scalar:
        return _tree.as_real(0, subgradient)

    def same_as(self, other: AbstractManifold) -> Flag:
        return jnp.array(False)

    def _inside(self, gamma: Scalar) -> PyTree:
        """z for that step. At a kink, which a blocked step ends on, it takes the inner side."""
        shorter = gamma * (1 - 2 * ROUNDING * _tree.eps(gamma))
        return _tree.add_scaled(self.point, shorter, self.subgradient)

    @property
    def _active(self) -> Array:
        return _tree.to_real(self.project(_tree.random_like(self.point))) != 0


def _prox(regularizer: AbstractRegularizer, z: PyTree, gamma: Array) -> PyTree:
    return jax.tree.map(lambda x, z: x.astype(z.dtype), regularizer.prox(z, gamma), z)


def _jacobian(regularizer: AbstractRegularizer, z: PyTree, gamma: Scalar, v: PyTree) -> PyTree:
    # A user's prox may divide by the size of z, so a `v` in other units could overflow. Only a
    # power of two leaves Jv exactly v where J is the identity.
    unit = _power_of_two(_tree.unit(v))
    change = jax.jvp(lambda z: _prox(regularizer, z, gamma), (z,), (_tree.scale(1 / unit, v),))[1]
    # Such as the derivative of a norm at 0, where the prox is constant.
    return jax.tree.map(lambda v: jnp.where(jnp.isnan(v), 0, unit * v), change)


def _power_of_two(size: Scalar) -> Scalar:
    return jax.lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, 0)
