"""Identification in a run, its bound, and the recovery of a signal's manifold."""

import jax
import numpy as np
import pytest

import jaxfb as fb
from jaxfb import problems, spectral
from tests import oracles
from tests.analysis.runs import STEPS, instance, iterates, mismatch, observed_rate


def observation(a, num_steps=STEPS):
    problem, x = instance("l1")
    return spectral.observe(problem.loss, problem.regularizer, x, fb.InertialFB(a), num_steps)


@pytest.mark.parametrize("a", [0.0, 0.95])
def test_observe_agrees_with_the_stored_iterates(a):
    problem, x = instance("l1")
    xs, seen = iterates(problem, a, a), observation(a)
    wrong = np.flatnonzero((np.sign(xs) != np.sign(x)).any(axis=1))
    assert int(seen.identified_at) == wrong[-1] + 1
    np.testing.assert_allclose(seen.errors, np.linalg.norm(xs - x, axis=1), atol=1e-12)
    assert mismatch(seen.rate, observed_rate(xs, x)) < 0.01
    predicted = fb.analyze(problem.loss, problem.regularizer, x, fb.InertialFB(a))
    assert float(seen.period) == pytest.approx(float(predicted.period), rel=0.02)


def test_a_run_that_ends_before_identification_has_no_rate():
    seen = observation(0.0, num_steps=5)
    assert seen.identified_at == -1
    assert np.isnan(seen.rate)


def test_the_bound_holds_where_the_papers_sum_over_blocks_fails():
    first = np.eye(201)[0]
    arguments = fb.LeastSquares(np.eye(201), 0.99 * first), fb.L1(1.0), 0 * first
    xs = oracles.algorithm_1(
        "l1", np.eye(201), 0.99 * first, 1, first, lambda *_: (0, 0, 0.01), 500
    )
    summed = 1 / (0.01**2 * (0.01**2 + 200))
    bound = spectral.identification_bound(*arguments, step=0.01, x0=first)
    assert summed < xs[1:].any(axis=1).sum() <= float(bound)
    assert bound == pytest.approx(1 / (0.01 * 0.01) ** 2)
    with pytest.raises(TypeError, match="sum over blocks"):
        spectral.identification_bound(arguments[0], fb.TotalVariation(1.0), first)


def test_the_certificate_of_a_lasso_is_the_irrepresentable_condition():
    verdicts = set()
    for seed in range(8):
        problem = problems.sparse(jax.random.key(seed), nonzeros=5)
        A, signs = np.asarray(problem.A), np.sign(problem.signal)
        expected = A.T @ np.linalg.pinv(A[:, signs != 0]).T @ signs[signs != 0]
        found = spectral.recovery_certificate(problem.loss, problem.regularizer, problem.signal)
        np.testing.assert_allclose(found.subgradient, expected, atol=1e-12)
        assert found.margin == pytest.approx(1 - np.abs(expected[signs == 0]).max())
        verdicts.add(bool(found.holds))
    assert verdicts == {True, False}


def test_no_certificate_without_injectivity():
    problem = problems.sparse(jax.random.key(0))
    found = spectral.recovery_certificate(problem.loss, problem.regularizer, np.ones(128))
    assert found.injectivity == 0
    assert not found.holds


def reference_solution(kind, A, y, lam, x):
    parameters = 0.99, 0.99, 1 / np.linalg.norm(A, 2) ** 2
    for _ in range(100):
        x = oracles.algorithm_1(kind, A, y, lam, x, lambda *_: parameters, 200)[-1]
        if oracles.relative_gap(kind, A, y, lam, x) < 1e-10:
            return x
    raise AssertionError("the reference did not converge")


def structure(kind, x):
    tiny = 1e-10
    return {
        "l1": lambda: np.abs(x) > tiny,
        "group": lambda: np.abs(x).reshape(-1, oracles.BLOCK).max(axis=1) > tiny,
        "linf": lambda: np.abs(x) > np.abs(x).max() - tiny,
        "nuclear": lambda: np.linalg.svd(x, compute_uv=False) > tiny,
    }[kind]().tolist()


@pytest.mark.parametrize(
    ("kind", "generate", "sizes"),
    [
        ("l1", problems.sparse, (16, 24, 3)),
        ("group", problems.group_sparse, (18, 24, 2)),
        ("linf", problems.saturated, (22, 24, 6)),
        ("nuclear", problems.low_rank, (20, (5, 5), 1)),
    ],
)
@pytest.mark.slow
def test_small_noise_keeps_the_manifold_exactly_where_the_certificate_holds(kind, generate, sizes):
    verdicts = set()
    for seed in range(8):
        loss, regularizer, A, y, signal = generate(
            jax.random.key(seed), *sizes, lam=0.02, noise=1e-5
        )
        certificate = spectral.recovery_certificate(loss, regularizer, signal)
        A, y, signal = (np.asarray(v) for v in (A, y, signal))
        x = reference_solution(kind, A, y, 0.02, signal)
        assert (structure(kind, x) == structure(kind, signal)) == certificate.holds
        verdicts.add(bool(certificate.holds))
    assert verdicts == {True, False}


def test_sample_bounds():
    assert spectral.sample_bound("l1", 128, 8, c=2) == 164  # 32 ln 128 + 8 = 163.3
    assert spectral.sample_bound("group", 128, 3, block_size=4) == 141  # 6 · 21.46 + 12 = 140.8
    assert spectral.sample_bound("linf", 128, 10) == 151  # 118 + 20 ln 5 = 150.2
    with pytest.raises(ValueError, match="`norm` must be one of"):
        spectral.sample_bound("tv", 128, 8)
    with pytest.raises(ValueError, match="`size` can be at most 4"):
        spectral.sample_bound("nuclear", (4, 9), 5)
