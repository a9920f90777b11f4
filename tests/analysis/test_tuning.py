"""Locally optimal solvers: fast near the solution, and convergent from anywhere."""

import numpy as np
import pytest

import jaxfb as fb
from jaxfb import spectral
from tests import oracles
from tests.analysis.runs import STEPS, final_errors, instance, iterates, mismatch, observed_rate


def run(kind, solver, x0=None):
    problem, x = instance(kind)
    x0 = np.zeros(x.shape) if x0 is None else x0
    return np.asarray(fb.trajectory(problem.loss, problem.regularizer, solver, STEPS, x0=x0).x)


def steps_to_converge(xs, x):
    errors = np.linalg.norm((xs - x).reshape(len(xs), -1), axis=1)
    return 1 + np.flatnonzero(~(errors < 1e-10))[-1]


def tuned(kind, method):
    problem, x = instance(kind)
    return spectral.locally_optimal(problem.loss, problem.regularizer, x, method)


@pytest.mark.parametrize("kind", ["l1", "nuclear"])
@pytest.mark.parametrize("method", ["heavy_ball", "inertia", "step"])
@pytest.mark.slow
def test_a_tuned_solver_delivers_its_rate_from_far_away(kind, method):
    problem, x = instance(kind)
    solver = tuned(kind, method)
    xs = run(kind, solver, x0=3 * np.random.default_rng(0).normal(size=x.shape))
    # A double root decays as k·rateᵏ, which a run of this length sees as a slightly slower rate.
    assert mismatch(solver.rate, observed_rate(xs, x)) < 0.15
    plain = steps_to_converge(iterates(problem, 0, 0), x)
    assert steps_to_converge(run(kind, solver), x) < 0.7 * plain


def test_heavy_ball_needs_its_safeguard():
    problem, x = instance("l1")
    solver = tuned("l1", "heavy_ball")
    A, y = np.asarray(problem.A), np.asarray(problem.y)
    parameters = float(solver.a), 0, float(solver.step) / np.linalg.norm(A, 2) ** 2
    bare = oracles.algorithm_1("l1", A, y, 1.0, 0 * x, lambda *_: parameters, 50)
    assert solver.step > 2
    assert np.linalg.norm(bare[-1]) > 1e6
    np.testing.assert_allclose(fb.solve(problem.loss, problem.regularizer, solver).x, x, atol=1e-6)


@pytest.mark.parametrize(
    ("a", "b", "step", "rate"), [(0, 0.9, 1.9, 0.5), (0.9, 0, 1e3, 0.999), (0.5, 0.5, 1e-3, 0.9)]
)
def test_any_parameters_converge(a, b, step, rate):
    xs = run("l1", spectral.SafeguardedFB(a, b, step=step, rate=rate))
    np.testing.assert_allclose(xs[-1], instance("l1")[1], atol=1e-10)


def test_restarting_at_the_predicted_period_beats_fista():
    problem, x = instance("l1")
    restarted, plain = run("l1", tuned("l1", "restart")), run("l1", fb.FISTA(q=2))
    assert steps_to_converge(restarted, x) < steps_to_converge(plain, x)
    # In the end it gains a digit in less than a third of the steps that Forward–Backward needs.
    assert len(final_errors(restarted, x)) < len(final_errors(iterates(problem, 0, 0), x)) / 3
