"""The CPU's and the accelerators' Cholesky solves, against NumPy."""

import jax
import numpy as np
import pytest

from jaxfb.linalg import cholesky


@pytest.mark.parametrize("method", [cholesky.by_panels, cholesky.by_library])
@pytest.mark.parametrize("n", [1, 75])
def test_some_rows_and_columns_are_solved_or_refused(method, n):
    rng, solve = np.random.default_rng(0), jax.jit(method)
    for size in sorted({0, 1, n // 9, n // 2, n}):
        # What lies in the other rows and columns must not matter.
        root, array = rng.normal(size=(size, 2 * size)), rng.normal(size=(n, n))
        order, shift, b = rng.permutation(n).astype("i4"), rng.random(n), rng.normal(size=(2, n))
        array[np.ix_(order[:size], order[:size])] = root @ root.T
        matrix = cholesky.Submatrix(array, order, shift, np.int32(size))
        expected = np.linalg.solve(root @ root.T + np.diag(shift[:size]), b[:, :size].T).T
        np.testing.assert_allclose(solve(matrix, b)[:, :size], expected, atol=1e-12)
    array[order[-1], order[-1]] = -1
    assert np.isnan(solve(matrix, b)).all()


def test_a_member_of_a_batch_leaves_nothing_for_the_next():
    arrays = np.stack([np.full((40, 40), np.nan), 4 * np.eye(40)])
    matrices = jax.vmap(cholesky.Submatrix.leading)(arrays, np.array([40, 11], "i4"))
    found = jax.vmap(cholesky.solve_definite)(matrices, np.ones((2, 1, 40)))
    assert found[1, 0].tolist() == [0.25] * 11 + [0] * 29
