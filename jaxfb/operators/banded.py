"""A matrix of short rows that each start one column after the last, as differences do."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfb.operators.base import AbstractOperator
from jaxfb.operators.promotion import require_shape

MAX_WIDTH = 8


class Banded(AbstractOperator):
    """An m×n matrix of that kind. Its rows that are not zero are linearly independent.

    Attributes:
        bands: `bands[:, j]` is the row that starts in column j, from there on, or else zeros.
        shift: Row i starts in column i + `shift`, unless it is zero.
        num_rows: m.
    """

    bands: Float[Array, "width n"]
    shift: int = eqx.field(static=True)
    num_rows: int = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.bands.dtype

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_rows, self.bands.shape[1]

    def domain(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        require_shape("y", y_shape, self.shape[:1])
        return self.shape[1:]

    def apply(self, x: Array) -> Array:
        terms = [band * _moved(x, -k, len(x)) for k, band in enumerate(self.bands)]
        return self.by_row(functools.reduce(jnp.add, terms))

    def adjoint(self, r: Array) -> Array:
        r = self.by_start(r)
        terms = [_moved(band * r, k, len(r)) for k, band in enumerate(self.bands)]
        return functools.reduce(jnp.add, terms)

    def by_start(self, values: Array) -> Array:
        """One value per row, each moved to the column in which its row starts."""
        return _moved(values, self.shift, self.shape[1])

    def by_row(self, values: Array) -> Array:
        """The inverse of `by_start`."""
        return _moved(values, -self.shift, self.num_rows)


def as_banded(operator: AbstractOperator, size: int) -> Banded | None:
    """The concrete, real `operator` on vectors of `size`, if a few products show it is banded."""
    # A short row meets at most one tooth of each comb.
    combs = np.arange(size) % MAX_WIDTH == np.arange(MAX_WIDTH)[:, None]
    trial = np.random.default_rng(0).normal(size=size)
    probes = jnp.asarray(np.vstack([combs, trial]), operator.dtype)
    images = np.asarray(jax.vmap(operator.apply)(probes))
    if images.ndim != 2 or not np.isfinite(images).all() or not images[:-1].any():
        return None

    (rows,), num_rows = np.nonzero(images[:-1].any(axis=0)), images.shape[1]
    first_row = operator.adjoint(jnp.asarray(np.arange(num_rows) == rows[0], operator.dtype))
    shift = int(np.argmax(np.asarray(first_row) != 0) - rows[0])
    columns = rows + shift + np.arange(MAX_WIDTH)[:, None]
    entries = images[columns % MAX_WIDTH, rows]
    if not entries[0].all() or entries[columns >= size].any():
        return None

    # A long row looks short to the combs, but not to a random vector.
    terms = entries * np.asarray(probes[-1], float).take(columns, mode="clip")
    expected, bound = (np.bincount(rows, t.sum(axis=0), num_rows) for t in (terms, abs(terms)))
    if np.any(abs(images[-1] - expected) > 2 * MAX_WIDTH * np.finfo(images.dtype).eps * bound):
        return None
    width = 1 + np.flatnonzero(entries.any(axis=1))[-1]
    bands = np.zeros((width, size), images.dtype)
    bands[:, rows + shift] = entries[:width]
    return Banded(jnp.asarray(bands), shift, num_rows)


def _moved(values: Array, places: int, size: int) -> Array:
    """A vector of `size`, with `values[i]` at i + `places` and zeros elsewhere."""
    padding = (places, size - len(values) - places, 0)
    return jax.lax.pad(values, jnp.zeros((), values.dtype), [padding])
