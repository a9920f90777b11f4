"""What the conformance suite does not reach: long signals, images, and ill-conditioned D."""

import dataclasses

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import jaxfb as fb
from jaxfb.prox import grid, labels, primal_dual_active_set, union_find
from jaxfb.testing.subject import call
from tests.conformance.case import normal
from tests.conformance.cases.total_variation import count_regions, difference_matrix
from tests.conformance.harness import assert_close

LONG = 100_000
STEPS = np.arange(LONG)
SIGNALS = {
    "noise": normal(LONG),
    "ramp": STEPS / LONG,
    "wave": np.sin(20 * STEPS / LONG),
    "ties": np.round(normal(LONG)),
    "zigzag": (-1.0) ** STEPS * (1 - STEPS / 2**17),
}
SHAPE = (9, 11)
GRID = difference_matrix(SHAPE)


def minimise(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)


def reference_prox(z, lam, D, l1=0.0):
    x = cp.Variable(z.size)
    penalty = lam * cp.norm1(sparse.csr_array(D) @ x) + l1 * cp.norm1(x)
    minimise(cp.sum_squares(x - z.ravel()) / 2 + penalty)
    return x.value.reshape(z.shape)


def assert_optimal_signal(x, z, lam):
    """The running sum of x − z stays within ±λ, is on that bound at each jump, and ends at 0."""
    dual, jumps = np.cumsum(x.astype(np.longdouble) - z), np.sign(np.diff(x))
    # Each entry of x may be off by its own rounding.
    slack = 4 * np.finfo(float).eps * (abs(x).sum() + lam)
    assert abs(dual).max() <= lam + slack
    assert abs(dual[-1]) <= slack
    assert abs(dual[:-1] - lam * jumps)[jumps != 0].max(initial=0) <= slack


def identify(regularizer, z, *more):
    return call(regularizer, "identify", z, np.ones((), z.dtype), *more)


@pytest.mark.parametrize(
    "z",
    [
        [0, 0, 3, 3],
        np.array([[0.0, 9], [0, 9], [3, 9], [3, 9]])[:, 0],
        np.array([0, 0, 3, 3], np.uint8),
    ],
)
def test_any_layout_of_the_input(z):
    assert fb.TotalVariation(1.0).prox(z).tolist() == [0.5, 0.5, 2.5, 2.5]
    assert list(z) == [0, 0, 3, 3]


def test_corner_of_an_image():
    assert_close(fb.TotalVariation(0.5).prox([[4, 0], [0, 0]]), [[3, 1 / 3], [1 / 3, 1 / 3]], 1e-15)


@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.slow
def test_long_signals_cold_and_from_a_distant_start(name):
    z, previous = SIGNALS[name], None
    for lam in (1e-3, 30.0, 1e300):
        manifold = identify(fb.TotalVariation(lam), z, previous)
        assert_optimal_signal(manifold.point, z, min(lam, abs(z).sum()))
        previous = manifold


@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_short_signals(offset):
    for signal in SIGNALS.values():
        for lam in (1e-12, 1e-3, 0.5, 3.0, 1e300):
            z = signal[::499] + offset
            point = identify(fb.TotalVariation(lam), z).point
            assert_optimal_signal(point, z, min(lam, abs(z).sum()))


@pytest.mark.parametrize("lam", [1e-300, 1e-17, 1.0])
def test_a_constant_signal_stays_one_run(lam):
    z = np.full(len(SIGNALS["noise"][::499]), 0.1)
    assert not identify(fb.TotalVariation(lam), z).labels.any()


def test_last_resort_against_cycling_is_exact(monkeypatch):
    monkeypatch.setattr(primal_dual_active_set, "_MAX_SHORT", 0)
    monkeypatch.setattr(primal_dual_active_set, "_COLD_ROUND", 0)
    monkeypatch.setattr(primal_dual_active_set, "_SAFE_ROUND", 0)
    prox = jax.jit(lambda z, lam: fb.TotalVariation(lam).identify(z, jnp.ones(())).point)
    for signal in SIGNALS.values():
        for lam in (1e-3, 0.5, 3.0):
            z = signal[::499]
            assert_optimal_signal(np.asarray(prox(z, lam)), z, lam)


