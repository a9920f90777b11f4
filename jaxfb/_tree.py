"""Pytrees of arrays as vectors of a real inner-product space.

A complex entry counts as two real ones, so that ⟨u, v⟩ = Re Σ conj(uᵢ) vᵢ.
"""

import functools
import itertools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from jaxfb._types import Count, Flag, Scalar


def dtype(tree: PyTree) -> np.dtype:
    """The dtype that holds every leaf."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*(leaf.dtype for leaf in jax.tree.leaves(tree)))


def real_dtype(tree: PyTree) -> np.dtype:
    return np.dtype(jnp.finfo(dtype(tree)).dtype)


def is_complex(tree: PyTree) -> bool:
    return bool(jnp.issubdtype(dtype(tree), jnp.complexfloating))


def eps(tree: PyTree) -> float:
    return float(jnp.finfo(dtype(tree)).eps)


def size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def real_size(tree: PyTree) -> int:
    """The dimension of the space over the reals."""
    return sum(leaf.size * (1 + is_complex(leaf)) for leaf in jax.tree.leaves(tree))


def as_real(value: ArrayLike, tree: PyTree) -> Array:
    """`value` in the real precision of `tree`, so that parameters never promote the data."""
    return jnp.asarray(value).astype(real_dtype(tree))


def add(u: PyTree, v: PyTree) -> PyTree:
    return jax.tree.map(operator.add, u, v)


def sub(u: PyTree, v: PyTree) -> PyTree:
    return jax.tree.map(operator.sub, u, v)


def scale(factor: ArrayLike, u: PyTree) -> PyTree:
    """factor · u. The factor is a scalar, or broadcasts against every leaf."""
    return jax.tree.map(lambda leaf: jnp.asarray(factor).astype(leaf.dtype) * leaf, u)


def times(factors: PyTree, u: PyTree) -> PyTree:
    """The product entry by entry, with real `factors`."""
    return jax.tree.map(scale, factors, u)


def add_scaled(u: PyTree, factor: ArrayLike, v: PyTree) -> PyTree:
    """u + factor · v."""
    return add(u, scale(factor, v))


def zeros_like(u: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, u)


def where(condition: ArrayLike, u: PyTree, v: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), u, v)


def real_product(u: Array, v: Array) -> Float[Array, "..."]:
    """Re(conj(u) v), entry by entry."""
    return u.real * v.real + u.imag * v.imag if is_complex(u) else u * v


def dot(u: PyTree, v: PyTree) -> Scalar:
    pairs = zip(jax.tree.leaves(u), jax.tree.leaves(v), strict=True)
    terms = (as_real(jnp.sum((jnp.conj(a) * b).real), u) for a, b in pairs)
    return functools.reduce(operator.add, terms)


def max_abs(u: PyTree) -> Scalar:
    peaks = (as_real(jnp.max(jnp.abs(leaf), initial=0), u) for leaf in jax.tree.leaves(u))
    return functools.reduce(jnp.maximum, peaks)


def unit(u: PyTree) -> Scalar:
    """A positive constant of the size of `u`, to divide by before squaring."""
    peak = jax.lax.stop_gradient(max_abs(u))
    return jnp.where(peak > jnp.finfo(peak.dtype).tiny, peak, 1)


@jax.jit
def norm(u: PyTree) -> Scalar:
    """‖u‖, free of the overflow and underflow of its squares."""
    # Cut off from what surrounds them, all norms of one shape share their compiled code.
    u = jax.lax.optimization_barrier(u)
    peak = unit(u)
    u = scale(1 / peak, u)
    return jax.lax.optimization_barrier(peak * jnp.sqrt(dot(u, u)))


def reciprocal(size: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """1/size, or 0 where the size is 0, with a finite derivative there too."""
    return jnp.where(size > 0, 1 / jnp.where(size > 0, size, 1), 0)


def single(x: Array) -> Array:
    return x.astype(jnp.complex64 if is_complex(x) else jnp.float32)


def rounded(x: Array) -> tuple[Array, Scalar]:
    """u in single precision and c, with x ≈ cu: scaled first, so that any x is in range."""
    peak = unit(x)
    return single(scale(1 / peak, x)), peak


def all_finite(tree: PyTree) -> Flag:
    flags = (jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree))
    return functools.reduce(operator.and_, flags, jnp.array(True))


def flatten(tree: PyTree) -> Inexact[Array, " n"]:
    """Every entry, leaf after leaf, each in row-major order."""
    common = dtype(tree)
    return jnp.concatenate([leaf.ravel().astype(common) for leaf in jax.tree.leaves(tree)])


def unflatten(like: PyTree, flat: Inexact[Array, " n"]) -> PyTree:
    """The inverse of `flatten`, into the shapes and dtypes of `like`."""
    leaves, structure = jax.tree.flatten(like)
    ends = itertools.accumulate(leaf.size for leaf in leaves)
    pieces = []
    for leaf, end in zip(leaves, ends, strict=True):
        piece = flat[end - leaf.size : end].reshape(leaf.shape)
        pieces.append((piece if is_complex(leaf) else piece.real).astype(leaf.dtype))
    return jax.tree.unflatten(structure, pieces)


def to_real(tree: PyTree) -> Float[Array, " n"]:
    """As `flatten`, with each complex entry as its real and then its imaginary part."""

    def split(leaf: Array) -> Array:
        return jnp.stack([leaf.real, leaf.imag], axis=-1) if is_complex(leaf) else leaf

    return flatten(jax.tree.map(split, tree))


def from_real(like: PyTree, flat: Float[Array, " n"]) -> PyTree:
    """The inverse of `to_real`."""

    def split_shape(leaf: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape + (2,) * is_complex(leaf), real_dtype(leaf))

    def join(leaf: Array, parts: Array) -> Array:
        return jax.lax.complex(parts[..., 0], parts[..., 1]) if is_complex(leaf) else parts

    return jax.tree.map(join, like, unflatten(jax.tree.map(split_shape, like), flat))


def random_like(like: PyTree, seed: Count | int = 0) -> PyTree:
    """A fixed vector with no special direction, whose real entries have mean 0 and variance 1.

    Each is a hash of its index, by MurmurHash3's finaliser. `jax.random` takes far longer to
    compile.
    """
    size = real_size(like)
    bits = jnp.arange(1, size + 1, dtype=jnp.uint32) + jnp.uint32(seed) * np.uint32(size)
    for shift, multiplier in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    return from_real(like, 12**0.5 * (as_real(bits, like) / 2.0**32 - 0.5))
