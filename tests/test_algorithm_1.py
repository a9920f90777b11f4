"""Iterates against a plain NumPy transcription, and the rules for inertia and steps."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfb as fb
from tests import oracles
from tests.problems import P1, small

STEPS = 40


def warm_up(k):
    return optax.linear_schedule(0, 1.5, 20)(k.astype(float))


def transcribed(problem, parameters, x0):
    beta = 1 / np.linalg.norm(problem.A, 2) ** 2

    def scaled(k, x, previous):
        a, b, step = parameters(k, x, previous)
        return a, b, step * beta

    return oracles.algorithm_1(*problem[:4], x0, scaled, STEPS)


def assert_same_iterates(problem, solver, parameters):
    x0 = np.random.default_rng(1).normal(size=problem.shape)
    found = fb.trajectory(problem.loss(), problem.regularizer(), solver, STEPS, x0=x0)
    np.testing.assert_allclose(found.x, transcribed(problem, parameters, x0), rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", oracles.KINDS)
@pytest.mark.slow
def test_independent_a_b_and_step(kind):
    assert_same_iterates(small(kind), fb.InertialFB(0.3, 0.6, step=1.2), lambda *_: (0.3, 0.6, 1.2))


def beck_teboulle(p):
    t = [1.0]
    for _ in range(STEPS):
        t.append((1 + np.sqrt(1 + p * t[-1] ** 2)) / 2)
    return lambda k, *_: ((t[k - 1] - 1) / t[k] if k else 0,) * 2 + (1,)


def online(k, x, previous):
    cap = 0.01 / (max(k, 1) ** 1.5 * np.sum((x - previous) ** 2) + 1e-300)
    return min(0.8, cap), min(0.2, cap), 1.5


def periodic(k, *_):
    return (max(k % 7 - 1, 0) / (k % 7 + 2),) * 2 + (1,)


RULES = {
    "forward-backward": (fb.ForwardBackward(step=1.7), lambda *_: (0, 0, 1.7)),
    "fista": (fb.FISTA(q=2), lambda k, *_: (max(k - 1, 0) / (k + 2),) * 2 + (1,)),
    "t-rule, p = 4": (fb.InertialFB(fb.BeckTeboulle()), beck_teboulle(4)),
    "t-rule, p = 0.9": (fb.InertialFB(fb.BeckTeboulle(0.9)), beck_teboulle(0.9)),
    "t-rule, p = 16": (fb.InertialFB(fb.BeckTeboulle(16)), beck_teboulle(16)),
    "online": (
        fb.InertialFB(*(fb.OnlineInertia(v, c=0.01, delta=0.5) for v in (0.8, 0.2)), step=1.5),
        online,
    ),
    "functions of k": (
        fb.InertialFB(lambda k: 1 / (k.astype(float) + 2), 0.1, step=warm_up),
        lambda k, *_: (1 / (k + 2), 0.1, float(warm_up(jnp.int32(k)))),
    ),
    "periodic restart": (fb.FISTA(q=2, restart=7), periodic),
}


@pytest.mark.parametrize("name", RULES)
def test_rules(name):
    assert_same_iterates(small("l1"), *RULES[name])


def test_adaptive_restart():
    problem, ages, last = small("l1"), [0], {}

    def parameters(k, x, previous):
        if k and np.vdot(last["y"] - x, x - previous) > 0:
            ages.append(0)
        elif k:
            ages.append(ages[-1] + 1)
        a = max(ages[-1] - 1, 0) / (ages[-1] + 2)
        last["y"] = x + a * (x - previous)
        return a, a, 1

    assert_same_iterates(problem, fb.FISTA(q=2, restart=True), parameters)
    assert ages.count(0) > 2


def test_t_rule_does_not_overflow_in_float32():
    loss = fb.LeastSquares(*(v.astype("float32") for v in P1))
    final = fb.trajectory(loss, fb.L1(1.0), fb.InertialFB(fb.BeckTeboulle(16)), 200).final
    np.testing.assert_allclose(final, [1, 1], atol=1e-5)


@pytest.mark.parametrize(
    "solver",
    [
        *(solver for solver, _ in RULES.values()),
        fb.FISTA(restart=True),
        fb.FISTA(step=fb.Backtracking(), restart=True),
        fb.Hybrid(),
    ],
)
@pytest.mark.slow
def test_no_drift_after_convergence(solver):
    xs = fb.trajectory(fb.LeastSquares(*P1), fb.L1(1.0), solver, 5000).x
    np.testing.assert_allclose(xs[1000:], 1, atol=1e-12)


def test_solve_takes_the_steps_of_trajectory():
    problem = small("l1")
    for solver, steps in (fb.FISTA(restart=True), 7), (fb.Hybrid(), 2):
        xs = fb.trajectory(problem.loss(), problem.regularizer(), solver, steps).x
        cut = problem.solve(solver, max_steps=steps, throw=False)
        assert cut.num_steps == steps and not cut.success
        np.testing.assert_allclose(cut.x, xs[-1], atol=1e-14)


def test_record_replaces_the_iterates():
    run = fb.trajectory(fb.LeastSquares(*P1), fb.L1(1.0), fb.ForwardBackward(), 300, record=jnp.sum)
    assert run.x.shape == (301,)
    np.testing.assert_allclose([run.x[0], run.x[-1], *run.final], [0, 2, 1, 1], atol=1e-12)


def test_summable_errors_converge():
    solver = fb.InertialFB(
        0.2,
        gradient_error=lambda k, y: jnp.array([1.0, -2.0]) * 0.5 ** k.astype(float),
        prox_error=lambda k, x: 0.1 * 0.5 ** k.astype(float),
    )
    A, y = P1
    xs = fb.trajectory(fb.LeastSquares(A, y, lipschitz=4.0), fb.L1(1.0), solver, 600).x
    first = oracles.prox("l1", -(-y @ A + np.array([1, -2])) / 4, 1 / 4) + 0.1
    np.testing.assert_allclose(xs[1], first, atol=1e-15)
    np.testing.assert_allclose(xs[-1], [1, 1], atol=1e-12)


def test_an_inexact_prox_never_identifies():
    """Example 3.7: the iterates converge to 0 without ever being 0."""
    solver = fb.InertialFB(0.0, prox_error=lambda k, x: 1 / (k.astype(float) + 1) ** 2)
    xs = np.asarray(fb.trajectory(fb.LeastSquares([[1.0]], [0.5]), fb.L1(1.0), solver, 100).x)
    assert np.all(xs[1:] != 0) and abs(xs[-1, 0]) <= 1e-4


def test_inclusion_of_an_operator_that_is_not_a_gradient():
    rng = np.random.default_rng(0)
    skew = rng.normal(size=(6, 6))
    M = np.eye(6) + (skew - skew.T) / 3
    x = np.array([1.0, 0, 2, 0, 0, 3])
    # A linear complementarity problem, built backwards from its solution.
    q = np.where(x == 0, 0.5, 0) - M @ x
    beta = 1 / np.linalg.norm(M, 2) ** 2

    def solve(q):
        return fb.solve_inclusion(
            lambda z, gamma: jnp.maximum(z, 0),
            lambda v: M @ v + q,
            np.zeros(6),
            fb.InertialFB(0.2, 0.1),
            cocoercivity=beta,
            tol=1e-12,
        ).x

    np.testing.assert_allclose(solve(q), x, atol=1e-10)
    expected, on = np.zeros((6, 6)), np.ix_(x > 0, x > 0)
    expected[on] = -np.linalg.inv(M[on])
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jacobian(solve)(q), expected, atol=1e-10)


def test_lipschitz_constant_is_not_underestimated():
    diagonal = np.r_[1, np.full(9999, 0.8)]
    loss = fb.LeastSquares(lambda x: diagonal * x, np.ones(10000), shape=(10000,))
    assert loss.lipschitz == pytest.approx(1, rel=1e-12)
    x = fb.solve(loss, fb.L1(0.1), fb.ForwardBackward(step=1.9), tol=1e-12).x
    np.testing.assert_allclose(x, np.r_[0.9, np.full(9999, 1.09375)], atol=1e-9)
    assert fb.LeastSquares([[1.0, -1.0]], [1.0]).lipschitz == pytest.approx(2, rel=1e-14)


@pytest.mark.parametrize("lipschitz", [1e-3, 0.5, 1e3, 1e20])
def test_a_wrong_lipschitz_constant_never_gives_a_wrong_success(lipschitz):
    A, y = P1
    losses = (
        fb.LeastSquares(A, y, lipschitz=lipschitz),
        fb.Smooth(squared_error, (A, y), lipschitz=lipschitz),
    )
    for loss in losses:
        solution = fb.solve(loss, fb.L1(1.0), fb.FISTA(), x0=[5.0, 5.0], throw=False)
        assert not solution.success or np.allclose(solution.x, 1, atol=1e-6)
        assert solution.success == (lipschitz == 1e3)


def squared_error(x, data):
    return 0.5 * jnp.sum((data[0] @ x - data[1]) ** 2)


@pytest.mark.parametrize("solver", [fb.FISTA(restart=True), fb.Hybrid()])
def test_backtracking_stays_inside_the_domain(solver):
    loss = fb.Smooth(lambda x, _: jnp.sum(x - jnp.array([1e-3, 5.0]) * jnp.log(x)))
    solution = fb.solve(loss, fb.L1(1.0), solver, x0=[10.0, 10.0], tol=1e-11)
    np.testing.assert_allclose(solution.x, [5e-4, 2.5], rtol=1e-8)
