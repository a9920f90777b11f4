"""The factorisations that accelerators use in place of LAPACK's and of a CPU's loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfb as fb
from jaxfb.linalg import cyclic_reduction, polar

pytestmark = pytest.mark.slow


def matrices(m, n, dtype):
    rng, k = np.random.default_rng(0), min(m, n)

    def normal(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype == "complex64" else 0)

    graded = (
        np.linalg.qr(normal(m, k))[0] * np.logspace(0, -20, k) @ np.linalg.qr(normal(n, k))[0].T
    )
    low_rank = normal(m, 3) @ normal(3, n)
    found = [normal(m, n), graded, 1e30 * low_rank, 1e-25 * low_rank, np.ones((m, n)), 0 * graded]
    return np.stack(found).astype(dtype)


@pytest.mark.parametrize(
    ("m", "n", "dtype"), [(70, 40, "float32"), (40, 70, "complex64"), (50, 50, "float64")]
)
def test_svd_by_polar_decomposition(m, n, dtype):
    batch, tol = matrices(m, n, dtype), 50 * np.finfo(dtype).eps
    for A, U, values, Vh in zip(batch, *jax.device_get(jax.vmap(polar.svd)(batch)), strict=True):
        expected = np.linalg.svd(A.astype(complex), compute_uv=False)
        np.testing.assert_allclose(values, expected, atol=tol * expected[0], rtol=0)
        np.testing.assert_allclose(U * values @ Vh, A, atol=tol * expected[0], rtol=0)
        for gram in U.conj().T @ U, Vh @ Vh.conj().T:
            np.testing.assert_allclose(gram, np.eye(len(values)), atol=tol)
        assert np.all(np.diff(values) <= 0)


def test_orthonormalising_keeps_the_span_and_the_zeros():
    A = np.random.default_rng(0).normal(size=(30, 5)) * [1e-12, 1, 1e9, 0, 0]
    Q, expected = np.asarray(polar.orthonormalised(A)), np.linalg.qr(A[:, :3])[0]
    np.testing.assert_allclose(Q @ Q.T, expected @ expected.T, atol=1e-13)
    assert not Q[:, 3:].any()


@pytest.mark.parametrize(
    ("n", "stencil"), [(5, [2.0]), (64, [1.0, -2, 1]), (301, [1.0, -3, 3, -1]), (50, [1.0] * 8)]
)
def test_cyclic_reduction(n, stencil):
    rng, width = np.random.default_rng(0), len(stencil)
    bands, v = np.outer(stencil, rng.uniform(0.5, 2, n)), rng.normal(size=n)
    present = (rng.random(n) < 0.8) & (np.arange(n) <= n - width)
    L = sum(np.diag(band[: n - k], -k) for k, band in enumerate(bands))[:, present]
    inverse, factors = np.linalg.pinv(L), cyclic_reduction.factorise(bands, present)

    x, c = jax.device_get(cyclic_reduction.split(factors, v))
    np.testing.assert_allclose(x, v - L @ inverse @ v, atol=1e-9)
    np.testing.assert_allclose(c[present], inverse @ v, atol=1e-7)
    assert not c[~present].any()
    np.testing.assert_allclose(cyclic_reduction.lift(factors, v), v[present] @ inverse, atol=1e-7)

    places = np.eye(factors.is_kernel.size)[np.ravel(factors.is_kernel)]
    places = places.reshape(-1, *factors.is_kernel.shape)
    basis = np.asarray(jax.vmap(lambda place: cyclic_reduction.embed(factors, place, n))(places))
    assert len(basis) == n - present.sum()
    np.testing.assert_allclose(basis.T @ basis, np.eye(n) - L @ inverse, atol=1e-9)


def test_cyclic_reduction_fits_a_long_line_in_single_precision():
    """The kernel of second differences holds the lines. One pass is off by about 1e-3."""
    n = 500
    t, bands = np.arange(n), np.outer(np.float32([1, -2, 1]), np.ones(n, np.float32))
    v = np.float32(1 + t / n + 0.1 * np.random.default_rng(0).normal(size=n))
    x, _ = cyclic_reduction.split(cyclic_reduction.factorise(bands, t < n - 2), v)
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, np.polyval(np.polyfit(t, v.astype(float), 1), t), atol=2e-5)


def test_a_manifold_from_an_accelerator_works_on_a_cpu():
    D, (z, v) = np.diff(np.eye(12), 2, axis=0), np.random.default_rng(0).normal(size=(2, 12))
    trend = fb.GeneralizedL1(0.3, lambda x: jnp.diff(x, 2), shape=12)
    # On a mesh, CPUs run the accelerator's form.
    with jax.set_mesh(jax.sharding.Mesh(jax.devices(), "devices")):
        found = jax.device_get(jax.jit(lambda z: trend.identify(z, jnp.ones(())))(z))
    assert not found.null_space.upper.any()
    flat = D[np.abs(D @ found.point) < 1e-12]
    assert 0 < len(flat) < len(D)
    projected = jax.device_put(found).project(jnp.asarray(v))
    np.testing.assert_allclose(projected, v - np.linalg.pinv(flat) @ flat @ v, atol=1e-12)
