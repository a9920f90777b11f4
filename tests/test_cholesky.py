"""The CPU's and the accelerators' Cholesky solves, against NumPy."""

import jax
import numpy as np
import pytest

from benchmarks.accelerators.cost import estimate
from jaxfb.linalg import cholesky


def solve(matrix, b):
    return cholesky.solve(cholesky.factorise(matrix), matrix.size, b)


@pytest.mark.parametrize("form", [jax.jit(solve), lambda *args: estimate(solve, *args)[0]])
@pytest.mark.parametrize("n", [1, 75])
def test_some_rows_and_columns_are_solved(form, n):
    rng = np.random.default_rng(0)
    for size in sorted({0, 1, n // 9, n // 2, n}):
        # What lies in the other rows and columns must not matter.
        root, array = rng.normal(size=(size, 2 * size)), rng.normal(size=(n, n))
        order, shift, b = rng.permutation(n).astype("i4"), rng.random(n), rng.normal(size=n)
        array[np.ix_(order[:size], order[:size])] = root @ root.T
        matrix = cholesky.Submatrix(array, order, shift, np.int32(size))
        expected = np.linalg.solve(root @ root.T + np.diag(shift[:size]), b[:size])
        np.testing.assert_allclose(form(matrix, b), np.pad(expected, (0, n - size)), atol=1e-12)
    # An indefinite matrix still gives a direction of descent.
    array[order[-1], order[-1]] = -1
    assert 0 < b @ form(matrix, b) < np.inf


def test_a_member_of_a_batch_leaves_nothing_for_the_next():
    arrays = np.stack([np.full((40, 40), np.nan), 4 * np.eye(40)])
    matrices = jax.vmap(cholesky.Submatrix.leading)(arrays, np.array([40, 11], "i4"))
    assert jax.vmap(solve)(matrices, np.ones((2, 40)))[1].tolist() == [0.25] * 11 + [0] * 29
