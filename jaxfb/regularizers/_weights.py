"""Weights that may be infinite. An infinite weight holds its term at 0, so ∞ · 0 counts as 0."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfb import _tree
from jaxfb._types import Scalar

Weights = Float[Array, "..."]


def finite(weights: Weights) -> Weights:
    """`weights` with 0 for ∞, for a formula in which those terms are 0 anyway."""
    return jnp.where(jnp.isinf(weights), 0, weights)


def capped(weights: Weights) -> Weights:
    """`weights` with the largest float for ∞, which still resists any gradient."""
    return jnp.minimum(weights, jnp.finfo(weights.dtype).max)


def weighted_sum(weights: Weights, terms: Float[Array, " n"]) -> Scalar:
    """Σ weightsᵢ · termsᵢ, for non-negative terms."""
    violations = jnp.where(jnp.isinf(weights) & (terms > 0), jnp.inf, 0).astype(terms.dtype)
    return jnp.sum(finite(weights) * terms + violations)


def scaled(factor: Scalar, weights: PyTree) -> PyTree:
    """factor · weights, in which ∞ stays even if the factor is 0."""
    return jax.tree.map(
        lambda w: jnp.where(jnp.isinf(w), w, _tree.scale(factor, finite(w))), weights
    )
