"""Batches and paths give what single solves give."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfb as fb
from jaxfb import _jax
from tests import oracles
from tests.problems import P1, REGULARIZERS, small


def lasso(lam, loss):
    return loss, fb.L1(lam)


def p1_solution(lams):
    lams = np.asarray(lams)
    return np.stack([np.maximum(2 - lams, 0), np.clip(2 - lams / 2, 0, 1)], axis=-1)


@pytest.mark.parametrize("kind", oracles.KINDS)
@pytest.mark.slow
def test_more_members_than_lanes_in_any_order(kind):
    problem, rng = small(kind), np.random.default_rng(0)
    params = {"lam": problem.lam * rng.uniform(0.02, 4, 100), "y": rng.normal(size=(100, 30))}
    params["lam"][7] = np.nan

    def member(param, A):
        return fb.LeastSquares(A, param["y"], shape=problem.shape), REGULARIZERS[kind](param["lam"])

    solutions = fb.sweep(member, params, problem.A)
    assert np.flatnonzero(~solutions.success).tolist() == [7]
    assert solutions.status[7] == fb.Status.INVALID_REGULARIZER
    xs = np.asarray(solutions.x)
    for i in np.flatnonzero(solutions.success):
        assert problem._replace(y=params["y"][i], lam=params["lam"][i]).gap(xs[i]) <= 1e-8


@pytest.mark.slow
def test_more_members_than_a_block_each_with_its_own_matrix():
    rng = np.random.default_rng(0)
    As, ys = rng.normal(size=(300, 56, 144)), rng.normal(size=(300, 56))
    xs = fb.sweep(lambda own, _: lasso(8.0, fb.LeastSquares(*own)), (As, ys)).x
    for A, y, x in zip(As, ys, np.asarray(xs), strict=True):
        assert oracles.relative_gap("l1", A, y, 8.0, x) <= 1e-8


@pytest.mark.parametrize("dtype", ["float32", "int8", "bool", "complex128"])
def test_a_chunk_of_parameters_reaches_the_device_without_a_copy(dtype):
    values = np.random.default_rng(0).integers(2, size=(9, 5, 3)).astype(dtype).swapaxes(1, 2)
    indices = np.array([7, 0, 8, 8])
    rows = _jax.aligned_rows(values, indices)
    np.testing.assert_array_equal(rows, values[indices], strict=True)
    assert jax.device_put(rows).unsafe_buffer_pointer() == rows.ctypes.data


@pytest.mark.slow
def test_solver_parameters_and_matrices_give_the_single_step_counts():
    problem, rng = small("l1"), np.random.default_rng(0)
    params = (rng.normal(size=(6, 30, 12)), np.linspace(0, 0.6, 6), np.array([0.1] * 5 + [1.0]))

    def member(param, y):
        return fb.LeastSquares(param[0], y), fb.L1(1.0), fb.InertialFB(0.6 - param[1], param[2])

    solutions = fb.sweep(member, params, problem.y, chunk_size=3)
    assert solutions.status.name.tolist() == ["SUCCESS"] * 5 + ["DIVERGED"]
    for i in range(5):
        single = fb.solve(*member([leaf[i] for leaf in params], problem.y))
        assert single.num_steps == solutions.num_steps[i]
        np.testing.assert_allclose(solutions.x[i], single.x, atol=1e-12)


@pytest.mark.slow
def test_working_sets_in_a_batch():
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(40, 2100)), rng.normal(size=40)
    lams = np.geomspace(1, 0.003, 12) * oracles.lambda_max("l1", A, y)
    xs = np.asarray(fb.sweep(lasso, lams, fb.LeastSquares(A, y)).x)
    assert (
        max(oracles.relative_gap("l1", A, y, *pair) for pair in zip(lams, xs, strict=True)) <= 1e-8
    )


@pytest.mark.slow
def test_similar_sizes_share_a_compilation():
    traces = []

    def counted(lam, loss):
        traces.append(None)
        return loss, fb.L1(lam), fb.FISTA(restart=True)

    fb.sweep(counted, np.ones(20), fb.LeastSquares(*P1), chunk_size=8)
    traces.clear()
    for size in (17, 32):
        lams = np.linspace(0, 5, size)
        found = fb.sweep(counted, lams, fb.LeastSquares(*P1), chunk_size=8)
        np.testing.assert_allclose(found.x, p1_solution(lams), atol=1e-6)
    assert not traces


@pytest.mark.slow
def test_shared_data_is_not_copied_for_each_member():
    loss = fb.LeastSquares(np.ones((300, 200)), np.ones(300))
    program = jax.jit(lambda lams, loss: fb.sweep(lasso, lams, loss)).lower(np.ones(512), loss)
    assert "<200x200xf64>" in program.as_text()
    assert "x300x200x" not in program.as_text() and "x200x200x" not in program.as_text()


@pytest.mark.parametrize("devices", [None, 3])
@pytest.mark.slow
def test_value_and_gradient_under_jit(devices):
    lams = np.array([0.5, 3, 5, 1, 2.5, 0.1, 3.5])
    mesh = devices and jax.sharding.Mesh(jax.devices()[:devices], "cpu")

    @jax.jit
    @chex.assert_max_traces(n=1)
    def value_and_gradient(lams, y):
        def total(lams, y):
            xs = fb.sweep(lasso, lams, fb.LeastSquares(P1[0], y), mesh=mesh).x
            return xs.sum(), xs

        return jax.grad(total, (0, 1), has_aux=True)(lams, y)

    chex.clear_trace_counter()
    value_and_gradient(lams + 1, P1[1])
    (d_lams, d_y), xs = value_and_gradient(lams, P1[1])
    np.testing.assert_allclose(xs, p1_solution(lams), atol=1e-12)
    np.testing.assert_allclose(d_lams, [-1, -0.5, 0, -1, -0.5, -1, -0.5], atol=1e-12)
    np.testing.assert_allclose(d_y, [4.5, 1.5], atol=1e-12)


@pytest.mark.parametrize("kind", oracles.KINDS)
@pytest.mark.slow
def test_default_path(kind):
    problem = small(kind)
    found = fb.path(problem.loss(), REGULARIZERS[kind](1.0), num=20)
    top = oracles.lambda_max(*problem[:3], problem.shape)
    np.testing.assert_allclose(found.lams, np.geomspace(top, top / 100, 20), rtol=1e-9)
    xs = np.asarray(found.x)
    assert oracles.norm(kind, xs[0]) == 0
    for lam, x in zip(np.asarray(found.lams), xs, strict=True):
        assert problem._replace(lam=lam).gap(x) <= 1e-8


@pytest.mark.slow
def test_path_keeps_order_and_weights_and_differentiates():
    lams = np.array([0.25, 2.5, 0, 1.5, 0.25])

    def total(lams):
        xs = fb.path(fb.LeastSquares(*P1), fb.L1(2.0), lams).x
        return xs.sum(), xs

    gradient, xs = jax.grad(total, has_aux=True)(lams)
    np.testing.assert_allclose(xs, p1_solution(2 * lams), atol=1e-12)
    np.testing.assert_allclose(gradient, [-2, 0, -2, -1, -2], atol=1e-12)


def test_warm_starts_save_steps():
    problem, solver = small("l1"), fb.FISTA(restart=True)
    lams = problem.lam * np.array([1, 1 - 1e-6])
    cold, warm = fb.path(problem.loss(), fb.L1(1.0), lams, solver=solver).num_steps
    assert 2 * warm < cold


def test_path_follows_its_affine_pieces():
    lams, solver = [1.875, 1.75, 1.625, 1.375, 1.25], fb.ForwardBackward()
    found = fb.path(fb.LeastSquares(*P1), fb.L1(1.0), lams, solver=solver, tol=1e-12)
    np.testing.assert_allclose(found.x, p1_solution(lams), atol=1e-9)
    assert np.all(2 * found.num_steps[2:] < found.num_steps[1])


@pytest.mark.parametrize("name", ["solve", "sweep", "path"])
@pytest.mark.slow
def test_progress_bar_is_shown_only_on_request(name, capsys):
    loss, solver = fb.LeastSquares(*P1), fb.ForwardBackward()
    call = {
        "solve": lambda lams, **kw: fb.solve(loss, fb.L1(lams[0]), solver, throw=False, **kw),
        "sweep": lambda lams, **kw: fb.sweep(lambda lam, _: (loss, fb.L1(lam), solver), lams, **kw),
        "path": lambda lams, **kw: fb.path(loss, fb.L1(1), lams, solver=solver, throw=False, **kw),
    }[name]
    assert "callback" not in str(jax.make_jaxpr(call)(jnp.ones(3)))
    assert np.all(call(jnp.ones(3), progress=True).success)
    jax.effects_barrier()
    assert f"{name}: 100%" in capsys.readouterr().err
