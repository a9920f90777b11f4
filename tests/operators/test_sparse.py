"""Sparse matrices, against the same matrix held dense in NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

import jaxfb as fb
from jaxfb.operators.centred import Centred
from jaxfb.operators.convert import as_operator
from jaxfb.operators.sparse import Sparse
from jaxfb.solvers.hybrid import working_set
from tests import oracles

SHAPE = (4, 5)
# Unsorted, with an empty column and a duplicate whose sum overflows int8.
ROWS, COLUMNS = np.array([3, 0, 0, 2, 1, 0]), np.array([4, 3, 0, 1, 1, 3])
DATA = np.array([5, 100, -2, 7, 1, 100], np.int8)
DENSE = np.array([[-2, 0, 0, 200, 0], [0, 1, 0, 0, 0], [0, 7, 0, 0, 0], [0, 0, 0, 0, 5]], float)


def columns(A, indices):
    return A.columns(indices, jnp.int32(len(indices)))


def operator(A, dtype=float):
    return as_operator("A", A, np.dtype(dtype), None)


@jax.jit
def products(A, x, r, weights):
    return A.apply(x), A.adjoint(r), A.squared_column_norms(weights)


def assert_acts_as(A, dense, tasks=(), products=products):
    rng = np.random.default_rng(0)
    x, r = (rng.normal(size=(n, *tasks)).astype(dense.dtype) for n in dense.shape[::-1])
    weights = rng.random(len(dense))
    expected = dense @ x, dense.conj().T @ r, weights @ np.abs(dense) ** 2
    for found, wanted in zip(products(A, x, r, weights), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-12, atol=1e-11)


def random_matrix(seed, shape, density):
    rng = np.random.default_rng(seed)
    return sp.random_array(shape, density=density, rng=rng, data_sampler=rng.standard_normal)


def padded_bcoo():
    indices = np.vstack([np.stack([ROWS, COLUMNS], axis=1), SHAPE])
    return BCOO((jnp.append(DATA.astype(float), 9.0), jnp.asarray(indices)), shape=SHAPE)


FORMATS = {
    "coo with duplicates": lambda: sp.coo_array((DATA, (ROWS, COLUMNS)), SHAPE),
    "unsorted csr": lambda: sp.csr_matrix(
        (DATA[[1, 2, 5, 4, 3, 0]], [3, 0, 3, 1, 1, 4], [0, 3, 4, 5, 6]), SHAPE
    ),
    "csc with duplicates": lambda: sp.csc_array(
        ([-2.0, 7, 1, 100, 100, 5], [0, 2, 1, 0, 0, 3], [0, 1, 3, 3, 5, 6]), SHAPE
    ),
    **{
        name: lambda name=name: sp.coo_array(DENSE).asformat(name)
        for name in ("csc", "bsr", "dia", "dok", "lil")
    },
    "data frame": lambda: pd.DataFrame(DENSE).astype(pd.SparseDtype(float, 0.0)),
    "padded BCOO": padded_bcoo,
    "batched BCOO": lambda: BCOO.fromdense(jnp.asarray(DENSE), n_batch=1),
    "BCSR": lambda: BCSR.from_scipy_sparse(sp.csr_array(DENSE)),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_stays_sparse_and_untouched(name):
    def arrays(A):
        return pickle.dumps([getattr(A, part, None) for part in ("data", "indices", "coords")])

    A = FORMATS[name]()
    before, converted = arrays(A), operator(A)
    assert isinstance(converted, Sparse)
    assert_acts_as(converted, DENSE)
    assert arrays(A) == before


@pytest.mark.parametrize("name", ["padded BCOO", "BCSR"])
def test_traced_indices(name):
    chosen = np.array([3, 1, 2])

    @jax.jit
    def of_columns(A, *vectors):
        return products(operator(A).columns(jnp.asarray(chosen), jnp.int32(len(chosen))), *vectors)

    assert_acts_as(FORMATS[name](), DENSE[:, chosen], products=of_columns)


def test_complex_entries_and_several_tasks():
    dense = DENSE + 1j * DENSE[::-1]
    assert_acts_as(operator(sp.csr_array(dense)), dense, tasks=(3,))


def test_a_matrix_of_zeros():
    assert_acts_as(operator(sp.csr_array(SHAPE)), np.zeros(SHAPE))


def test_columns_are_exact_and_small_however_skewed():
    dense = random_matrix(0, (600, 4000), 0.08).toarray()
    dense[:, :6] = np.random.default_rng(1).normal(size=(600, 6))
    A, take = operator(sp.csc_array(dense)), jax.jit(columns)
    for chosen in (np.arange(16)[::-1], np.arange(100, 116)):
        taken = take(A, chosen)
        assert_acts_as(taken, dense[:, chosen])
    assert taken.chunks.values.size < A.chunks.values.size / 4


def test_similar_matrices_share_a_program():
    first, second = (
        operator(random_matrix(seed, (500, 3000), density))
        for seed, density in ((0, 0.02), (1, 0.0201))
    )
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert jax.tree.leaves(jax.tree.map(jnp.shape, first)) == jax.tree.leaves(
        jax.tree.map(jnp.shape, second)
    )


@pytest.mark.parametrize("tasks", [(), (2,)])
def test_implicit_centring(tasks):
    means, chosen = DENSE.mean(axis=0), np.array([4, 0, 3])
    centred = Centred(operator(sp.csc_array(DENSE)), jnp.asarray(means))
    taken = jax.jit(columns)(centred, chosen)
    assert_acts_as(taken, (DENSE - means)[:, chosen], tasks)


@pytest.mark.parametrize("convert", [sp.csr_array, BCOO.fromdense])
def test_bad_matrices_are_refused(convert):
    with pytest.raises(ValueError, match="`A` must be finite"):
        fb.LeastSquares(convert(np.array([[1.0, np.inf]])), [1.0])
    with pytest.raises(ValueError, match="`A` must be a matrix"):
        fb.LeastSquares(convert(np.ones(2)), [1.0])


def test_an_empty_matrix_is_refused():
    with pytest.raises(ValueError, match="`A` is empty"):
        fb.LeastSquares(sp.csr_array((1, 0)), [1.0])


@pytest.mark.parametrize("tasks", [(), (2,)])
def test_product_with_a_sparse_x(tasks):
    matrix, rng = random_matrix(0, (300, 200), 0.1), np.random.default_rng(0)
    x, offsets = rng.normal(size=(200, *tasks)), rng.normal(size=200)
    x[rng.random(x.shape) < 0.9] = 0
    centred = Centred(operator(matrix), jnp.asarray(offsets))
    found = jax.jit(Centred.apply_to_sparse)(centred, x)
    assert_allclose(found, (matrix.toarray() - offsets) @ x, atol=1e-12)


@pytest.mark.slow
def test_working_sets_of_two_capacities(monkeypatch):
    # As for a matrix a hundred times as large.
    monkeypatch.setattr("jaxfb.solvers.tuning.MAX_BUFFER", 2**15)
    rng = np.random.default_rng(0)
    A = sp.random_array((500, 3000), density=0.02, format="csc", rng=rng)
    y = rng.normal(size=500)
    loss, top = fb.LeastSquares(A, y), np.abs(y @ A).max()
    small, large = working_set.capacities(loss, fb.L1(1.0), jnp.zeros(3000))
    for fraction, counts in (0.7, range(1, small // 2)), (0.05, range(small, large)):
        x = np.asarray(fb.solve(loss, fb.L1(fraction * top)).x)
        assert np.count_nonzero(x) in counts
        assert oracles.relative_gap("l1", A.toarray(), y, fraction * top, x) <= 1e-8
