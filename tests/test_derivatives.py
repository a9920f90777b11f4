"""Derivatives of solutions, against closed forms and finite differences of NumPy solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxfb as fb
from tests import oracles
from tests.problems import P0, P1, REGULARIZERS, paper, small

every_kind = pytest.mark.parametrize("kind", oracles.KINDS)


def lasso(A, y, lam, *solver, **options):
    return fb.solve(fb.LeastSquares(A, y), fb.L1(lam), *solver, **options)


def along_a_line(problem, dtype="float64"):
    """t -> the problem with A, y and λ all moved by t, for jaxfb and for the NumPy oracle."""
    rng = np.random.default_rng(2)
    data = [np.asarray(v, dtype) for v in problem[1:4]]
    moves = [np.asarray(rng.normal(size=v.shape), dtype) for v in data]
    weights = rng.normal(size=problem.shape).astype(dtype)

    def moved(t):
        return [v + t * move for v, move in zip(data, moves, strict=True)]

    def ours(t):
        A, y, lam = moved(t)
        loss = fb.LeastSquares(A, y, shape=problem.shape)
        solution = fb.solve(loss, REGULARIZERS[problem.kind](lam), throw=False)
        return jnp.stack([jnp.sum(weights * solution.x), solution.objective])

    def oracle(t):
        A, y, lam = moved(np.float64(t))
        x = oracles.iterated_solution(problem.kind, A, y, lam, problem.shape, 250)
        value = 0.5 * np.sum((A @ x.ravel() - y) ** 2) + lam * oracles.norm(problem.kind, x)
        return np.array([np.sum(weights * x), value])

    return ours, oracle


@every_kind
@pytest.mark.slow
def test_first_and_second_order_against_finite_differences(kind):
    ours, oracle = along_a_line(small(kind))

    def with_first(t):
        first = jax.jacrev(ours)(t)
        return first, first

    second, first = jax.jit(jax.jacfwd(with_first, has_aux=True))(0.0)
    h = 1e-4
    below, at, above = oracle(-h), oracle(0), oracle(h)
    np.testing.assert_allclose(first, (above - below) / (2 * h), rtol=1e-5)
    np.testing.assert_allclose(second, (above - 2 * at + below) / h**2, rtol=1e-5, atol=1e-5)


@every_kind
@pytest.mark.slow
def test_forward_mode_in_float32_under_vmap(kind):
    ours, oracle = along_a_line(small(kind), "float32")
    ts = np.array([0, 0.01], np.float32)
    found = jax.jit(jax.vmap(jax.jacfwd(ours)))(ts)
    assert found.dtype == np.float32
    expected = [(oracle(float(t) + 1e-5) - oracle(float(t) - 1e-5)) / 2e-5 for t in ts]
    np.testing.assert_allclose(found, expected, rtol=2e-3)


def closed_form_slope(kind, y):
    """d prox/dλ at λ = 1, which is dx/dλ when A = I."""
    if kind == "nuclear":
        u, s, vh = np.linalg.svd(y, full_matrices=False)
        return -(u * (s > 1)) @ vh
    # The other proxes are affine in λ between their kinks.
    return (oracles.prox(kind, y, 1.001) - oracles.prox(kind, y, 0.999)) / 0.002


@every_kind
@pytest.mark.slow
def test_closed_forms_with_a_first_order_solver(kind):
    y = np.random.default_rng(3).normal(size=small(kind).shape) * 0.8
    loss = fb.LeastSquares(np.eye(12), y.ravel(), shape=y.shape)
    slope = jax.jacfwd(lambda lam: fb.solve(loss, REGULARIZERS[kind](lam), fb.FISTA()).x)(1.0)
    np.testing.assert_allclose(slope, closed_form_slope(kind, y), rtol=0, atol=1e-8)


@pytest.mark.slow
def test_wide_lasso_against_its_closed_form():
    rng = np.random.default_rng(0)
    A, y, lam = rng.normal(size=(40, 700)), rng.normal(size=40), np.full(700, 2.0)
    cotangent = rng.normal(size=700)
    x, pull_back = jax.vjp(lambda y, lam: lasso(A, y, lam).x, y, lam)
    d_y, d_lam = pull_back(cotangent)
    on = np.asarray(x) != 0
    w = np.linalg.solve(A[:, on].T @ A[:, on], cotangent[on])
    np.testing.assert_allclose(d_y, A[:, on] @ w, rtol=1e-8)
    np.testing.assert_allclose(d_lam[on], -np.sign(x[on]) * w, rtol=1e-8)
    assert not np.any(d_lam[~on])


@pytest.mark.slow
def test_matrix_free_on_the_nuclear_problem():
    problem = paper("nuclear")

    def solution(loss, lam):
        return fb.solve(loss, fb.Nuclear(lam), tol=1e-12).x

    x, slope = jax.jvp(lambda lam: solution(problem.loss(), lam), (problem.lam,), (1.0,))
    gamma, h = 1e-4, 1e-3

    def step(t):
        """One NumPy step from the predicted point at λ + t, which it must leave in place."""
        moved = np.asarray(x + t * slope)
        gradient = ((problem.A @ moved.ravel() - problem.y) @ problem.A).reshape(moved.shape)
        return oracles.prox("nuclear", moved - gamma * gradient, gamma * (problem.lam + t)) - moved

    assert np.linalg.norm(step(h) - step(-h)) / (2 * h) <= 1e-6 * gamma


def test_exact_zero_off_the_support():
    slope = jax.jacfwd(lambda lam: lasso([[1, 0, 0.5], [0, 1, 0.25]], [3, 2], lam).x)(1.0)
    np.testing.assert_allclose(slope[:2], [-1, -1], rtol=1e-12)
    assert slope[2] == 0


@pytest.mark.slow
def test_norm_at_zero():
    loss = fb.LeastSquares(np.eye(4), [3, 4, 0, 0])
    slope = jax.jacrev(lambda lam: fb.solve(loss, fb.GroupL1(lam, 2)).x)(1.0)
    np.testing.assert_allclose(slope, [-0.6, -0.8, 0, 0], atol=1e-12)


@pytest.mark.slow
def test_second_order_in_every_mode():
    def outer(lam):
        return 0.5 * jnp.sum(lasso(*P0, lam, fb.FISTA(), throw=False).x ** 2)

    def derivatives(lam):
        first = [jax.grad(outer), jax.jacfwd(outer)]
        return [f(lam) for f in (*first, jax.grad(first[0]), jax.jacfwd(first[1]))]

    assert jax.jit(derivatives)(1.0) == pytest.approx([-3, -3, 2, 2])


@pytest.mark.slow
def test_non_quadratic_losses_reach_args_and_closures():
    def logistic(lam):
        return fb.solve(fb.Logistic([[1.0]], [1]), fb.L1(lam)).x[0]

    assert jax.value_and_grad(logistic)(0.25) == pytest.approx((np.log(3), -16 / 3), rel=1e-10)

    def smooth(inside, outside):
        loss = fb.Smooth(lambda x, c: outside * c * jnp.sum(jax.nn.softplus(-x)), inside)
        return fb.solve(loss, fb.L1(0.25), x0=np.zeros(1)).x[0]

    # x = log(4c − 1), with c the product of the two factors.
    gradients = jax.vmap(jax.grad(smooth, (0, 1)))(np.array([1.0, 2.0]), np.array([1.0, 1.0]))
    np.testing.assert_allclose(gradients, [[4 / 3, 4 / 7], [4 / 3, 8 / 7]], rtol=1e-9)


@pytest.mark.slow
def test_missing_values_in_args_keep_their_meaning():
    def error(x, targets):
        seen = ~jnp.isnan(targets)
        return 0.5 * jnp.sum(jnp.where(seen, x - jnp.where(seen, targets, 0), 0) ** 2)

    def solution(targets):
        return fb.solve(fb.Smooth(error, targets), fb.L1(1.0), fb.FISTA(), x0=0.0).x

    np.testing.assert_allclose(jax.grad(solution)(np.array([2.0, np.nan, 4.0])), [0.5, 0, 0.5])


@pytest.mark.slow
def test_weights_delta_and_moving_bounds():
    problem = small("l1")

    def solution(weights, delta, upper):
        loss = fb.Huber(problem.A, problem.y, delta, weights=weights)
        found = fb.solve(loss, fb.Box(-0.1, upper), tol=1e-13)
        return found.x, found.objective

    arguments = (np.linspace(0.5, 2, 30), 0.9, 0.1)
    check_grads(jax.jit(solution), arguments, order=1, eps=1e-6, atol=1e-6, rtol=1e-6)


@pytest.mark.slow
def test_transformations_compose():
    lams = np.array([0.5, 3.0, 5.0])

    def total(lam):
        return lasso(*P1, lam).x.sum()

    np.testing.assert_allclose(jax.vmap(jax.grad(total))(lams), [-1, -0.5, 0], atol=1e-12)
    found = jax.jit(jax.grad(lambda lams: jax.vmap(total)(lams).sum()))(lams)
    np.testing.assert_allclose(found, [-1, -0.5, 0], atol=1e-12)


@pytest.mark.slow
def test_least_norm_without_restricted_injectivity_or_non_degeneracy():
    @jax.jit
    def jacobians(A, y, x0):
        return [f(lambda lam: lasso(A, y, lam, x0=x0).x)(1.0) for f in (jax.jacfwd, jax.jacrev)]

    # The start picks, among many solutions, one that uses both equal columns.
    twins, y, x0 = np.outer([1.0, 0, 0], [1, 1, 0]), np.array([3.0, 0, 0]), np.array([1.0, 1, 0])
    for slope in jacobians(twins, y, x0):
        np.testing.assert_allclose(slope, [-0.5, -0.5, 0], atol=1e-12)
    for slope in jacobians(np.eye(3), np.array([3.0, 1, 0]), 0 * x0):
        np.testing.assert_allclose(slope, [-1, 0, 0], atol=1e-12)


@pytest.mark.slow
def test_least_norm_when_matrix_free():
    # Each entry of y is the sum of two unknowns, so half of the manifold is a kernel.
    loss = fb.LeastSquares(lambda x: x[:1000] + x[1000:], np.full(1000, 3.0), shape=(2000,))
    first = jax.grad(lambda lam: fb.solve(loss, fb.L1(lam)).x[0])(1.0)
    assert first == pytest.approx(-0.5, rel=1e-9)


@pytest.mark.parametrize("kind", ["l1", "nuclear"])
@pytest.mark.slow
def test_a_failed_member_is_nan_unless_masked_out(kind):
    problem = small(kind)
    ys = np.tile(problem.y, (3, 1))
    ys[1, 0] = np.nan
    budgets = np.array([1000, 1000, 1])

    @jax.jit
    @jax.grad
    def gradient(shared, mask):
        def solve(y, budget):
            loss = fb.LeastSquares(shared[0], y, shape=problem.shape)
            solution = fb.solve(loss, REGULARIZERS[kind](shared[1]), max_steps=budget, throw=False)
            return solution.x.sum() + solution.objective

        return jnp.where(mask, jax.vmap(solve)(ys, budgets), 0).sum()

    def total(lam):
        x = oracles.iterated_solution(*problem._replace(lam=lam), 250)
        misfit = 0.5 * np.sum((problem.A @ x.ravel() - problem.y) ** 2)
        return x.sum() + misfit + lam * oracles.norm(kind, x)

    shared = problem.A, problem.lam
    d_matrix, d_lam = gradient(shared, np.array([True, False, False]))
    assert np.isfinite(d_matrix).all()
    assert d_lam == pytest.approx((total(problem.lam + 1e-5) - total(problem.lam - 1e-5)) / 2e-5)
    for mask in ([True, True, False], [True, False, True]):
        assert all(np.isnan(leaf).all() for leaf in gradient(shared, np.array(mask)))


@pytest.mark.slow
def test_a_failed_solve_has_nan_tangents_even_on_an_empty_support():
    def unfinished(lam):
        return lasso(*P1, lam, fb.FISTA(), max_steps=0, throw=False).x

    assert np.isnan(jax.jacfwd(unfinished)(1.0)).all()
    assert np.isnan(jax.grad(lambda lam: unfinished(lam) @ np.array([1.0, -1.0]))(1.0))


@pytest.mark.slow
def test_unrolled_adjoint_against_the_transcription():
    problem = small("group")
    beta = 1 / np.linalg.norm(problem.A, 2) ** 2

    def ours(p):
        solver = fb.InertialFB(p[0], p[1], step=p[2])
        options = {"max_steps": 11, "adjoint": fb.UnrolledAdjoint(), "throw": False}
        return fb.solve(problem.loss(), fb.GroupL1(p[3], oracles.BLOCK), solver, **options).x.sum()

    def oracle(p):
        rule = lambda *_: (p[0], p[1], p[2] * beta)  # noqa: E731
        return oracles.algorithm_1(*problem[:3], p[3], np.zeros(12), rule, 11)[-1].sum()

    p = np.array([0.3, 0.2, 0.6, problem.lam])
    expected = [(oracle(p + h) - oracle(p - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(p), expected, rtol=1e-6)


def test_memory_does_not_grow_with_the_step_budget():
    def memory(adjoint, max_steps):
        def outer(lam):
            options = {"adjoint": adjoint, "max_steps": max_steps, "throw": False}
            return lasso(*small("l1")[1:3], lam, fb.ForwardBackward(), **options).x.sum()

        _, pull_back = jax.eval_shape(lambda lam: jax.vjp(outer, lam), 1.0)
        return sum(leaf.size for leaf in jax.tree.leaves(pull_back))

    assert memory(fb.ImplicitAdjoint(), 10**6) == memory(fb.ImplicitAdjoint(), 10)
    assert memory(fb.UnrolledAdjoint(), 10**6) < 11 * memory(fb.UnrolledAdjoint(), 10**4)


def test_lambda_max_follows_the_fit_of_the_free_directions():
    problem = small("tv")
    move = np.random.default_rng(0).normal(size=problem.A.shape)

    def ours(t, weight):
        loss = fb.LeastSquares(problem.A + t * move, problem.y)
        return fb.lambda_max(loss, fb.TotalVariation(weight))

    after, before = (
        oracles.lambda_max("tv", problem.A + t * move, problem.y) for t in (1e-6, -1e-6)
    )
    differentiate = jax.jit(jax.value_and_grad(ours))
    assert differentiate(0.0, 1.0)[1] == pytest.approx((after - before) / 2e-6, rel=1e-7)
    assert np.isnan(differentiate(0.0, -1.0)[0])


@pytest.mark.slow
def test_a_large_column_on_a_simplex_in_float32():
    """The projection mixes all entries, so it must not see that column's part of the gradient."""
    rng = np.random.default_rng(0)
    A, dA = rng.normal(size=(2, 8, 30, 6)) * [1e5, 1, 1, 1, 1, 1]
    y = A @ [1e-5, 0.1, 0.2, 0.3, 0.25, 0.15]
    A, dA, y = map(np.float32, (A, dA, y + 0.05 * rng.normal(size=y.shape)))

    def closed_form(A, y):
        """With the last entry eliminated, and the columns scaled."""
        B = A[:, :-1] - A[:, -1:]
        norms = np.linalg.norm(B, axis=0)
        return np.linalg.lstsq(B / norms, y - A[:, -1])[0][1] / norms[1]

    def entry(t, A, dA, y):
        return fb.solve(fb.LeastSquares(A + t * dA, y), fb.Simplex()).x[1]

    expected = [
        (closed_form(B + 1e-6 * dB, v) - closed_form(B - 1e-6 * dB, v)) / 2e-6
        for B, dB, v in zip(*map(np.float64, (A, dA, y)), strict=True)
    ]
    with jax.enable_x64(False):
        for mode in (jax.jacfwd, jax.jacrev):
            slope = jax.jit(mode(entry))
            found = [slope(0.0, *own) for own in zip(A, dA, y, strict=True)]
            np.testing.assert_allclose(found, expected, atol=3e-5 * np.abs(expected).max())
