"""An array as a graph whose edges join neighbours along every axis.

D takes forward differences. Values on edges are a tuple of arrays, one per axis, each one entry
shorter than the array along its own axis.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import dctn, idctn
from jaxtyping import Array, Bool, Inexact, Int32

from jaxfb import _jax, _tree
from jaxfb._jax.entries import IN_BOUNDS
from jaxfb._types import Flag
from jaxfb.linalg import fft
from jaxfb.prox.arrow_hurwicz import Analysis

Edges = tuple[Array, ...]


def ends(x: Array, axis: int) -> tuple[Array, Array]:
    """The entries of `x` before and after each edge along `axis`."""
    last = x.shape[axis] - 1
    return jax.lax.slice_in_dim(x, 0, last, axis=axis), jax.lax.slice_in_dim(x, 1, None, axis=axis)


def sides(edges: Array, axis: int, fill: float = 0) -> tuple[Array, Array]:
    """The `edges` before and after each entry along `axis`, with `fill` beyond the border."""

    def pad(before: int, after: int) -> Array:
        widths = [(before, after, 0) if a == axis else (0, 0, 0) for a in range(edges.ndim)]
        return jax.lax.pad(edges, jnp.array(fill, edges.dtype), widths)

    return pad(1, 0), pad(0, 1)


def differences(x: Array) -> Edges:
    """Dx."""
    return tuple(jnp.diff(x, axis=axis) for axis in range(x.ndim))


def adjoint(edges: Edges) -> Array:
    """Dᵀp."""
    terms = (operator.sub(*sides(p, axis)) for axis, p in enumerate(edges))
    return functools.reduce(operator.add, terms)


def any_edge(flags: Iterable[Array]) -> Flag:
    return functools.reduce(operator.or_, map(jnp.any, flags))


def analysis(like: Array) -> Analysis:
    return Analysis(differences, adjoint, 4 * like.ndim)


def step_budget(like: Array) -> int:
    """Enough dual steps to reach rounding error. Each carries a change by about one entry."""
    return min(4096 + 32 * sum(like.shape), 2**16)


def power_spectrum(like: Array) -> Array:
    """That of DᵀD if differences wrapped around, which would only add to it."""
    terms = (_tree.as_real(4 * np.sin(np.pi * f) ** 2, like) for f in fft.frequencies(like))
    return sum(terms, start=_tree.as_real(0, like))


def matching_dual(v: Array) -> Edges:
    """The p of least norm with Dᵀp = v − mean(v)."""
    if v.ndim == 1:
        sums, _ = running_sums(jnp.mean(v) - v, jnp.ones(v.size - 1, bool))
        return (sums[:-1],)
    if _tree.is_complex(v):
        parts = jax.vmap(matching_dual)(jnp.stack([v.real, v.imag]))
        return tuple(jax.lax.complex(*edges) for edges in parts)
    # The cosine transform diagonalises DᵀD.
    waves = np.ix_(*(np.arange(n) * np.pi / (2 * n) for n in v.shape))
    eigenvalues = sum(_tree.as_real(4 * np.sin(wave) ** 2, v) for wave in waves)
    return differences(idctn(dctn(v) / jnp.where(eigenvalues > 0, eigenvalues, jnp.inf)))


def completed(v: Array, guess: Edges | None) -> Edges:
    """The p nearest to `guess` with Dᵀp = v − mean(v). A signal has only one."""
    if guess is None or v.ndim == 1:
        return matching_dual(v)
    return _tree.add(guess, matching_dual(v - adjoint(guess)))


def take(values: Array, indices: Int32[Array, "..."]) -> Array:
    """`values.ravel()[indices]`, for indices that are known to be in range."""
    return values.ravel().at[indices].get(**IN_BOUNDS)


def running_sums(
    values: Inexact[Array, " n"], joined: Bool[Array, " edges"], reverse: bool = False
) -> tuple[Inexact[Array, " n"], Int32[Array, " n"]]:
    """The sum and the number of `values` so far in each run of `joined` entries.

    The error of a sum does not grow with its length, and no run feels the size of another.
    """
    continues = sides(joined, 0)[reverse]
    return _jax.on_cpu(
        functools.partial(_sums_in_sequence, reverse=reverse),
        functools.partial(_sums_by_doubling, reverse=reverse),
        values,
        continues,
    )


def _sums_in_sequence(values: Array, continues: Array, reverse: bool) -> tuple[Array, Array]:
    """Kahan's summation. XLA makes one CPU kernel of it, faster than its own `cumsum`."""

    def add(state: tuple[Array, ...], entry: tuple[Array, Array]) -> tuple[tuple, tuple]:
        value, carries_on = entry
        total, excess, count = (jnp.where(carries_on, part, 0) for part in state)
        term = value - excess
        new_total = total + term
        return (new_total, (new_total - total) - term, count + 1), (new_total, count + 1)

    zero = jnp.zeros_like(values[0])
    start = (zero, zero, jnp.zeros_like(zero, jnp.int32))
    return jax.lax.scan(add, start, (values, continues), reverse=reverse)[1]


def _sums_by_doubling(values: Array, continues: Array, reverse: bool) -> tuple[Array, Array]:
    """Pairwise summation in log₂ n vector steps, for accelerators."""

    def double(level: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, unfinished = state
        shift = (-1 if reverse else 1) * 2**level
        total, count, further = (jnp.roll(part, shift) for part in state)
        return (
            state[0] + jnp.where(unfinished, total, 0),
            state[1] + jnp.where(unfinished, count, 0),
            unfinished & further,
        )

    start = (values, jnp.ones_like(values, jnp.int32), continues)
    total, count, _ = jax.lax.fori_loop(0, (values.size - 1).bit_length(), double, start)
    return total, count
