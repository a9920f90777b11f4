"""Convolutions, masks and functions, against SciPy and NumPy."""

import functools

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import ndimage

import jaxfb as fb


def normal(seed, shape, dtype=float):
    real, imag = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imag if dtype is complex else real


@pytest.mark.parametrize(
    ("kernel_shape", "shape", "dtype"),
    [((4,), (4,), float), ((3, 2), (4, 5), float), ((1, 3, 2), (2, 3, 4), complex)],
)
def test_convolution_its_adjoint_and_its_norm(kernel_shape, shape, dtype):
    kernel, x = normal(0, kernel_shape, dtype), normal(1, shape, dtype)
    impulses = np.eye(x.size, dtype=dtype).reshape(-1, *shape)
    matrix = np.stack([ndimage.convolve(e, kernel, mode="wrap").ravel() for e in impulses], axis=1)
    blur = fb.Convolution(kernel, shape)
    image, pulled, norm = jax.jit(lambda A, x: (A.apply(x), A.adjoint(x), A.squared_norm()))(
        blur, x
    )
    assert_allclose(image.ravel(), matrix @ x.ravel(), atol=1e-13)
    assert_allclose(pulled.ravel(), matrix.conj().T @ x.ravel(), atol=1e-13)
    assert_allclose(norm, np.linalg.norm(matrix, 2) ** 2, rtol=1e-13)


KINDS = {
    "convolution": lambda dtype: fb.Convolution(np.ones(2, dtype), 3),
    "sparse": lambda dtype: sp.eye_array(3, dtype=dtype),
    "function": lambda dtype: lambda x: np.ones(3, dtype) * x,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("own", "data", "expected"),
    [("f4", "f4", "f4"), ("i4", "f4", "f4"), ("f4", "f8", "f8"), ("f8", "c8", "c16")],
)
def test_the_dtype_is_that_of_operator_and_data_together(kind, own, data, expected):
    loss = fb.LeastSquares(KINDS[kind](own), np.ones(3, data), shape=3)
    assert jax.eval_shape(loss.gradient, np.ones(3, data)).dtype == expected


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
def test_a_mask_takes_the_dtype_of_the_data(dtype):
    loss = fb.LeastSquares(fb.Mask([1.0, 0.0]), np.ones(2, dtype))
    assert jax.eval_shape(loss.gradient, np.ones(2, dtype)).dtype == dtype


def test_a_complex_function_has_the_conjugate_transpose_as_its_adjoint():
    x, y = normal(0, (4,), complex), normal(1, (4,))
    matrix = np.fft.fft(np.eye(4))
    gradient = fb.LeastSquares(jnp.fft.fft, y, shape=4).gradient(x)
    assert_allclose(gradient, matrix.conj().T @ (matrix @ x - y), atol=1e-13)


def test_a_function_follows_its_rebound_data_without_compiling_again():
    traces = []

    @jax.jit
    def value(loss):
        traces.append(None)
        return loss(jnp.ones(2))

    def multiply(x):
        return matrix @ x

    values = []
    for factor in (1.0, 3.0):
        matrix = factor * np.eye(2)
        values.append(float(value(fb.LeastSquares(multiply, np.zeros(2), shape=2))))
    assert (values, len(traces)) == ([1.0, 9.0], 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda f, x: f(x),
        lambda f, x: jax.checkpoint(f)(x),
        lambda f, x: jax.lax.cond(True, f, f, x),
    ],
    ids=["directly", "checkpoint", "cond"],
)
def test_a_function_follows_a_rebound_jitted_function(call):
    def multiply(x):
        return call(product, x)

    value = jax.jit(lambda loss: loss(jnp.ones(2)))
    for factor in (1.0, 3.0):
        product = jax.jit(functools.partial(jnp.matmul, factor * np.eye(2)))
        loss, again = (fb.LeastSquares(multiply, np.zeros(2), shape=2) for _ in range(2))
        assert value(loss) == factor**2
        assert jax.tree.structure(loss) == jax.tree.structure(again)


def test_one_integer_is_a_shape_for_a_regularizer_too():
    regularizers = [fb.GeneralizedL1(1.0, jnp.flip, shape=shape) for shape in (4, [4], (4,))]
    assert len(set(map(jax.tree.structure, regularizers))) == 1


def test_a_function_follows_a_rebound_python_number():
    def scale(x):
        return factor * x

    value = jax.jit(lambda loss: loss(jnp.ones(2)))
    for factor in (1.0, 1.0 + 1e-13):
        assert value(fb.LeastSquares(scale, np.zeros(2), shape=2)) == pytest.approx(
            factor**2, rel=1e-15, abs=0
        )


@pytest.mark.parametrize(
    "function", [jnp.abs, jnp.square, lambda x: x + 1e-9, lambda x: jnp.clip(x, -50, 50)]
)
def test_a_function_that_is_not_linear_is_refused(function):
    with pytest.raises(ValueError, match="`A` must be a linear function"):
        fb.LeastSquares(function, np.ones(3), shape=3)


def test_an_offset_that_is_traced_makes_the_loss_nan():
    @jax.jit
    def value(offset):
        return fb.LeastSquares(lambda x: x + offset, np.zeros(2), shape=2)(jnp.ones(2))

    assert value(0.0) == 1 and np.isnan(value(1.0))


@pytest.mark.parametrize("D", [jnp.diff, lambda x: jnp.diff(x)[::-1]], ids=["banded", "not"])
def test_a_function_serves_as_a_difference_operator_in_either_precision(D):
    regularizer = fb.GeneralizedL1(2.0, D, shape=(3,))
    value = regularizer(np.array([0, 3, 1], np.float32))
    assert (value, value.dtype) == (10, np.float32)


PAIR = lx.IdentityLinearOperator([jax.ShapeDtypeStruct((1,), float)] * 2)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: fb.Convolution([np.nan], 3), ValueError, "`kernel` must be finite"),
        (lambda: fb.Convolution(np.ones(4), 3), ValueError, "`kernel` must .* fit"),
        (lambda: fb.Convolution(np.ones(2), (3, 3)), ValueError, "`kernel` must have as many"),
        (lambda: fb.Convolution([1], 3).apply([1.0]), ValueError, "`x` must have shape"),
        (lambda: fb.Mask([0.5]), ValueError, "`mask` must be True or False"),
        (lambda: fb.LeastSquares(fb.Mask([1, 0]), [1.0]), ValueError, "`y` must have shape"),
        (lambda: fb.LeastSquares(jnp.flip, [1.0]), TypeError, "`shape` must give"),
        (lambda: fb.LeastSquares(jnp.flip, [1.0], shape=2), ValueError, "`y` must have shape"),
        (lambda: fb.LeastSquares(np.fft.fft, [1.0], shape=1), TypeError, "`A` must be .* in JAX"),
        (lambda: fb.LeastSquares(lambda x: (x, x), [1.0], shape=1), TypeError, "`A` must return"),
        (lambda: fb.LeastSquares(lambda x: np.nan * x, [1.0], shape=1), ValueError, "`A`.*finite"),
        (lambda: fb.LeastSquares(PAIR, [1.0]), TypeError, "`A` must act on one array"),
    ],
)
def test_errors_name_the_argument(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_labels_tell_a_function_its_precision():
    labels = np.array([1, -1, 1], np.float32)
    assert fb.Logistic(jnp.cumsum, labels, shape=3).data.y.dtype == np.float32
    assert fb.Logistic(jnp.cumsum, labels.astype(int), shape=3).data.y.dtype == np.float64
