"""The nuclear norm."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _inputs, _tree
from jaxfb._types import Scalar, ScalarLike
from jaxfb.linalg import lapack, svd
from jaxfb.manifolds.fixed_rank import FixedRank
from jaxfb.regularizers.base import AbstractGauge, AbstractWeighted, ratio


class Nuclear(AbstractWeighted[FixedRank], AbstractGauge[FixedRank]):
    """R(x) = λ Σ σᵢ(x), which favours low rank. x is one matrix, real or complex.

    Args:
        lam: A scalar weight.

    Example:
        >>> import jaxfb as fb
        >>> fb.Nuclear(1.0).prox([[3.0, 0.0], [0.0, 0.5]]).tolist()
        [[2.0, 0.0], [0.0, 0.0]]
    """

    lam: Scalar

    def __init__(self, lam: ScalarLike) -> None:
        self.lam = _inputs.scalar("lam", lam, _inputs.NON_NEGATIVE)

    def value(self, x: PyTree) -> Scalar:
        return self._weight(x) * svd.nuclear_norm(x)

    def identify(
        self, z: PyTree, gamma: Array, previous: FixedRank | None = None, tol: Scalar | None = None
    ) -> FixedRank:
        lam = self._weight(z)
        if tol is not None:
            # If any point will do, take 0, which LAPACK factorises in a quarter of the time.
            z = _tree.scale(_tree.as_real(tol != jnp.inf, z), z)
        left, values, right = lapack.svd(z)
        shrunk = jnp.where(svd.is_noise(values, z), 0, jnp.maximum(values - gamma * lam, 0))
        # At full rank, subtracting from z rounds far less than building it again from its factors.
        is_full = shrunk[-1] > 0
        weights = jnp.where(is_full, -gamma * lam, shrunk)
        point = jnp.where(is_full, z, 0) + svd.product(_tree.scale(weights[None], left), right)
        return FixedRank(point, left, shrunk, right, lam)

    def prox_on(self, manifold: FixedRank, z: PyTree, gamma: Scalar) -> PyTree:
        truncated, signs = svd.leading_part(z, manifold.active)
        kept = jnp.where(jnp.all(manifold.active), z, truncated)
        return _tree.add_scaled(kept, -gamma * self._weight(z), signs)

    def is_polyhedral(self, x: PyTree) -> bool:
        return False

    def unpenalised_subspace(self, x: PyTree) -> None:
        return None

    def polar(self, v: PyTree, manifold: FixedRank | None = None) -> Scalar:
        lam = self._weight(v)
        return ratio(lapack.singular_values(v)[0], lam)

    def _weight(self, x: PyTree) -> Scalar:
        if not isinstance(x, jax.Array) or x.ndim != 2:
            raise ValueError(
                f"`Nuclear` needs x to be one matrix, but its shape is "
                f"{jax.tree.map(jnp.shape, x)}. Give the loss a `shape`, or use `Separable`."
            )
        return _tree.as_real(self.lam, x)
