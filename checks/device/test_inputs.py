"""Users' functions keep every digit, and their arrays stay where they are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfb as fb
from benchmarks.accelerators.cost import estimate
from tests import user_functions
from tests.problems import P1


@pytest.mark.parametrize("form", user_functions.FORMS)
def test_products_in_a_users_function(form, pytestconfig):
    """TF32 would leave an error of about 1e-3. On a CPU it has to be emulated."""
    Q, y, expected = user_functions.instance(np.float32)
    run = user_functions.with_derivative(form)
    if pytestconfig.getoption("device") == "cpu":
        found, _ = estimate(run, Q, y)
    else:
        found = jax.jit(run)(Q, y)
    np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.fixture
def put():
    """Puts an array where NumPy needs a copy to read it: on a GPU, or on a mesh of CPUs."""
    devices = jax.devices()
    if devices[0].platform != "cpu":
        return jnp.asarray
    whole = jax.NamedSharding(jax.sharding.Mesh(devices, "devices"), jax.P())
    return lambda values: jax.device_put(jnp.asarray(values), whole)


@pytest.fixture
def copied(monkeypatch, put):
    """The sizes of the arrays that have been copied to the host."""
    sizes, probe = [], put(np.ones(3))
    read = type(probe)._value.fget
    monkeypatch.setattr(type(probe), "_value", property(lambda v: sizes.append(v.size) or read(v)))
    assert np.asarray(probe).sum() == sizes.pop()
    return sizes


@pytest.mark.parametrize("is_jitted", [False, True])
def test_no_check_copies_an_array_to_the_host(dtype, is_jitted, put, copied, monkeypatch):
    rng = np.random.default_rng(0)
    A, ones, falling = put(rng.normal(size=(8, 8))), put(np.ones(8)), put(np.arange(8.0, 0, -1))
    labels, mask, zeros = put(np.arange(8) % 2), put(np.eye(8, dtype=bool)), put(np.zeros(8))
    # Only the checks are wanted, and not the solves after them.
    monkeypatch.setattr(fb.api.path, "_falling", lambda *_: 1 / 0)
    monkeypatch.setattr(fb.selection.cross_validation, "_cross_validate", lambda *_: 1 / 0)

    def build():
        loss = fb.LeastSquares(A, ones, weights=ones, offset=ones)
        fb.LeastSquares(fb.Mask(mask), A)
        fb.LeastSquares(fb.Fourier(mask), A)
        fb.Convolution(ones, 16)
        fb.Logistic(A, labels, weights=ones, intercept=True)
        fb.Multinomial(A, labels, 2, intercept=True)
        fb.Tweedie(A, ones, 1.5, intercept=True)
        fb.Box(zeros, ones), fb.Slope(falling), fb.GeneralizedL1(ones, A)
        for call in (fb.path, fb.cross_validate):
            with pytest.raises(ZeroDivisionError):
                call(loss, fb.L1(ones), falling)

    jax.eval_shape(build) if is_jitted else build()
    assert set(copied) == {1}


@pytest.mark.parametrize(
    ("message", "build"),
    [
        ("`A` must be finite.* holds inf", lambda put: fb.LeastSquares(put([[1, np.inf]]), [1])),
        ("`y` .* holds 2", lambda put: fb.Logistic(np.eye(2), put([1, 2]))),
        ("`y` .* holds 3", lambda put: fb.Multinomial(np.eye(2), put([0, 3]), 2)),
        ("a positive value", lambda put: fb.Poisson(np.eye(2), put([0.0, 0]), intercept=True)),
        ("`y` .* holds nan", lambda put: fb.LeastSquares(fb.Mask(put([1, 0])), put([np.nan, 1]))),
        ("`lam` must be non-increasing.* holds 3", lambda put: fb.Slope(put([2.0, 1, 3]))),
        ("`lower` must not exceed", lambda put: fb.Box(put([0.0, 2]), 1.0)),
    ],
)
def test_what_is_wrong_on_the_device_is_named(message, build, put):
    with pytest.raises(ValueError, match=message):
        build(put)


def test_a_failure_raises_under_jit():
    solve = jax.jit(lambda lam: fb.solve(fb.LeastSquares(*P1), fb.L1(lam)).x)
    np.testing.assert_allclose(solve(3.0), [0, 0.5], atol=1e-6)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="INVALID_REGULARIZER"):
        solve(-1.0).block_until_ready()


@pytest.mark.parametrize("placed", ["params", "args"])
def test_a_sweep_runs_where_its_data_lie(placed, monkeypatch):
    """They lie on a CPU that is not JAX's default device, so the sweep is the threaded one."""
    monkeypatch.undo()
    monkeypatch.setattr(fb.api.sweep, "_in_one_program", None)
    cpu, data = jax.devices("cpu")[-1], {"params": np.float32([1, 3]), "args": P1}
    data[placed] = jax.device_put(data[placed], cpu)
    found = fb.sweep(lambda lam, args: (fb.LeastSquares(*args), fb.L1(lam)), **data)
    assert found.x.devices() == {cpu} != {jax.devices()[0]}
    np.testing.assert_allclose(found.x, [[1, 1], [0, 0.5]], atol=1e-6)


def test_a_sweep_of_data_on_the_device_is_one_program(put, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(fb.api.sweep, "_on_threads", None)
    args = tuple(map(put, P1))
    found = fb.sweep(lambda lam, args: (fb.LeastSquares(*args), fb.L1(lam)), [1.0, 3.0], args)
    assert found.x.devices() == args[0].devices()
    np.testing.assert_allclose(found.x, [[1, 1], [0, 0.5]], atol=1e-6)
