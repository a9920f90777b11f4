"""What must hold of every input, tried on those that Hypothesis draws."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxfb as fb
from tests import oracles
from tests.problems import REGULARIZERS, Instance, small

pytestmark = pytest.mark.parametrize("kind", oracles.KINDS)
seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)

# Small whole numbers make ties, zeros and repeated columns common.
entries = st.one_of(st.integers(-2, 2).map(float), st.integers(-3000, 3000).map(lambda v: v / 997))
vectors = arrays(float, 12, elements=entries)
weights = st.sampled_from([0.01, 0.3, 1.0, 2.0, 40.0])
powers = st.integers(-10, 10).map(lambda exponent: 10.0**exponent)


def prox(kind, z, lam):
    return np.asarray(REGULARIZERS[kind](lam).prox(z.reshape(small(kind).shape)))


@seeded
@given(z=vectors, lam=weights)
def test_prox_is_optimal(kind, z, lam):
    x = prox(kind, z, lam)
    force = z.reshape(x.shape) - x
    assert oracles.dual_norm(kind, force) <= lam + 1e-12
    assert np.vdot(force, x) == pytest.approx(lam * oracles.norm(kind, x), abs=1e-11)


@seeded
@given(u=vectors, v=vectors, lam=weights)
def test_prox_is_firmly_non_expansive(kind, u, v, lam):
    change = (prox(kind, u, lam) - prox(kind, v, lam)).ravel()
    assert change @ change <= change @ (u - v) + 1e-11


def symmetry(kind, seed):
    """A permutation of the entries that leaves the norm unchanged."""
    rng, grid = np.random.default_rng(seed), np.arange(12).reshape(3, 4)
    if kind in ("group", "nuclear"):
        return grid[rng.permutation(3)][:, rng.permutation(4)].ravel()
    return grid.ravel()[::-1] if kind == "tv" else rng.permutation(12)


@seeded
@given(seed=st.integers(0, 99), a=powers, b=powers)
def test_solve_is_equivariant(kind, seed, a, b):
    problem, order = small(kind, seed), symmetry(kind, seed)
    moved = problem._replace(A=a * problem.A[:, order], y=b * problem.y, lam=a * b * problem.lam)
    expected = np.ravel(problem.solve().x)[order]
    np.testing.assert_allclose(np.ravel(moved.solve().x) * (a / b), expected, atol=1e-9)


@jax.jit(static_argnums=0)
def solve_together(kind, loss, lams):
    return jax.vmap(lambda lam: fb.solve(loss, REGULARIZERS[kind](lam), throw=False).x)(lams)


@seeded
@given(seed=st.integers(0, 99), lams=arrays(float, 3, elements=weights))
@pytest.mark.slow
def test_batched_equals_single(kind, seed, lams):
    problem = small(kind, seed)
    singles = [problem._replace(lam=lam).solve().x for lam in lams]
    np.testing.assert_allclose(solve_together(kind, problem.loss(), lams), singles, atol=1e-9)


@seeded
@given(
    A=arrays(float, (30, 12), elements=entries),
    y=arrays(float, 30, elements=entries),
    lam=weights,
    budget=st.sampled_from([3, 30, 300, None]),
    solver=st.sampled_from([fb.Hybrid(), fb.FISTA(restart=True)]),
    dtype=st.sampled_from(["float64", "float32"]),
)
@pytest.mark.slow
def test_success_implies_a_small_gap(kind, A, y, lam, budget, solver, dtype):
    # The ramp keeps y from being fitted by a constant, which would leave no gap to measure.
    A, y = (v.astype(dtype).astype(float) for v in (A, y + np.arange(30) / 8))
    problem = Instance(kind, A, y, float(np.asarray(lam, dtype)), small(kind).shape)
    solution = problem.solve(solver, dtype=dtype, max_steps=budget, throw=False)
    if solution.success:
        assert problem.gap(solution.x) <= (1e-8 if dtype == "float64" else 1e-4)
    else:
        assert budget or dtype == "float32" or not isinstance(solver, fb.Hybrid)
