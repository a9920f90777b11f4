"""The ℓ∞ norm."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _inputs, _tree
from jaxfb._types import Scalar, ScalarLike
from jaxfb.manifolds.saturation import Saturation
from jaxfb.prox.michelot import fill
from jaxfb.regularizers._entries import flatten_real
from jaxfb.regularizers.base import AbstractGauge, AbstractWeighted, ratio


class LInf(AbstractWeighted[Saturation], AbstractGauge[Saturation]):
    """R(x) = λ max|xᵢ|, which favours entries of equal modulus. x is any real pytree.

    Args:
        lam: A scalar weight.

    Example:
        >>> import jaxfb as fb
        >>> fb.LInf(2.0).prox([3.0, -2.0, 0.5]).tolist()
        [1.5, -1.5, 0.5]
    """

    lam: Scalar

    def __init__(self, lam: ScalarLike) -> None:
        self.lam = _inputs.scalar("lam", lam, _inputs.NON_NEGATIVE)

    def value(self, x: PyTree) -> Scalar:
        flat = flatten_real(self, x)
        # The derivative of `max` is shared equally among ties, which is the Riemannian gradient.
        return _tree.as_real(self.lam, x) * jnp.max(jnp.sign(flat) * flat)

    def identify(
        self, z: PyTree, gamma: Array, previous: Saturation | None = None, tol: Scalar | None = None
    ) -> Saturation:
        sizes, lam = jnp.abs(flatten_real(self, z)), _tree.as_real(self.lam, z)
        peak = jnp.max(sizes)
        depth = fill(peak - sizes, gamma * lam, None if previous is None else previous.signs != 0)
        return Saturation.clipping(z, peak - depth, lam)

    def prox_on(self, manifold: Saturation, z: PyTree, gamma: Scalar) -> PyTree:
        count = jnp.maximum(jnp.sum(jnp.abs(manifold.signs)), 1)
        shift = gamma * _tree.as_real(self.lam, z) / count * manifold.signs
        return _tree.sub(manifold.project(z), _tree.unflatten(z, shift))

    def is_polyhedral(self, x: PyTree) -> bool:
        return True

    def unpenalised_subspace(self, x: PyTree) -> None:
        return None

    def polar(self, v: PyTree, manifold: Saturation | None = None) -> Scalar:
        return ratio(jnp.sum(jnp.abs(flatten_real(self, v))), _tree.as_real(self.lam, v))
