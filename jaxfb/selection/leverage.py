"""How much each sample's own gradient moves its prediction: the diagonal blocks of

    J = Ã K⁺ Ãᴴ + 1 S⁺ 1ᵀ.

K is the tangent system, and Ã is A on the tangent space, less what the intercept undoes. S is the
curvature along the intercept. With the curvature D of the loss, JD is the hat matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfb import _jax, _tree
from jaxfb._types import Count, LinearMap
from jaxfb.linalg.semidefinite import inverse_root
from jaxfb.linalg.top_k import flagged_first
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.operators.curvature import Curvature, along_rows
from jaxfb.regularizers.base import AbstractBlockSeparable, AbstractPartlySmooth
from jaxfb.solvers import features, least_norm, rounding, tuning
from jaxfb.solvers.backward import manifold_of
from jaxfb.solvers.problem import Evaluation
from jaxfb.solvers.tangent_system import TangentSystem

# One square block for each sample, with a row for each of its real numbers.
Blocks = Float[Array, "samples width width"]

# A leverage h then has a standard error of √(h(1 − h)/128).
DEFAULT_PROBES = 128
_PROBES_AT_ONCE = 16
# Bases come in sizes from this one up, each four times the last.
_MIN_BASIS = 64
# The most entries of a basis and of its image under A.
_MAX_ENTRIES = 2**25


class Leverage(NamedTuple):
    """The blocks of J and of D."""

    inverse: Blocks
    curvature: Blocks


def capacities(x: Array, dimensions: Array) -> tuple[int, ...]:
    """The bounds on the dimension to compile for; only those in use, if that is known."""
    full, sizes = _tree.real_size(x), [_MIN_BASIS]
    while sizes[-1] < full:
        sizes.append(4 * sizes[-1])
    sizes[-1] = full
    if _jax.is_concrete(dimensions):
        return tuple(sizes[i] for i in np.unique(np.searchsorted(sizes, np.asarray(dimensions))))
    return (*(size for size in sizes[:-1] if size <= tuning.MAX_FACTORISED), full)


def leverage(
    loss: AbstractLinearLoss,
    regularizer: AbstractPartlySmooth,
    manifold: AbstractManifold,
    at: Evaluation,
    sizes: tuple[int, ...],
    probes: int | None,
) -> Leverage:
    """At a solution. J is exact if a basis is affordable, unless `probes` is given."""
    curvature, is_gram = loss.curvature_at(at.predictor), regularizer.is_polyhedral(at.x)

    def with_capacity(size: int) -> Blocks:
        local, system = _restricted(loss, regularizer, manifold, at, size)

        def estimate() -> Blocks:
            return _by_probes(local, system, curvature, probes or DEFAULT_PROBES)

        entries = size * (_tree.real_size(system.loss_gradient) + _tree.real_size(at.predictor))
        if probes is not None or size > tuning.MAX_FACTORISED or entries > _MAX_ENTRIES:
            return estimate()
        if type(manifold).dimension_is_bound is AbstractManifold.dimension_is_bound:
            return _in_basis(local, system, curvature, size, is_gram)
        return jax.lax.cond(
            manifold.dimension_is_bound,
            estimate,
            lambda: _in_basis(local, system, curvature, size, is_gram),
        )

    inverse = _jax.smallest_fit(manifold.dimension, sizes, with_capacity)
    blocks = _blocks_of(loss, curvature.by_sample)
    if loss.has_intercept:
        # Every sample adds the same to the sum that the intercept follows.
        step = _blocks_of(loss, lambda r: jnp.zeros_like(r) + curvature.intercept_step(r))
        inverse += step / len(step)
    return Leverage(inverse, blocks)


def by_sample(loss: AbstractLinearLoss, values: Array) -> Float[Array, "samples width"]:
    """`values`, which are shaped like y, with one row of real numbers for each sample."""
    samples = len(values) if loss.intercept_axes == (0,) else values.size
    return _tree.to_real(values).reshape(samples, -1)


def _blocks_of(loss: AbstractLinearLoss, apply: LinearMap) -> Blocks:
    """Those of a map that acts on each sample alone."""
    y = loss.data.y
    ones = jnp.ones_like(by_sample(loss, y))

    def column(unit: Array) -> Array:
        return by_sample(loss, apply(_tree.from_real(y, (ones * unit[None]).ravel())))

    return jax.vmap(column, out_axes=2)(jnp.eye(ones.shape[1], dtype=ones.dtype))


def _restricted(
    loss: AbstractLinearLoss,
    regularizer: AbstractPartlySmooth,
    manifold: AbstractManifold,
    at: Evaluation,
    size: int,
) -> tuple[AbstractLinearLoss, TangentSystem]:
    """The loss and its tangent system; for a wide problem, on `size` features."""
    gradient = at.gradient
    if features.is_wide(loss, regularizer, at.x) and size < len(at.x):
        assert isinstance(regularizer, AbstractBlockSeparable)
        chosen = flagged_first(features.active(manifold))[:size]
        manifold = manifold_of(regularizer.restrict(chosen, at.x), features.take(at.x, chosen))
        loss, gradient = loss.on_features(chosen), features.take(gradient, chosen)
    return loss, TangentSystem(loss.hessian_at(at.predictor), manifold, gradient)


def _in_basis(
    loss: AbstractLinearLoss, system: TangentSystem, curvature: Curvature, size: int, is_gram: bool
) -> Blocks:
    embed = system.manifold.embed
    identity = jnp.eye(size, dtype=_tree.real_dtype(system.loss_gradient))
    basis = jax.vmap(lambda c: _tree.to_real(embed(c)))(identity)

    def apply(coordinates: Array) -> Array:
        return _jax.matmul(basis, _tree.to_real(system(embed(coordinates))))

    def image(coordinates: Array) -> Array:
        return by_sample(loss, curvature.centred(loss.predictor(embed(coordinates))))

    images = jax.vmap(image, in_axes=1)(inverse_root(jax.vmap(apply)(identity), apply, is_gram))
    return _outer(images, images)


def _by_probes(
    loss: AbstractLinearLoss, system: TangentSystem, curvature: Curvature, count: int
) -> Blocks:
    """The mean of (Jz)zᵀ over random signs z (Bekas, Kokiopoulou and Saad, 2007)."""
    y, diagonal = loss.data.y, curvature.diagonal()
    # Each entry's noise comes from all the others, and is least with z in the units of √D.
    roots = 1.0 if diagonal is None else jnp.sqrt(along_rows(diagonal, y) + jnp.mean(diagonal))

    norms = rounding.norms_of(loss, system.manifold.point)

    def probe(seed: Count) -> tuple[Array, Array]:
        signs = _tree.from_real(y, jnp.sign(_tree.to_real(_tree.random_like(y, seed))))
        z = _tree.scale(roots, signs)
        if loss.has_intercept:
            z -= curvature.by_sample(jnp.zeros_like(z) + curvature.intercept_step(z))
        image = least_norm.by_iteration(system, norms, -z, 0 * system.loss_gradient).change
        return by_sample(loss, image), by_sample(loss, _tree.scale(1 / roots, signs))

    seeds = jnp.arange(count + -count % _PROBES_AT_ONCE, dtype=jnp.int32)
    total = _sum_over(lambda seeds: _outer(*jax.vmap(probe)(seeds)), seeds)
    return (total + total.mT) / (2 * len(seeds))


def _sum_over(function: Callable[[Array], Blocks], seeds: Array) -> Blocks:
    chunks, function = seeds.reshape(-1, _PROBES_AT_ONCE), jax.jit(function)
    zero = jnp.zeros_like(jax.eval_shape(function, chunks[0]))
    return jax.lax.scan(lambda total, chunk: (total + function(chunk), None), zero, chunks)[0]


def _outer(left: Float[Array, "k samples width"], right: Float[Array, "k samples width"]) -> Blocks:
    return _jax.matmul(left.transpose(1, 2, 0), right.transpose(1, 0, 2))