@pytest.mark.parametrize(("offset", "lam"), [(0.0, 100.0), (1e4, 1.0), (1e4, 100.0)])
def test_float32_loses_no_digits_to_length_or_offset(offset, lam):
    z = (SIGNALS["noise"] + offset * (STEPS > LONG // 3)).astype(np.float32)
    exact = identify(fb.TotalVariation(lam), z.astype(float)).point
    error = abs(identify(fb.TotalVariation(lam), z).point - exact)
    assert np.all(error <= 8 * np.finfo(np.float32).eps * (1 + abs(exact)))


@pytest.mark.parametrize("reverse", [False, True])
def test_running_sums_for_accelerators(reverse):
    values, continues, expected = normal(37), np.arange(37) % 11 != 0, []
    for value, carries_on in zip(values, continues, strict=True):
        total, count = expected[-1] if carries_on else (0, 0)
        expected.append((total + value, count + 1))
    order = slice(None, None, -1 if reverse else 1)
    sums = jax.jit(grid._sums_by_doubling, static_argnums=2)(
        values[order], continues[order], reverse
    )
    assert_close(np.stack(sums, axis=1)[order], np.array(expected))


@pytest.mark.parametrize("method", [union_find.components, labels._connect_in_rounds])
@pytest.mark.parametrize("shape", [(40, 50), (6, 1, 7, 5)])
def test_labels_are_connected_components(shape, method):
    index, connect = np.arange(np.prod(shape)).reshape(shape), jax.jit(method)
    # Near one half, regions are large and winding.
    for share in (0.3, 0.5, 0.7):
        rng, joined, starts, ends = np.random.default_rng(0), [], [], []
        for axis in range(len(shape)):
            before, after = np.delete(index, -1, axis), np.delete(index, 0, axis)
            joined.append(rng.random(before.shape) < share)
            starts.extend(before[joined[-1]])
            ends.extend(after[joined[-1]])
        graph = sparse.coo_array((np.ones(len(ends)), (starts, ends)), (index.size, index.size))
        _, components = connected_components(graph, directed=False)
        _, firsts = np.unique(components, return_index=True)
        np.testing.assert_array_equal(connect(tuple(joined)).ravel(), firsts[components])


@pytest.mark.parametrize("z", [normal(*SHAPE), np.round(normal(*SHAPE)), normal(3, 4, 5)])
def test_images_and_volumes_match_cvxpy(z):
    D = difference_matrix(z.shape)

    def objective(x, lam):
        return np.sum((x - z) ** 2) / 2 + lam * abs(D @ x.ravel()).sum()

    for lam in (0.05, 0.37, 50.0):
        manifold, expected = identify(fb.TotalVariation(lam), z), reference_prox(z, lam, D)
        # At a tie cvxpy has half its digits, but the prox must beat it by half their distance².
        lead = objective(expected, lam) - objective(manifold.point, lam)
        assert np.sum((manifold.point - expected) ** 2) / 2 - 1e-12 <= lead < 1e-8
        assert len(np.unique(manifold.labels)) == count_regions(np.round(expected, 4))


def test_loose_prox_of_an_image_is_within_tol_and_flat():
    z, regularizer = normal(*SHAPE), fb.TotalVariation(0.7)
    exact = reference_prox(z, 0.7, GRID)
    previous = identify(fb.TotalVariation(0.1), -z)
    for tol in (3.0, 1e-1, 1e-3):
        manifold = identify(regularizer, z, previous, tol)
        assert np.linalg.norm(manifold.point - exact) <= tol
        assert len(np.unique(manifold.labels)) == count_regions(manifold.point) < z.size / 2


def test_margin_of_an_image_is_the_best_over_all_duals():
    z, lam = normal(*SHAPE), 0.6
    manifold = identify(fb.TotalVariation(lam), z)
    force, signs = z - manifold.point, np.sign(GRID @ manifold.point.ravel())
    dual = cp.Variable(len(GRID))
    at_jumps = dual[signs != 0] == lam * signs[signs != 0]
    least = minimise(cp.norm_inf(dual[signs == 0]), GRID.T @ dual == force.ravel(), at_jumps)
    assert lam - least > 1e-3
    assert_close(call(manifold, "margin", force), lam - least, 1e-8)


def test_fused_lasso_of_an_image():
    z, regularizer = normal(3, 4), fb.FusedLasso(0.2, 0.3)
    manifold = identify(regularizer, z)
    assert_close(manifold.point, reference_prox(z, 0.3, difference_matrix(z.shape), l1=0.2), 1e-8)
    assert_close(call(regularizer, "polar", z - manifold.point, manifold), 1.0)


def differences_of_order(order):
    """Padded with rows of zeros, so that all orders share a program."""
    return np.pad(np.diff(np.eye(100), order, axis=0), ((0, order), (0, 0)))


TREND = np.sin(np.linspace(0, 6, 100)) + normal(100) / 10


@pytest.mark.parametrize(("order", "lam"), [(2, 0.05), (2, 10.0), (3, 100.0), (4, 100.0)])
def test_trend_filtering(order, lam):
    D = differences_of_order(order)
    manifold, expected = identify(fb.GeneralizedL1(lam, D), TREND), reference_prox(TREND, lam, D)
    assert_close(manifold.point, expected, 1e-7)
    np.testing.assert_array_equal(manifold.null_space.chosen, abs(D @ expected) < 1e-8)


@pytest.mark.slow
def test_sparse_matrix_with_dependent_rows():
    z, D = normal(*SHAPE), sparse.csr_array(GRID)
    regularizer = fb.GeneralizedL1(0.4, D)

    @jax.jit
    def geometry(regularizer, z):
        manifold = regularizer.identify(z, jnp.ones(()))
        basis = jax.vmap(manifold.embed)(jnp.eye(64)).reshape(64, -1)
        polar = regularizer.polar(z - manifold.point, manifold)
        return manifold.point, manifold.dimension, basis, polar

    x, dimension, basis, polar = jax.device_get(geometry(regularizer, z))
    expected = reference_prox(z, 0.4, D)
    assert_close(x, expected, 1e-7)
    assert dimension == count_regions(np.round(expected, 6))
    assert_close(basis @ basis.T, np.diag(np.arange(64) < dimension))
    assert_close(basis.T @ basis @ x.ravel(), x)
    assert_close(polar, 1.0)


@pytest.mark.slow
def test_derivative_through_a_function_in_the_step_alone():
    regularizer = fb.GeneralizedL1(1.0, lambda x: jnp.diff(x)[::-1], shape=(4,))
    z = np.array([0.0, 0, 3, 3])
    # The last level is 3 − γ/2.
    assert_close(jax.grad(lambda gamma: regularizer.prox(z, gamma)[-1])(1.0), -0.5)


@pytest.mark.parametrize("size", [300, 3000])
def test_weighted_signals_are_optimal(size):
    weights = np.exp(2 * normal(size - 1, seed=1)) * (np.arange(size - 1) % 50 > 0)
    for name in SIGNALS:
        z = SIGNALS[name][:: LONG // size][:size]
        x = identify(fb.TotalVariation(weights), z).point
        dual, jumps = np.cumsum(x - z), np.sign(np.diff(x))
        assert np.all(abs(dual) <= np.append(weights, 0) + 1e-10), name
        assert abs(dual[:-1] - weights * jumps)[jumps != 0].max() <= 1e-10, name


def test_the_runs_of_a_signal_are_read_back_whatever_their_levels():
    x = np.repeat(normal(20), 15)
    assert call(call(fb.TotalVariation(1.0), "identify", x, 0.0), "dimension") == 20


def test_two_regions_at_the_same_level_are_tied_as_across_a_tiny_jump():
    x = jnp.array([[0.0, 1.0], [2.0, 1.0]])
    move = jnp.zeros_like(x).at[1, 1].set(1.0)
    apart = fb.TotalVariation(1.0, isotropic=True).identify(x + 1e-12 * move, jnp.zeros(()))
    level = dataclasses.replace(apart, point=x)
    assert apart.dimension == level.dimension == 4
    stiffness = apart.hessian(move, 0 * x)
    assert stiffness[1, 1] > 1e6
    np.testing.assert_allclose(level.hessian(move, 0 * x), stiffness, rtol=1e-6, atol=1e-6)
