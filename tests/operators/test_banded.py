"""A sparse or matrix-free D of short rows is recognised, and factorised in linear time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxfb as fb
from jaxfb.operators.banded import Banded
from jaxfb.prox.null_spaces.banded import BandedNullSpace
from jaxfb.prox.null_spaces.base import FlatMap

SIZE = 20
EYE, RANDOM = np.eye(SIZE), np.random.default_rng(0).normal(size=(SIZE, SIZE))
BANDED = {
    "diagonal": np.diag(RANDOM[0]),
    "late start": np.diff(EYE, 3, axis=0)[4:],
    "rows of zeros": np.pad(np.diff(EYE, axis=0) * (RANDOM[:-1, :1] > -1), [(3, 5), (0, 0)]),
    "widest": 1e-200 * (np.triu(np.tril(RANDOM, 7)) + 5 * EYE),
}
NOT_BANDED = {
    "too wide": np.triu(np.tril(RANDOM, 8)),
    "long row that the combs miss": EYE + 1e-9 * np.eye(SIZE, k=8),
    "row that cancels on a comb": np.vstack([EYE[:5], EYE[0] - EYE[8]]),
    "circular": EYE - np.roll(EYE, 1, axis=1),
    "reversed": np.diff(EYE, axis=0)[::-1],
    "dependent": np.vstack([EYE, np.diff(EYE, axis=0)]),
    "zero": 0 * EYE,
}


@pytest.mark.parametrize("name", NOT_BANDED)
def test_other_matrices_are_left_alone(name):
    assert not isinstance(fb.GeneralizedL1(1.0, sp.csr_array(NOT_BANDED[name])).D, Banded)


@pytest.mark.parametrize("name", BANDED)
def test_kernel_of_some_rows_matches_the_pseudo_inverse(name):
    @jax.jit
    def geometry(matrix, chosen, v, b):
        flat = FlatMap(matrix, (SIZE,), b.shape)
        kernel = BandedNullSpace.whole_space(flat, matrix).choose(chosen)
        products = matrix.apply(v), matrix.adjoint(b)
        return *products, *kernel.split(v), kernel.lift(b), kernel.dimension

    D, rng = BANDED[name], np.random.default_rng(1)
    chosen, v, b = rng.random(len(D)) < 0.7, rng.normal(size=SIZE), rng.normal(size=len(D))
    rows = D * chosen[:, None]
    inverse, nullity = np.linalg.pinv(rows), SIZE - np.linalg.matrix_rank(rows)
    expected = D @ v, b @ D, v - inverse @ (rows @ v), v @ inverse, inverse @ b, nullity
    found = geometry(fb.GeneralizedL1(1.0, sp.csr_array(D)).D, chosen, v, b)
    for actual, wanted in zip(found, expected, strict=True):
        assert_allclose(actual, wanted, atol=1e-11 * np.abs(wanted).max())


def test_a_function_is_recognised_under_jit_unless_its_entries_are_traced():
    def value(weights, is_banded):
        regularizer = fb.GeneralizedL1(2.0, lambda x: weights * jnp.diff(x), shape=3)
        assert isinstance(regularizer.D, Banded) == is_banded
        return regularizer(np.array([0.0, 3, 1]))

    weights = np.array([1.0, 5])
    assert jax.jit(lambda: value(weights, is_banded=True))() == 26
    assert_allclose(jax.jit(jax.grad(value), static_argnums=1)(weights, False), [6, 4])


@pytest.mark.parametrize("layout", [sp.csr_array, BCOO.from_scipy_sparse])
@pytest.mark.slow
def test_a_long_trend_with_known_knots(layout):
    # D has a condition number of 4e6, out of reach of conjugate gradient.
    size, knots, lam = 5000, [999, 2999], 1e3
    D = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(size - 2, size))
    trend = np.interp(np.arange(size), [0, 1000, 3000, size - 1], [0, 4, -2, 1])
    dual = np.interp(np.arange(size - 2), [-1, *knots, size - 2], [0, -1, 1, 0])
    identify = jax.jit(fb.GeneralizedL1.identify)
    manifold = identify(fb.GeneralizedL1(lam, layout(D)), trend + lam * (dual @ D), np.ones(()))
    assert_allclose(manifold.point, trend, atol=1e-9)
    assert list(np.flatnonzero(manifold.signs)) == knots
