"""The CPU's and the accelerators' Cholesky solves, against NumPy."""

import jax
import numpy as np
import pytest

from jaxfb.linalg import cholesky


@pytest.mark.parametrize("method", [cholesky.by_panels, cholesky.by_library])
@pytest.mark.parametrize("n", [1, 75])
def test_a_leading_block_is_solved_or_refused(method, n):
    rng, solve = np.random.default_rng(0), jax.jit(method)
    for size in sorted({0, 1, n // 9, n // 2, n}):
        # What lies past the leading block must not matter.
        root, matrix = rng.normal(size=(size, 2 * size)), rng.normal(size=(n, n))
        shift, b = rng.random(n), rng.normal(size=(2, n))
        matrix[:size, :size] = root @ root.T
        expected = np.linalg.solve(root @ root.T + np.diag(shift[:size]), b[:, :size].T).T
        found = solve(matrix, shift, b, np.int32(size))[:, :size]
        np.testing.assert_allclose(found, expected, atol=1e-12)
    matrix[-1, -1] = -1
    assert np.isnan(solve(matrix, shift, b, np.int32(n))).all()
