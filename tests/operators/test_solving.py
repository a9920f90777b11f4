"""Each kind of `A` through `solve`, against the Lasso's closed form on the support of cvxpy."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy import ndimage

import jaxfb as fb
from tests import cvxpy_oracles, oracles

SIZE, LAM = 12, 0.8
Y, OUTER = np.random.default_rng(0).normal(size=(2, SIZE))
INDICES = np.random.default_rng(1).integers(SIZE, size=(50, 2))


def scattered(data):
    return sp.coo_array((data, INDICES.T), (SIZE, SIZE)).toarray()


# For each kind: the number of its parameters, the operator, and the same matrix in NumPy.
KINDS = {
    "BCOO": (50, lambda p: BCOO((p, jnp.asarray(INDICES)), shape=(SIZE, SIZE)), scattered),
    "convolution": (
        3,
        lambda p: fb.Convolution(p, SIZE),
        lambda p: ndimage.convolve1d(np.eye(SIZE), p, axis=0, mode="wrap"),
    ),
    "function": (SIZE, lambda p: lambda x: jnp.cumsum(p * x), lambda p: np.tri(SIZE) * p),
    "lineax": (
        3 * SIZE - 2,
        lambda p: lx.TridiagonalLinearOperator(*jnp.split(p, [SIZE, 2 * SIZE - 1])),
        lambda p: sp.diags_array(np.split(p, [SIZE, 2 * SIZE - 1]), offsets=[0, -1, 1]).toarray(),
    ),
}


def lasso(A, y, lam):
    """The solution to rounding error: cvxpy's signs, and the linear system that they give."""
    rough = cvxpy_oracles.solution("l1", A, y, lam, A.shape[1])
    on, x = np.abs(rough) > 1e-6, np.zeros_like(rough)
    x[on] = np.linalg.solve(A[:, on].T @ A[:, on], A[:, on].T @ y - lam * np.sign(rough[on]))
    assert 0 < on.sum() < len(x) and oracles.relative_gap("l1", A, y, lam, x) < 1e-12
    return x


def slope(as_matrix, p, direction):
    ahead, behind = (lasso(as_matrix(p + t * direction), Y, LAM) for t in (1e-6, -1e-6))
    return OUTER @ (ahead - behind) / 2e-6


def outer_loss(as_operator):
    def of(p):
        x = fb.solve(fb.LeastSquares(as_operator(p), Y, shape=SIZE), fb.L1(LAM)).x
        return OUTER @ x, x

    return of


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_solution_and_derivative_in_the_operator(kind):
    count, as_operator, as_matrix = KINDS[kind]
    p, direction = np.random.default_rng(2).normal(size=(2, count))
    gradient, x = jax.jit(jax.grad(outer_loss(as_operator), has_aux=True))(p)
    assert_allclose(x, lasso(as_matrix(p), Y, LAM), rtol=1e-8)
    assert_allclose(gradient @ direction, slope(as_matrix, p, direction), rtol=1e-6)


@pytest.mark.slow
def test_vmap_reaches_what_a_function_closes_over():
    count, as_operator, as_matrix = KINDS["function"]
    ps = np.random.default_rng(3).normal(size=(2, count))
    _, xs = jax.jit(jax.vmap(outer_loss(as_operator)))(ps)
    assert_allclose(xs, [lasso(as_matrix(p), Y, LAM) for p in ps], rtol=1e-8)


@pytest.mark.slow
def test_a_wide_skewed_sparse_matrix_is_solved_on_working_sets():
    rng = np.random.default_rng(4)
    dense = rng.normal(size=(80, 1200)) * (rng.random((80, 1200)) < 1 / np.arange(1, 1201) ** 0.4)
    y, lam = rng.normal(size=80), 1.5
    loss = fb.LeastSquares(sp.csr_array(dense), y)
    x, dx = jax.jvp(lambda lam: fb.solve(loss, fb.L1(lam)).x, (lam,), (1.0,))
    expected = lasso(dense, y, lam)
    on = expected != 0
    assert_allclose(x, expected, rtol=1e-6)
    gram = dense[:, on].T @ dense[:, on]
    assert_allclose(dx[on], -np.linalg.solve(gram, np.sign(expected[on])), rtol=1e-7)
