"""`check_regularizer` accepts what is right at any scale, and names each method that is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfb as fb
from jaxfb.testing import check_regularizer

pytestmark = pytest.mark.slow


class Sides(fb.AbstractManifold):
    point: jax.Array
    lam: jax.Array

    @property
    def dimension(self):
        return jnp.sum(self.point != 0, dtype=jnp.int32)

    def project(self, v):
        return jnp.where(self.point != 0, v, 0)

    def embed(self, coordinates):
        position = jnp.cumsum(self.point != 0, dtype=jnp.int32) - 1
        return self.project(jnp.take(coordinates, position, mode="fill", fill_value=0))

    def gradient(self):
        return jnp.where(self.point > 0, self.lam, 0)

    def hessian(self, v, loss_gradient):
        return jnp.zeros_like(v)

    def retract(self, v):
        moved = self.point + v
        return type(self)(jnp.where(jnp.sign(moved) == jnp.sign(self.point), moved, 0), self.lam)

    def reach(self, v):
        return jnp.min(jnp.where(self.point * v < 0, -self.point / v, jnp.inf))

    def margin(self, subgradient):
        room = jnp.minimum(subgradient, self.lam - subgradient)
        return jnp.min(jnp.where(self.point == 0, room, jnp.inf))

    def same_as(self, other):
        return jnp.all(jnp.sign(self.point) == jnp.sign(other.point))


class Hinge(fb.AbstractPartlySmooth):
    lam: jax.Array

    def manifold(self, *fields):
        return Sides(*fields)

    def value(self, x):
        return self.lam.astype(x.dtype) * jnp.where(x > 0, x, 0).sum()

    def identify(self, z, gamma, previous=None, tol=None):
        lam = self.lam.astype(z.dtype)
        return self.manifold(z - jnp.clip(z, 0, gamma * lam), lam)

    def prox_on(self, manifold, z, gamma):
        return manifold.project(z - jnp.where(manifold.point > 0, gamma * self.lam, 0))

    def is_polyhedral(self, x):
        return True

    def is_valid(self):
        return self.lam >= 0

    def scaled(self, factor):
        return type(self)(factor * self.lam)


@pytest.mark.parametrize(("lam", "unit"), [(1.0, 0.0), (1e-6, 1e4), (1e5, 1e-5)])
def test_a_right_class_passes_at_any_scale(lam, unit):
    assert check_regularizer(Hinge(jnp.array(lam)), unit * np.sin(np.arange(12.0))) is None


@pytest.mark.parametrize(
    ("regularizer", "x"),
    [
        (fb.Nuclear(0.01), np.zeros((4, 3), "float32")),
        (fb.Simplex(2.0), np.zeros(6)),
        ({"w": fb.GroupL1(3.0, 2), "b": None}, {"w": np.zeros(6, complex), "b": np.zeros(2)}),
        (lambda z, gamma: z.clip(-1, 1), np.zeros(6)),
    ],
    ids=["nuclear", "simplex", "dict", "function"],
)
def test_other_kinds_pass(regularizer, x):
    assert check_regularizer(regularizer, x) is None


FAULTS_OF_MANIFOLD = {
    "project": lambda self, v: v,
    "embed": lambda self, c: 2 * Sides.embed(self, c),
    "gradient": lambda self: self.lam * jnp.sign(self.point),
    "hessian": lambda self, v, loss_gradient: v,
    "retract": lambda self, v: type(self)(self.point + v, self.lam),
    "reach": lambda self, v: 2 * Sides.reach(self, v),
    "margin": lambda self, v: jnp.min(jnp.where(self.point == 0, self.lam - jnp.abs(v), jnp.inf)),
    "same_as": lambda self, other: jnp.all(self.point == other.point),
}
FAULTS_OF_REGULARIZER = {
    "value": lambda self, x: 1.01 * Hinge.value(self, x),
    "prox_on": lambda self, manifold, z, gamma: manifold.point,
    "scaled": lambda self, factor: self,
}


@pytest.mark.parametrize("method", [*FAULTS_OF_MANIFOLD, *FAULTS_OF_REGULARIZER])
def test_a_wrong_method_is_named(method):
    if method in FAULTS_OF_MANIFOLD:
        wrong = type("Wrong", (Sides,), {method: FAULTS_OF_MANIFOLD[method]})
        members = {"manifold": lambda self, *fields: wrong(*fields)}
    else:
        members = {method: FAULTS_OF_REGULARIZER[method]}
    with pytest.raises(AssertionError, match=method):
        check_regularizer(type("Broken", (Hinge,), members)(jnp.array(1e-3)), np.zeros(12))


def test_a_prox_that_is_not_convex_is_found():
    with pytest.raises(AssertionError, match="Prox fails"):
        check_regularizer(lambda z, gamma: jnp.where(z**2 > 2 * gamma, z, 0), np.zeros(12))
