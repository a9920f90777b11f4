"""One problem whose A is split over a mesh."""

import contextlib
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxfb as fb
from tests import oracles

pytestmark = pytest.mark.slow

DEVICES, LAMS = 4, np.array([0.4, 0.5, 0.3, 0.35, 0.45, 0.25])
# In each, a device's share of A is larger than a working set and its Newton systems.
SHAPES = {"wide": (64, 64_000), "tall": (8000, 48)}
SPECS = {"samples": jax.P("devices", None), "features": jax.P(None, "devices")}


def make_mesh(kind):
    return jax.make_mesh((DEVICES,), ("devices",), (AxisType[kind.title()],))


def put(mesh, array, spec=None):
    return jax.device_put(array, jax.NamedSharding(mesh, spec or jax.P()))


def instance(m, n):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(m, n)) / m**0.5 + 0.1
    return A, A[:, [3, n // 2, n - 1]] @ [2.0, -3.0, 1.5] + 0.01 * rng.normal(size=m)


def solved(A, y, lams):
    return fb.solve(fb.LeastSquares(A, y, intercept=True), fb.L1(lams[0])).x[None]


def along_path(A, y, lams):
    return fb.path(fb.LeastSquares(A, y, intercept=True), fb.L1(1.0), lams).x


def gradient_in_matrix(A, y, x):
    """That of ‖x‖²/2, for centred data, from AᵀA x = Aᵀy − λ sign x on the support."""
    on, v = x != 0, np.zeros_like(x)
    v[on] = np.linalg.solve(A[:, on].T @ A[:, on], x[on])
    return np.outer(y - A @ x, v) - np.outer(A @ v, x)


def largest_array(program):
    shapes = re.findall(r"\b(?:f64|f32|pred)\[([\d,]+)\]", program.as_text())
    return max(math.prod(map(int, shape.split(","))) for shape in set(shapes))


@pytest.mark.parametrize(
    ("shape", "split", "kind", "is_set", "find"),
    [
        ("wide", "features", "auto", False, along_path),
        ("wide", "samples", "explicit", False, solved),
        ("tall", "features", "explicit", True, solved),
        ("wide", "features", "explicit", True, along_path),
        ("wide", "samples", "auto", True, along_path),
        ("wide", "features", "auto", True, solved),
        ("tall", "samples", "explicit", False, along_path),
        ("tall", "features", "auto", False, solved),
    ],
)
def test_no_device_holds_more_than_its_share(shape, split, kind, is_set, find):
    (A, y), mesh = instance(*SHAPES[shape]), make_mesh(kind)
    spec = SPECS[split]
    arguments = put(mesh, A, spec), put(mesh, y, jax.P(spec[0])), put(mesh, LAMS)

    def score(*arguments):
        xs = find(*arguments)
        return jnp.sum(xs**2) / 2, xs

    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        program = jax.jit(jax.grad(score, has_aux=True)).lower(*arguments).compile()
        gradient, xs = jax.device_get(program(*arguments))

    assert largest_array(program) == A.size // DEVICES
    # There is a centred copy of that share and a few for the gradient, but not one for each λ.
    assert program.memory_analysis().temp_size_in_bytes < len(LAMS) * A.nbytes / DEVICES
    A, y = A - A.mean(axis=0), y - y.mean()
    for lam, x in zip(LAMS, xs, strict=False):
        assert x.any() and oracles.relative_gap("l1", A, y, lam, x) <= 1e-8
    np.testing.assert_allclose(gradient, sum(gradient_in_matrix(A, y, x) for x in xs), atol=1e-7)


def test_outside_jit_with_another_loss():
    rng, mesh = np.random.default_rng(0), make_mesh("explicit")
    A, labels, weights = rng.normal(size=(40, 12)), rng.random(40) < 0.5, rng.uniform(1, 2, 40)
    by_sample = (put(mesh, v, jax.P("devices")) for v in (A, labels, weights))
    loss = fb.Logistic(next(by_sample), next(by_sample), weights=next(by_sample), intercept=True)
    x = np.asarray(fb.solve(loss, fb.L1(2.0)).x)

    slopes = weights * (1 / (1 + np.exp(-A @ x - float(loss.intercept(x)))) - labels)
    np.testing.assert_allclose(loss.gradient(x), slopes @ A, atol=1e-9)
    assert x.any() and np.abs(slopes @ A).max() <= 2 + 1e-7
    np.testing.assert_allclose((slopes @ A)[x != 0], -2 * np.sign(x[x != 0]), atol=1e-7)


def test_a_failure_under_jit_raises_on_every_device():
    """If one device alone raised, the others would wait for it."""
    mesh = make_mesh("explicit")
    A = put(mesh, instance(40, 12)[0], SPECS["samples"])

    @jax.jit
    def fail(A):
        return fb.solve(fb.LeastSquares(A, np.ones(40)), fb.L1(0.1), fb.FISTA(), max_steps=1).x

    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="MAX_STEPS"):
        fail(A).block_until_ready()


def test_a_nan_in_any_shard_is_refused():
    A = np.ones((8, 4))
    A[-1, -1] = np.nan
    with pytest.raises(ValueError, match="`A` must be finite"):
        fb.LeastSquares(put(make_mesh("auto"), A, SPECS["features"]), np.ones(8))


@pytest.mark.parametrize("form", ["smooth", "operator"])
def test_a_users_products_with_a_matrix_on_an_explicit_mesh(form):
    A, y = put(make_mesh("explicit"), np.eye(4), SPECS["samples"]), np.arange(4.0)

    def solve():
        smooth = fb.Smooth(lambda x, A: jnp.sum((A @ x - y) ** 2) / 2, A)
        loss = smooth if form == "smooth" else fb.LeastSquares(lambda x: A @ x, y, shape=4)
        return fb.solve(loss, fb.L1(1.0), x0=np.zeros(4), throw=False).x

    assert jax.eval_shape(solve).shape == (4,)


def test_a_prox_stays_split_as_its_argument_is():
    values = np.arange(16.0).reshape(4, 4) - 8
    z = put(make_mesh("explicit"), values, SPECS["features"])
    x = fb.L1(3.0).prox(z)
    assert x.sharding.is_equivalent_to(z.sharding, 2)
    np.testing.assert_array_equal(x, values - values.clip(-3, 3))


@pytest.mark.parametrize("spread", ["members", "matrix"])
def test_a_sweep_under_set_mesh(spread):
    (A, y), mesh = instance(40, 12), jax.make_mesh((2, 2), ("rows", "columns"))
    with jax.set_mesh(mesh):
        found = fb.sweep(
            lambda lam, A: (fb.LeastSquares(A, y), fb.L1(lam)),
            put(mesh, LAMS, jax.P("rows")),
            put(mesh, A, jax.P("rows", "columns")),
            mesh=mesh if spread == "members" else None,
        )
    for lam, x in zip(LAMS, np.asarray(found.x), strict=True):
        assert x.any() and oracles.relative_gap("l1", A, y, lam, x) <= 1e-8


def test_a_sweep_says_what_does_not_fit_its_mesh():
    mesh = make_mesh("explicit")
    loss = fb.LeastSquares(put(mesh, np.eye(4), SPECS["samples"]), np.ones(4))
    with pytest.raises(TypeError, match="Pass them in `args`"):
        fb.sweep(lambda lam, _: (loss, fb.L1(lam)), LAMS)
    half = jax.sharding.Mesh(jax.devices()[:2], "devices")
    with pytest.raises(ValueError, match="`mesh` has 2 devices"):
        fb.sweep(lambda lam, loss: (loss, fb.L1(lam)), LAMS, loss, mesh=half)
