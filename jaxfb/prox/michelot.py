"""The threshold behind the proxes of the ℓ∞ norm, the simplex and the ℓ1 ball."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfb._jax import on_cpu
from jaxfb._types import Scalar
from jaxfb.prox.monotone_newton import descend


def fill(gaps: Float[Array, " n"], mass: Scalar, guess: Bool[Array, " n"] | None) -> Scalar:
    """The least δ ≥ 0 with Σ max(δ − gapᵢ, 0) = `mass`, for gaps whose minimum is 0.

    This is Michelot's iteration, which needs no sort. Any set of entries gives an upper bound on
    δ, and the entries under that bound give a better one. The set only shrinks, so the loop ends
    within n + 1 rounds, and after one if `guess` is the right set. NaN ends it at once. An
    accelerator would wait at every round, so it sorts the gaps and tries all leading sets.

    Callers measure the gaps down from their largest entry, so that δ is accurate relative to
    `mass` however large the entries are.
    """

    def depth_of(covered: Bool[Array, " n"]) -> Scalar:
        count = jnp.sum(covered, dtype=gaps.dtype)
        return (mass + jnp.sum(jnp.where(covered, gaps, 0))) / jnp.maximum(count, 1)

    def by_iteration() -> Scalar:
        start = mass if guess is None else jnp.minimum(mass, depth_of(guess))
        return descend(lambda depth: depth_of(gaps <= depth), start)

    def by_sorting() -> Scalar:
        counts = jnp.arange(1, gaps.size + 1, dtype=gaps.dtype)
        return jnp.min((mass + jnp.cumsum(jnp.sort(gaps))) / counts)

    return on_cpu(by_iteration, by_sorting)
