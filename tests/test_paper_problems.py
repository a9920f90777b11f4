"""The five problems of §5.3, at the paper's sizes, and small ones against cvxpy."""

import jax
import numpy as np
import pytest

import jaxfb as fb
from tests import cvxpy_oracles, oracles
from tests.problems import REGULARIZERS, paper, small, structure_size

every_kind = pytest.mark.parametrize("kind", oracles.KINDS)


@every_kind
@pytest.mark.slow
def test_defaults_reach_the_gap_with_exact_structure(kind):
    problem = paper(kind)
    solution = problem.solve()
    assert problem.gap(solution.x) <= 1e-8
    assert structure_size(kind, solution.x) == solution.manifold.dimension < solution.x.size


@every_kind
@pytest.mark.slow
def test_hybrid_reaches_rounding_error_sooner_than_restarted_fista(kind):
    problem = paper(kind)
    hybrid = problem.solve(tol=1e-13)
    assert hybrid.num_second_order_steps >= 1
    assert problem.gap(hybrid.x) <= 1e-13
    steps = int(hybrid.num_steps)
    fista = problem.solve(fb.FISTA(restart=True), tol=1e-13, max_steps=steps, throw=False)
    assert fista.num_steps == steps
    assert problem.gap(fista.x) > 1e-11


@every_kind
@pytest.mark.slow
def test_float32_under_jit_and_vmap(kind):
    problem = paper(kind)
    lams = np.float32(problem.lam) * np.array([1, 2], np.float32)
    solve = jax.vmap(lambda loss, lam: fb.solve(loss, REGULARIZERS[kind](lam)), (None, 0))
    solutions = jax.jit(solve)(problem.loss("float32"), lams)
    assert solutions.x.dtype == np.float32
    dimensions = jax.vmap(lambda manifold: manifold.dimension)(solutions.manifold)
    for lam, x, dimension in zip(lams, solutions.x, dimensions, strict=True):
        assert problem._replace(lam=lam).gap(x) <= 1e-4
        assert structure_size(kind, x) == dimension


@every_kind
def test_agrees_with_cvxpy(kind):
    problem = small(kind)
    solution = problem.solve()
    assert 0 < solution.manifold.dimension < 12
    np.testing.assert_allclose(solution.x, cvxpy_oracles.solution(*problem), atol=1e-8)


@pytest.mark.parametrize("kind", ["group", "nuclear"])
@pytest.mark.slow
def test_nonlinear_conjugate_gradient(kind):
    problem = small(kind)
    solution = problem.solve(fb.Hybrid(second_order="cg"), tol=1e-13)
    assert solution.num_second_order_steps > 1
    assert problem.gap(solution.x) <= 1e-13
