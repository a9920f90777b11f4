"""The CPU's and the accelerators' Cholesky solves, against NumPy."""

import jax
import numpy as np
import pytest

from jaxfb._kernels import cholesky


@pytest.mark.parametrize("method", [cholesky.by_panels, cholesky.by_library])
@pytest.mark.parametrize("n", [1, 75])
def test_a_leading_block_is_solved_or_refused(method, n):
    rng, solve = np.random.default_rng(0), jax.jit(method)
    for size in sorted({0, 1, n // 9, n // 2, n}):
        root, matrix, b = rng.normal(size=(size, 2 * size)), np.eye(n), np.zeros((2, n))
        matrix[:size, :size], b[:, :size] = root @ root.T, rng.normal(size=(2, size))
        expected = np.linalg.solve(matrix, b.T).T
        np.testing.assert_allclose(solve(matrix, b, np.int32(size)), expected, atol=1e-12)
    matrix[-1, -1] *= -1
    assert np.isnan(solve(matrix, b, np.int32(n))).all()
