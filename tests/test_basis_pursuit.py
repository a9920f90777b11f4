"""min R(x) subject to ‖Ax − y‖ ≤ σ, against cvxpy, closed forms and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxfb as fb
from tests import cvxpy_oracles, oracles

M, N = 36, 64
REGULARIZERS = {
    "l1": fb.L1(1.0),
    "group": fb.GroupL1(1.0, oracles.BLOCK),
    "linf": fb.LInf(1.0),
    "tv": fb.TotalVariation(1.0),
    "nuclear": fb.Nuclear(1.0),
}
# The sizes of a structure that M measurements recover, and of one that they do not.
SIZES = {"l1": (5, 30), "group": (2, 9), "linf": (0, 30), "tv": (5, 30), "nuclear": (1, 4)}


def draw(kind, size, seed=1):
    """A, a signal, and the dimension of its manifold."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(M, N))
    if kind == "nuclear":
        return A, rng.normal(size=(8, size)) @ rng.normal(size=(size, 8)), size * (16 - size)
    if kind == "group":
        x = rng.normal(size=(N // 4, 4)) * (rng.permutation(N // 4) < size)[:, None]
        return A, x.ravel(), 4 * size
    chosen = np.pad(rng.permutation(N - 1) < size, (1, 0))
    if kind == "linf":
        return A, np.where(chosen, rng.uniform(-1, 1, N), rng.choice([-1.0, 1.0], N)), size + 1
    spikes = chosen * rng.normal(size=N)
    return (A, np.cumsum(spikes), size + 1) if kind == "tv" else (A, spikes, size)


def reference(kind, A, y, noise, shape):
    x = cp.Variable(shape)
    residual = np.float64(A) @ cp.vec(x, order="C") - np.float64(y)
    fits = cp.norm(residual) <= noise if noise else residual == 0
    problem = cp.Problem(cp.Minimize(cvxpy_oracles.norm(kind, x)), [fits])
    return problem.solve(cp.CLARABEL), x.value


def pursue(kind, A, y, shape=(N,), **options):
    return fb.basis_pursuit(A, y, REGULARIZERS[kind], shape=shape, throw=False, **options)


@pytest.mark.parametrize("kind", oracles.KINDS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
@pytest.mark.slow
def test_both_sides_of_the_threshold_and_noise(kind, dtype):
    accuracy = 1e-4 if dtype == "float32" else 1e-7
    for size, is_recovered in zip(SIZES[kind], (True, False), strict=True):
        A, signal, dimension = draw(kind, size)
        A, y = A.astype(dtype), (A.astype(dtype) @ signal.ravel()).astype(dtype)
        for noise in np.linalg.norm(np.float64(y)) * np.array([0, 1e-3, 0.3]):
            found = pursue(kind, A, y, signal.shape, noise=noise)
            least, expected = reference(kind, A, y, noise, signal.shape)
            x = np.float64(found.x)
            assert found.success and found.identified and found.x.dtype == dtype
            assert oracles.norm(kind, x) == pytest.approx(least, rel=accuracy)
            assert found.objective == pytest.approx(least, rel=accuracy)
            assert np.linalg.norm(A @ x.ravel() - y) <= noise + accuracy / 30 * np.linalg.norm(y)
            assert_allclose(x, expected, atol=1e-2 if dtype == "float32" else 1e-3)
            if noise == 0:
                assert np.allclose(x, signal, 0, accuracy / 10) == is_recovered
                assert (found.manifold.dimension == dimension) == is_recovered


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_units_and_row_scales_change_nothing(unit):
    A, signal, _ = draw("l1", 5)
    signal *= np.logspace(0, -6, N)
    A *= np.logspace(-9, 9, M)[:, None]
    found = pursue("l1", A, A @ (unit * signal))
    assert found.success and np.array_equal(found.x != 0, signal != 0)
    assert_allclose(found.x / unit, signal, rtol=1e-7)


def test_measurements_that_no_x_can_meet():
    A, signal, _ = draw("l1", 5)
    A[-1] = A[0]
    y = A @ signal + np.eye(M)[0]
    # The two equal rows disagree by 1, which leaves a misfit of at least √½.
    for noise in (0.0, 0.7):
        found = pursue("l1", A, y, noise=noise)
        assert found.status == fb.Status.INFEASIBLE and not found.identified
        assert np.linalg.norm(A @ found.x - y) == pytest.approx(0.5**0.5)
    found = pursue("l1", A, y, noise=0.71)
    assert found.success
    assert found.objective == pytest.approx(reference("l1", A, y, 0.71, N)[0], rel=1e-7)
    assert pursue("l1", 0 * A, y).status == fb.Status.INFEASIBLE
    with pytest.raises(fb.SolveError, match="Raise `noise`"):
        fb.basis_pursuit(A, y, fb.L1(1.0))


def test_a_slack_constraint_gives_zero():
    A, signal, _ = draw("l1", 5)
    for y, noise in [(np.zeros(M), 0.0), (A @ signal, 1.001 * np.linalg.norm(A @ signal))]:
        found = pursue("l1", A, y, noise=noise)
        assert found.success and found.identified and not found.x.any()


def test_options_are_those_of_solve():
    A, signal, _ = draw("l1", 30)
    exact, loose = (pursue("l1", A, A @ signal, tol=tol) for tol in (None, 1e-2))
    assert loose.success and loose.residual <= 1e-2 and loose.num_steps <= exact.num_steps
    assert loose.objective == pytest.approx(float(exact.objective), rel=1e-2)
    assert pursue("l1", A, A @ signal, max_steps=3).status == fb.Status.MAX_STEPS


@pytest.mark.parametrize(
    ("options", "error", "pattern"),
    [
        ({"noise": -1.0}, ValueError, "`noise` must be finite and non-negative"),
        ({"regularizer": fb.Box(0, 1)}, TypeError, "`regularizer` that has a `lambda_max`"),
        ({"adjoint": fb.UnrolledAdjoint()}, TypeError, "`adjoint`"),
        ({"y": [1.0, np.nan]}, ValueError, "`y` must be finite"),
    ],
)
def test_refusals(options, error, pattern):
    with pytest.raises(error, match=pattern):
        fb.basis_pursuit(**{"A": np.eye(2), "y": [1, 2], "regularizer": fb.L1(1.0)} | options)


@pytest.mark.slow
def test_a_sweep_reports_each_member():
    A, _, _ = draw("l1", 5)
    A[-1] = A[0]
    signals = np.stack([draw("l1", 3, seed)[1] for seed in range(5)])
    ys, noise = signals @ A.T, np.array([0, 0, 0, 0, -1.0])
    ys[2, 0] += 1
    ys[3, 0] = np.nan

    def problem(param, A):
        y, noise, key = param
        # The order of the measurements changes nothing.
        order = jax.random.permutation(key, M)
        return pursue("l1", A[order], y[order], noise=noise)

    params = ys, noise, jax.random.split(jax.random.key(0), 5)
    found = fb.sweep(problem, params, A)
    expected = ["SUCCESS", "SUCCESS", "INFEASIBLE", "NON_FINITE", "INVALID_LOSS"]
    assert found.status.name.tolist() == expected
    assert_allclose(found.x[:2], signals[:2], atol=1e-12)
    with pytest.raises(TypeError, match="`tol` and `max_steps` belong in the call"):
        fb.sweep(problem, params, A, tol=1e-3)


@pytest.mark.parametrize("kind", oracles.KINDS)
@pytest.mark.slow
def test_derivatives_match_finite_differences(kind):
    rng = np.random.default_rng(1)
    changes = rng.normal(size=(M, N)), rng.normal(size=N), rng.normal()
    probe = rng.normal(size=N)

    @jax.jit
    @jax.value_and_grad
    def output(t, A, signal, noise, moves):
        # The signal keeps its structure, without which a recovered x has no derivative.
        A = A + t * changes[0]
        y = A @ (signal.ravel() * (1 + t * moves * changes[1]) * (1 + t))
        found = pursue(kind, A, y, signal.shape, noise=noise * (1 + t * changes[2]))
        return probe @ found.x.ravel() + found.objective

    recovered, lost = SIZES[kind]
    for size, noise in [(recovered, 0.0), (lost, 0.0), (recovered, 2.0)]:
        arguments = *draw(kind, size)[:2], noise, float(size == lost or noise > 0)
        (above, _), (below, _) = (output(t, *arguments) for t in (1e-5, -1e-5))
        assert float(output(0.0, *arguments)[1]) == pytest.approx(
            float(above - below) / 2e-5, rel=1e-4
        )


@pytest.mark.slow
def test_gradient_under_vmap_ignores_a_member_that_is_masked_out():
    A, signal, _ = draw("l1", 5)
    A, probe = np.float32(A), np.cos(np.arange(N, dtype="f4"))
    ys = np.float32([A @ signal, np.full(M, np.nan)])

    def total(A, ys):
        found = jax.vmap(lambda y: pursue("l1", A, y))(ys)
        return jnp.sum(jnp.where(found.success[:, None], found.x, 0) @ probe)

    in_A, in_y = jax.jit(jax.grad(total, (0, 1)))(A, ys)
    expected = np.linalg.pinv(A[:, signal != 0]).T @ probe[signal != 0]
    assert_allclose(in_y, [expected, 0 * expected], atol=1e-5)
    assert_allclose(in_A, -np.outer(expected, signal), atol=1e-4)


@pytest.mark.slow
def test_second_derivative_in_the_noise():
    # x is y shrunk by λ, with σ² = 2λ² + ¼, so the objective is 5 − √(2σ² − ½).
    def least(noise):
        return fb.basis_pursuit(np.eye(3), [3, -2, 0.5], fb.L1(1.0), noise=noise).objective

    assert jax.jit(jax.grad(jax.grad(least)))(1.5) == pytest.approx(1 / 8)


@pytest.mark.slow
def test_a_wide_problem_matches_highs():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(100, 700))
    for size in (10, 20, 60):
        y = A[:, :size] @ rng.normal(size=size)
        expected = linprog(np.ones(1400), A_eq=np.hstack([A, -A]), b_eq=y).x
        found = fb.basis_pursuit(A, y, fb.L1(1.0))
        assert_allclose(found.x, expected[:700] - expected[700:], atol=1e-8)
        assert np.sum(found.x != 0) == np.sum(expected > 1e-9)


@pytest.mark.slow
def test_constraints_of_the_regularizer_count():
    A, signal, _ = draw("l1", 15)
    positive = fb.L1(1.0, positive=True)
    assert_allclose(fb.basis_pursuit(A, A @ abs(signal), positive).x, abs(signal), atol=1e-12)
    found = fb.basis_pursuit(abs(A), -np.ones(M), positive, throw=False)
    assert found.status == fb.Status.INFEASIBLE


@pytest.mark.parametrize("case", ["spikes", "anisotropic", "isotropic", "function"])
@pytest.mark.slow
def test_recovery_from_fourier_samples(case):
    rng, image = np.random.default_rng(0), np.zeros((32, 32), "f4")
    image[5:12, 8:25], image[18:27, 4:11] = 1, 0.5
    R = fb.TotalVariation(1.0, isotropic=case == "isotropic", lower=0)
    if case in ("spikes", "function"):
        image, R = np.float32(rng.permutation(1024) < 20).reshape(32, 32), fb.L1(1.0)
    mask = rng.random(image.shape) < 0.3
    mask[0, 0] = True
    y, A = np.complex64(mask * np.fft.fft2(image, norm="ortho")), fb.Fourier(mask, real=True)
    if case == "function":
        A = lambda x: jnp.where(mask, jnp.fft.fft2(x, norm="ortho"), 0)  # noqa: E731
    found = fb.basis_pursuit(A, y, R, shape=image.shape)
    assert_allclose(found.x, image, atol=1e-5)
    assert np.array_equal(found.x == 0, image == 0)
    assert found.identified == (case != "isotropic")
