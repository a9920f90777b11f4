"""Small inputs on which solvers are known to go wrong, across regularizers, solvers and dtypes."""

import chex
import jax
import numpy as np
import pytest

import jaxfb as fb
from tests import oracles
from tests.problems import P0, P1, REGULARIZERS, paper, small

SOLVERS = {
    "hybrid": fb.Hybrid(),
    "fista": fb.FISTA(restart=True),
    "backtracking": fb.FISTA(step=fb.Backtracking(), restart=True),
}
ACCURACY = {"float64": 1e-6, "float32": 5e-3}
GAP = {"float64": 1e-8, "float32": 1e-4}

every_kind = pytest.mark.parametrize("kind", oracles.KINDS)
every_dtype = pytest.mark.parametrize("dtype", ACCURACY)
every_solver = pytest.mark.parametrize("solver", SOLVERS)
hybrid_and_fista = pytest.mark.parametrize("solver", ["hybrid", "fista"])


def lasso(A, y, lam, solver, dtype="float64", **options):
    loss = fb.LeastSquares(np.asarray(A, dtype), np.asarray(y, dtype))
    return fb.solve(loss, fb.L1(lam), SOLVERS[solver], **options)


@every_solver
@every_dtype
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_tolerance_has_no_units(solver, dtype, scale):
    solution = lasso(P1[0], scale * P1[1], scale, solver, dtype)
    assert solution.x.dtype == solution.objective.dtype == dtype
    np.testing.assert_allclose(np.asarray(solution.x) / scale, [1, 1], atol=ACCURACY[dtype])


@every_kind
@hybrid_and_fista
@every_dtype
@pytest.mark.slow
def test_every_regularizer_at_its_limits_and_scales(kind, solver, dtype):
    problem = small(kind)

    def solve(**changes):
        return problem._replace(**changes).solve(SOLVERS[solver], dtype=dtype)

    for a, b in [(1e-6, 1e-6), (1e6, 1e6), (1e-6, 1e6), (1, 1)]:
        changes = {"A": a * problem.A, "y": b * problem.y, "lam": a * b * problem.lam}
        assert problem._replace(**changes).gap(solve(**changes).x) <= GAP[dtype]

    unpenalised = np.linalg.lstsq(problem.A, problem.y)[0]
    np.testing.assert_allclose(solve(lam=0.0).x.ravel(), unpenalised, atol=ACCURACY[dtype])
    assert not np.any(solve(y=0 * problem.y).x)
    assert not np.any(solve(A=0 * problem.A).x)
    top = float(fb.lambda_max(problem.loss(dtype), REGULARIZERS[kind](1.0)))
    assert top == pytest.approx(oracles.lambda_max(*problem[:3], problem.shape), rel=GAP[dtype])
    for lam in (top, 5 * top) if solver == "hybrid" else (5 * top,):
        assert oracles.norm(kind, np.asarray(solve(lam=lam).x)) == 0
    assert oracles.norm(kind, np.asarray(solve(lam=0.99 * top).x)) > 0

    starved = problem.solve(SOLVERS[solver], dtype=dtype, tol=1e-30, throw=False)
    assert starved.status == fb.Status.PRECISION and starved.num_steps < 5000
    assert problem.gap(starved.x) <= GAP[dtype]


@every_solver
def test_unreachable_tolerance(solver):
    solution = lasso(*P1, 0.3, solver, "float32", tol=1e-12, throw=False)
    assert solution.status == fb.Status.PRECISION and solution.num_steps < 2000
    np.testing.assert_allclose(solution.x, [1.7, 1], atol=1e-5)
    with pytest.raises(fb.SolveError, match=r"precision cannot reach.*jax_enable_x64"):
        lasso(*P1, 0.3, solver, "float32", tol=1e-12)


@every_solver
@every_dtype
def test_lambda_at_its_limits(solver, dtype):
    np.testing.assert_allclose(lasso(*P1, 0, solver, dtype).x, [2, 1], atol=ACCURACY[dtype])
    assert lasso(*P1, 5, solver, dtype).x.tolist() == [0, 0]
    assert lasso(P1[0], [0, 0], 1, solver, dtype).x.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("kind", "solver"), [("l1", "hybrid"), ("l1", "fista"), ("nuclear", "hybrid"), ("tv", "fista")]
)
@pytest.mark.slow
def test_bad_members_fail_at_once_and_alone(kind, solver):
    problem = small(kind)
    ys, lams = np.tile(problem.y, (6, 1)), np.full(6, problem.lam)
    ys[1, 0], ys[2, 0], lams[3], lams[4] = np.nan, np.inf, -1, np.nan

    def solve(y, lam):
        loss, regularizer = (
            fb.LeastSquares(problem.A, y, shape=problem.shape),
            REGULARIZERS[kind](lam),
        )
        return fb.solve(loss, regularizer, SOLVERS[solver], max_steps=10**6, throw=False)

    solutions = jax.vmap(solve)(ys, lams)
    bad = ["NON_FINITE"] * 2 + ["INVALID_REGULARIZER"] * 2
    assert solutions.status.name.tolist() == ["SUCCESS", *bad, "SUCCESS"]
    assert not np.any(solutions.num_steps[1:5])
    assert problem.gap(solutions.x[0]) <= 1e-8 and problem.gap(solutions.x[5]) <= 1e-8


