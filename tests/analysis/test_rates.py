"""Predicted rates and periods against those of real runs."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxfb as fb
from jaxfb import spectral
from tests.analysis.runs import (
    asymptotic_rate,
    final_errors,
    instance,
    iterates,
    local_maxima,
    mismatch,
    observed_rate,
)
from tests.oracles import KINDS

CURVED = ("group", "nuclear")


def analysis_of(kind, *parameters, step=1.0, **options):
    problem, x = instance(kind)
    solver = fb.InertialFB(*parameters, step=step)
    return jax.device_get(fb.analyze(problem.loss, problem.regularizer, x, solver, **options))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("a", "b", "step"), [(0, 0, 1), (0, 0, 1.5), (0.3, 0.3, 1), (0.3, 0.6, 1), (0.4, 0.1, 1.2)]
)
@pytest.mark.slow
def test_predicted_rate_is_observed(kind, a, b, step):
    problem, x = instance(kind)
    analysis = analysis_of(kind, a, b, step=step)
    observed = asymptotic_rate(problem, x, a, b, step)
    assert analysis.is_unique
    assert mismatch(analysis.rate, observed) < 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_predicted_rate_is_the_envelope_of_an_oscillation(kind):
    problem, x = instance(kind)
    analysis = analysis_of(kind, 0.97, 0.9)
    assert np.isfinite(analysis.period)
    observed = asymptotic_rate(problem, x, 0.97, 0.9)
    assert mismatch(analysis.rate, observed) < 0.01


@pytest.mark.parametrize("kind", CURVED)
def test_the_instances_would_expose_a_missing_curvature(kind):
    problem, x = instance(kind)
    analysis = analysis_of(kind, 0, 0)
    flat_rate = 1 - analysis.gamma * analysis.injectivity
    assert mismatch(flat_rate, observed_rate(iterates(problem, 0, 0), x)) > 0.2


def test_oscillation_of_period_20():
    problem, x = instance("l1")
    eta = float(analysis_of("l1", 0, 0).eta_max)
    a = brentq(lambda a: (1 + a) * np.sqrt(eta / a) / 2 - np.cos(np.pi / 20), 0.3, 0.999999)
    assert analysis_of("l1", a, a).period == pytest.approx(20)
    dips = local_maxima(-final_errors(iterates(problem, a, a), x))
    assert np.diff(dips).tolist() == [20] * 4


def test_divergent_parameters_are_predicted():
    problem, x = instance("tv")
    analysis = analysis_of("tv", 0, 0.95, step=1.99)
    assert analysis.rate > 1
    assert "diverge" in str(analysis)
    assert not np.linalg.norm(iterates(problem, 0, 0.95, 1.99, x + 1e-9)[-1] - x) < 1e-6


@pytest.mark.parametrize("kind", ["tv", "nuclear"])
@pytest.mark.parametrize(("a", "b"), [(0, 0), (0.3, 0.6), (0.8, 0.2), (0.95, 0)])
def test_matrix_free_agrees_with_dense(kind, a, b):
    dense, free = (analysis_of(kind, a, b, matrix_free=choice) for choice in (False, True))
    assert "Dense" in str(dense)
    assert "Matrix-free" in str(free)
    assert free.converged
    for name in ("injectivity", "eta_min", "eta_max", "rate"):
        assert getattr(free, name) == pytest.approx(getattr(dense, name), rel=1e-6)
    if b > 0:  # With b = 0 every complex root has nearly the same modulus.
        assert free.period == pytest.approx(dense.period, rel=1e-4)


def test_a_batch_of_solvers_under_jit():
    problem, x = instance("group")

    def rate(a):
        return fb.analyze(problem.loss, problem.regularizer, x, fb.InertialFB(a, 0.3)).rate

    inertias = np.array([0.3, 0.7, 1.5])
    expected = [rate(0.3), rate(0.7), np.nan]
    np.testing.assert_allclose(jax.jit(jax.vmap(rate))(inertias), expected, rtol=1e-10)


def test_fista_is_taken_at_step_k_or_at_its_limit():
    problem, x = instance("l1")
    arguments = problem.loss, problem.regularizer, x
    eta = fb.analyze(*arguments).rate
    assert fb.analyze(*arguments, fb.FISTA()).rate == pytest.approx(np.sqrt(eta))
    at_step = fb.analyze(*arguments, fb.FISTA(q=2), k=10)
    assert at_step.a == at_step.b == 0.75
    assert at_step.rate == pytest.approx(spectral.rate(0, eta, 0.75))


@pytest.mark.slow
def test_float32_agrees_with_float64():
    problem, x = instance("nuclear")
    A, y, x = (np.asarray(v, np.float32) for v in (problem.A, problem.y, x))
    loss, solver = fb.LeastSquares(A, y, shape=x.shape), fb.InertialFB(0.8, 0.2)
    single, double = (
        fb.analyze(loss, problem.regularizer, x, solver),
        analysis_of("nuclear", 0.8, 0.2),
    )
    assert single.rate.dtype == np.float32
    for name in ("dimension", "nondegeneracy", "injectivity", "rate", "period"):
        assert getattr(single, name) == pytest.approx(getattr(double, name), rel=1e-3)
