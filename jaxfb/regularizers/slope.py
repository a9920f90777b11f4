"""The sorted ℓ1 norm."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfb import _inputs, _tree
from jaxfb._types import ArrayLike, Flag, Scalar
from jaxfb.manifolds.clusters import Clusters, by_magnitude
from jaxfb.prox.grid import take
from jaxfb.regularizers._entries import flatten_real
from jaxfb.regularizers.base import AbstractGauge, AbstractWeighted, ratio

_NON_INCREASING: _inputs.Requirement = (
    "non-increasing, with the largest weight first",
    lambda lam: lam <= lam.__array_namespace__().concat([lam[:1], lam[:-1]]),
)


class Slope(AbstractWeighted[Clusters], AbstractGauge[Clusters]):
    """R(x) = Σ λᵢ|x|₍ᵢ₎, where |x|₍₁₎ ≥ |x|₍₂₎ ≥ … are the magnitudes of x, any real pytree.

    This is the sorted ℓ1 norm of SLOPE (Bogdan, van den Berg, Sabatti, Su and Candès, 2015). It
    favours zeros, and clusters of entries with equal magnitude. Equal weights give `L1`,
    (λ, 0, …, 0) gives `LInf`, and weights that fall linearly give OSCAR.

    Args:
        lam: A non-increasing vector of non-negative weights, as many as x has entries.

    Example:
        >>> import jaxfb as fb
        >>> fb.Slope([3.0, 1.0, 1.0]).prox([4.0, -5.0, 0.5]).tolist()
        [2.5, -2.5, 0.0]
    """

    lam: Float[Array, " n"]

    def __init__(self, lam: ArrayLike) -> None:
        shape = _inputs.real("lam", lam, _inputs.NON_NEGATIVE).shape
        if len(shape) != 1:
            raise ValueError(
                f"`lam` must be a vector with one weight per entry of x, but has shape {shape}."
            )
        self.lam = _inputs.real("lam", lam, _NON_INCREASING)

    def value(self, x: PyTree) -> Scalar:
        return jnp.sum(self._weights(x) * self._sorted_magnitudes(x))

    def identify(
        self, z: PyTree, gamma: Array, previous: Clusters | None = None, tol: Scalar | None = None
    ) -> Clusters:
        # The prox keeps the signs and the order of z, and within those R is linear.
        flat, lam = flatten_real(self, z), self._weights(z)
        order = by_magnitude(flat)
        targets = take(jnp.abs(flat), order) - gamma * lam
        return Clusters.pooling(z, jnp.sign(flat), order, targets, lam)

    def prox_on(self, manifold: Clusters, z: PyTree, gamma: Scalar) -> PyTree:
        # `manifold.signs` leaves out the free entries, but a weight of 0 has a derivative too.
        signs = jnp.sign(_tree.flatten(manifold.point))
        shift = gamma * signs * take(self._weights(z), manifold.ranks)
        return manifold.project(_tree.sub(z, _tree.unflatten(z, shift)))

    def is_polyhedral(self, x: PyTree) -> bool:
        return True

    def is_valid(self) -> Flag:
        return super().is_valid() & jnp.all(self.lam[1:] <= self.lam[:-1])

    def unpenalised_subspace(self, x: PyTree) -> None:
        return None

    def polar(self, v: PyTree, manifold: Clusters | None = None) -> Scalar:
        return jnp.max(ratio(jnp.cumsum(self._sorted_magnitudes(v)), jnp.cumsum(self._weights(v))))

    def _weights(self, x: PyTree) -> Float[Array, " n"]:
        if self.lam.shape != (_tree.size(x),):
            raise ValueError(
                f"`lam` must have one weight per entry of x, but its shape is {self.lam.shape} "
                f"and x has {_tree.size(x)} entries."
            )
        return _tree.as_real(self.lam, x)

    def _sorted_magnitudes(self, x: PyTree) -> Float[Array, " n"]:
        flat = flatten_real(self, x)
        # Unlike that of `abs`, the derivative of this is 0 at 0.
        magnitudes = jnp.sign(flat) * flat
        return take(magnitudes, by_magnitude(flat))
