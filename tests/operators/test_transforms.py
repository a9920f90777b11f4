"""`Identity`, `Fourier` and `Wavelet`, against NumPy and PyWavelets; a real x with complex y."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose

import jaxfb as fb
from jaxfb.operators.wavelet import daubechies
from tests.conformance.case import normal

MASK = np.random.default_rng(0).random((4, 5)) < 0.5


@jax.jit
def products(A, x, r):
    return A.apply(x), A.adjoint(r), A.squared_norm()


def test_every_filter_is_that_of_pywavelets():
    for moments in range(1, 39):
        wavelet = pywt.Wavelet(f"db{moments}")
        assert_allclose(daubechies(moments), [wavelet.rec_lo, wavelet.rec_hi], atol=2e-14)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    ("name", "shape", "levels", "dtype"),
    [
        ("haar", (4, 2, 6), 1, float),
        ("db2", (8, 12), 2, complex),
        ("db5", (8,), 3, float),
        ("db3", (3,), 0, float),
    ],
)
def test_wavelet_is_the_transform_of_pywavelets(name, shape, levels, dtype):
    x = normal(*shape, dtype=dtype)
    expected = pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels))[0]
    coefficients, inverse, norm = products(fb.Wavelet(name, shape, levels), x, expected)
    assert_allclose(coefficients, expected, atol=1e-13)
    assert_allclose(inverse, x, atol=1e-13)
    assert norm == 1


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("mask", [MASK, np.arange(20).reshape(4, 5) == 1, 0 * MASK])
def test_fourier_its_adjoint_and_its_norm(mask, real):
    impulses = np.eye(mask.size).reshape(-1, *mask.shape)
    matrix = (mask * np.fft.fft2(impulses, norm="ortho")).reshape(mask.size, -1).T
    x, r = normal(4, 5, dtype=float if real else complex), normal(4, 5, seed=1, dtype=complex)
    image, pulled, norm = products(fb.Fourier(mask, real=real), x, r)
    expected, gram = matrix.conj().T @ r.ravel(), matrix.conj().T @ matrix
    assert_allclose(image.ravel(), matrix @ x.ravel(), atol=1e-13)
    assert_allclose(pulled.ravel(), expected.real if real else expected, atol=1e-13)
    assert_allclose(norm, np.linalg.norm(gram.real if real else gram, 2), atol=1e-13)
    normal_product = fb.Fourier(mask, real=real).promoted(x.dtype).normal(jnp.asarray(x))
    assert_allclose(normal_product.ravel(), (gram.real if real else gram) @ x.ravel(), atol=1e-13)


def masked_fft(x):
    return jnp.where(MASK, jnp.fft.fft2(x, norm="ortho"), 0)


MATRIX = np.stack([MASK * np.fft.fft2(e, norm="ortho") for e in np.eye(20).reshape(20, 4, 5)], -1)
REAL_LOSSES = {
    "Fourier": lambda y: fb.LeastSquares(fb.Fourier(MASK, real=True), np.where(MASK, y, np.nan)),
    "restricted": lambda y: fb.LeastSquares(fb.Fourier(MASK), y, real=True),
    "function": lambda y: fb.LeastSquares(masked_fft, y, shape=(4, 5), real=True),
    "matrix": lambda y: fb.LeastSquares(
        MATRIX.reshape(20, 20).astype(y.dtype), y.ravel(), shape=(4, 5), real=True
    ),
    "Lineax": lambda y: fb.LeastSquares(
        lx.FunctionLinearOperator(masked_fft, jax.ShapeDtypeStruct((4, 5), y.real.dtype)), y
    ),
}


@pytest.mark.parametrize("kind", REAL_LOSSES)
def test_a_real_x_with_complex_data(kind):
    x, y = np.float32(normal(4, 5)), np.complex64(MASK * normal(4, 5, seed=1, dtype=complex))
    gradient = jax.jit(lambda loss, x: loss.gradient(x))(REAL_LOSSES[kind](y), x)
    assert gradient.dtype == np.float32
    expected = np.fft.ifft2(MASK * np.fft.fft2(x, norm="ortho") - y, norm="ortho").real
    assert_allclose(gradient, expected, atol=1e-6)


def test_a_function_that_refuses_a_complex_x_gets_a_real_one():
    loss = fb.LeastSquares(jnp.fft.rfft, [1, 1j, 0], shape=4)
    assert_allclose(loss.gradient(np.zeros(4)), [-1, 0, -1, -2], atol=1e-14)
    assert fb.LeastSquares(jnp.fft.fft, [1, 1j], shape=2).gradient(np.zeros(2)).dtype == complex


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
def test_identity_takes_the_dtype_of_the_data(dtype):
    loss = fb.LeastSquares(fb.Identity(2), np.ones(2, dtype))
    assert loss.gradient(np.zeros(2, dtype)).dtype == dtype and loss.lipschitz == 1


@pytest.mark.parametrize(
    ("attempt", "error", "pattern"),
    [
        (lambda: fb.Wavelet("sym4", 8, 1), ValueError, "`name` must be"),
        (lambda: fb.Wavelet("haar", (8, 6), 2), ValueError, "multiple of 4"),
        (lambda: fb.Wavelet("haar", 8, -1), ValueError, "`levels`"),
        (lambda: fb.Identity(3).apply(np.ones(4)), ValueError, "`x` must have shape"),
        (lambda: fb.LeastSquares(fb.Identity(3), np.ones(4)), ValueError, "`y` must have shape"),
        (lambda: fb.Fourier([0.5, 1]), ValueError, "`mask` must be True or False"),
        (lambda: fb.Fourier(True), ValueError, "`mask` must have the shape of x"),
        (lambda: fb.Fourier([1, 1], real=1), TypeError, "`real` must be True or False"),
        (lambda: fb.Fourier([1, 1], real=True).apply([1j, 0]), TypeError, "`x` must be real"),
        (lambda: fb.Poisson(fb.Fourier([1, 1], real=True), [1, 1]), TypeError, "must be real"),
    ],
)
def test_refusals(attempt, error, pattern):
    with pytest.raises(error, match=pattern):
        attempt()
