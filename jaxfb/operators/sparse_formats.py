"""Packs SciPy's and JAX's sparse matrices into chunks."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxfb import _inputs, _jax
from jaxfb._jax import round_up
from jaxfb._types import AnyArray, Untyped
from jaxfb.operators.sparse import Chunks, Sparse

_MAX_WIDTH = 8
# Matrices with up to this many entries all get one layout, and so share their programs.
_MIN_CHUNKS = 4096


def canonical(matrix: Untyped, dtype: np.dtype) -> Untyped:
    """A SciPy matrix by columns, in `dtype`, with no duplicates. It may be the input itself."""
    if matrix.format == "csc" and matrix.dtype == dtype and matrix.has_canonical_format:
        return matrix
    # SciPy's own `astype` would sum duplicates in place, and before it has widened them.
    entries = matrix.tocoo()
    with np.errstate(over="ignore"):
        data = entries.data.astype(dtype, copy=False)
    return scipy.sparse.csc_array((data, entries.coords), matrix.shape)


def from_scipy(name: str, matrix: Untyped, dtype: np.dtype) -> Sparse:
    matrix = canonical(matrix, dtype)
    layout = _Layout(np.diff(matrix.indptr))
    values = _inputs.array(name, layout.pack(matrix.data[: matrix.nnz], dtype), _inputs.FINITE)
    return layout.matrix(values, matrix.indices[: matrix.nnz], matrix.shape[0])


def from_jax(name: str, matrix: BCOO | BCSR, dtype: np.dtype) -> Sparse:
    """Differentiable in the data. Traced indices get chunks of one entry, which need no counts."""
    num_rows, num_columns = matrix.shape
    if matrix.data.size == 0:
        return from_scipy(name, scipy.sparse.coo_array(matrix.shape), dtype)
    with jax.ensure_compile_time_eval():
        entries = matrix.to_bcoo() if isinstance(matrix, BCSR) else matrix
        entries = entries.update_layout(n_batch=0, n_dense=0)
    xp: ModuleType = np if _jax.is_concrete(entries.indices) else jnp
    rows, columns = xp.asarray(entries.indices).astype(np.int32).T
    # JAX pads with indices that are past the end, and counts negative ones from it.
    present = (rows < num_rows) & (columns < num_columns)
    rows, columns = rows % num_rows, columns % num_columns
    data = jnp.where(present, _inputs.array(name, entries.data, _inputs.FINITE, dtype), 0)

    order = xp.lexsort((rows, columns))
    rows, columns, data = rows[order], columns[order], data[order]
    is_new = xp.append(True, (xp.diff(rows) != 0) | (xp.diff(columns) != 0))
    position = xp.cumsum(is_new, dtype=np.int32) - 1
    if xp is jnp:
        # Each run of duplicates is summed into its first place.
        values = jnp.zeros_like(data).at[jnp.searchsorted(position, position)].add(data)
        starts = jnp.searchsorted(columns, jnp.arange(num_columns + 1, dtype=jnp.int32))
        return Sparse(Chunks(values[None], rows[None], columns), starts, num_rows, 0, len(data))
    layout = _Layout(np.bincount(columns[is_new], minlength=num_columns))
    chunk, lane = np.nonzero(layout.used)
    values = jnp.zeros(layout.used.T.shape, dtype).at[lane[position], chunk[position]].add(data)
    return layout.matrix(values, rows[is_new], num_rows)


class _Layout:
    """Where entries go, given how many each column has.

    Attributes:
        spans: The number of chunks that each column owns.
        used: For each chunk, which of its places hold an entry.
    """

    def __init__(self, counts: np.ndarray) -> None:
        # A column leaves half a chunk unused on average: at most a quarter of its entries.
        mean = counts.sum() / max(np.count_nonzero(counts), 1)
        width = min(round_up(int(mean / 4) + 1, 1), _MAX_WIDTH) if counts.sum() > _MIN_CHUNKS else 1
        self.spans = -(-counts // width)
        ends = np.cumsum(self.spans)
        fill = np.zeros(round_up(max(int(ends[-1]), _MIN_CHUNKS), 4), np.int8)
        fill[: ends[-1]] = width
        fill[ends[counts > 0] - 1] = (counts[counts > 0] - 1) % width + 1
        self.used = np.arange(width, dtype=np.int8) < fill[:, None]

    def pack(self, entries: AnyArray, dtype: DTypeLike) -> np.ndarray:
        packed = np.zeros(self.used.T.shape, dtype)
        packed.T[self.used] = entries
        return packed

    def matrix(self, values: Array, rows: AnyArray, num_rows: int) -> Sparse:
        room, num_columns = len(self.used), len(self.spans)
        starts = np.cumulative_sum(self.spans, dtype=np.int32, include_initial=True)
        column = np.zeros(room, np.int32)
        column[: starts[-1]] = np.repeat(np.arange(num_columns), self.spans)
        usual = 2 * -(-room // num_columns)
        excess = int(np.maximum(self.spans - usual, 0).sum())
        excess = round_up(max(excess, room // 64, _MIN_CHUNKS), 1)
        chunks = Chunks(values, jnp.asarray(self.pack(rows, np.int32)), jnp.asarray(column))
        return Sparse(chunks, jnp.asarray(starts), num_rows, usual, excess)