@every_dtype
def test_divergent_parameters(dtype):
    loss = fb.LeastSquares(*(v.astype(dtype) for v in P1))
    solution = fb.solve(loss, fb.L1(1.0), fb.InertialFB(0.0, 0.9), throw=False)
    assert solution.status == fb.Status.DIVERGED and solution.num_steps < 200
    assert "diverged" in str(solution.status)


@hybrid_and_fista
def test_step_budget(solver):
    solution = lasso(*P1, 1.0, solver, max_steps=1, throw=False)
    assert solution.status == fb.Status.MAX_STEPS and solution.num_steps == 1
    assert lasso(*P1, 1.0, solver, max_steps=0, throw=False).x.tolist() == [0, 0]


@every_solver
def test_three_by_three_cases(solver):
    def check(A, y, lam, expected):
        x = np.asarray(lasso(A, y, lam, solver).x)
        np.testing.assert_allclose(x, expected, atol=1e-6)
        assert ((x == 0) == (np.array(expected) == 0)).all()

    check(*P0, 1, [2, -1, 0])
    check(10 * np.eye(3), [30, -20, 0.5], 100, [2, -1, 0])
    check([[1, 1, 0], [0, 1, 0], [0, 0, 0]], [3, 1, 0], 1, [1, 1, 0])
    check(np.eye(3), [3, 1, 0], 1, [2, 0, 0])
    duplicated = np.asarray(lasso([[1, 1, 0], [0, 0, 0], [0, 0, 0]], [3, 0, 0], 1, solver).x)
    assert duplicated.min() >= 0 and duplicated.sum() == pytest.approx(2)


@hybrid_and_fista
def test_unpenalised_entries(solver):
    np.testing.assert_allclose(lasso(*P1, [0, 0.5], solver).x, [2.5, 0.5], atol=1e-6)
    np.testing.assert_allclose(lasso(*P1, [0, 0], solver).x, [2, 1], atol=1e-6)


@hybrid_and_fista
def test_a_large_offset_loosens_nothing(solver):
    problem = small("tv")
    shifted = problem._replace(y=problem.y + 1e5 * problem.A.sum(axis=1))
    x = np.asarray(shifted.solve(SOLVERS[solver]).x)
    assert problem.gap(x - 1e5) <= 1e-8


def test_lambda_max_respects_positivity():
    loss = fb.LeastSquares(np.eye(2), [1, -5])
    assert fb.lambda_max(loss, fb.L1(1.0, positive=True)) == pytest.approx(1)
    assert fb.lambda_max(loss, fb.ElasticNet(2.0, 1.0)) == pytest.approx(2.5)


@every_kind
@pytest.mark.slow
def test_duality_gap_away_from_the_solution(kind):
    problem = small(kind)
    x = 0.5 * np.asarray(problem.solve().x) + 0.01
    fitted = oracles.without_mean(kind, problem.A, problem.y)
    found = fb.duality_gap(problem.loss(), problem.regularizer(), x)
    assert found / (0.5 * fitted @ fitted) == pytest.approx(problem.gap(x), rel=1e-9)


def test_new_numbers_do_not_recompile():
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def error(x, target):
        return 0.5 * ((x - target) ** 2).sum()

    compilations = []

    def listen(name, _duration, **_):
        compilations.append(name)

    def call(lam, tol, a, steps):
        solver = fb.InertialFB(a, step=1 - a)
        fb.solve(fb.LeastSquares(P1[0], lam * P1[1]), fb.L1(lam), solver, tol=tol, max_steps=steps)
        fb.solve(fb.Smooth(error, float(lam)), fb.L1(lam), solver, x0=[1.0, lam], tol=tol)

    call(0.5, 1e-6, 0.1, 5000)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        call(1.0, 1e-7, 0.2, 6000)
        call(np.float64(1.5), np.float32(1e-5), 0, np.int64(7000))
        call(2, 1e-3, 0.3, None)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [name for name in compilations if "backend_compile" in name]


def test_oscillation_is_not_taken_for_a_stall():
    problem = paper("l1")._replace(lam=10.0)
    for a in np.linspace(0.8, 0.97, 35):
        for b in (0.0, 0.15, 0.5):
            assert problem.solve(fb.InertialFB(a, b), throw=False).success
