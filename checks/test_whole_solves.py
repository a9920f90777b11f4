"""Every regularizer through a whole solve, as XLA optimises it for users of a CPU.

That needs `--xla-defaults`. The sizes reach every kernel.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy import sparse

import jaxfb as fb
from tests import cvxpy_oracles, oracles
from tests.conformance.case import EXPORTED
from tests.conformance.cases.total_variation import variation


class Problem(NamedTuple):
    """Least squares with `rows` samples, and a regularizer as jaxfb and as cvxpy state it.

    Attributes:
        model: From a cvxpy variable to R(x), or to a list of constraints.
    """

    regularizer: fb.AbstractRegularizer
    model: Callable
    shape: tuple[int, ...] = (24,)
    rows: int = 60
    density: float = 1.0


def times(lam, kind):
    return lambda x: lam * cvxpy_oracles.norm(kind, x)


TREND = sparse.csr_array(np.diff(np.eye(24), 2, axis=0))
WEIGHTS = np.linspace(1.2, 0.1, 24)
PROBLEMS = {
    "wide": Problem(fb.L1(0.8), times(0.8, "l1"), (2400,)),
    "sparse": Problem(fb.L1(0.3), times(0.3, "l1"), (800,), density=0.2),
    "group": Problem(fb.GroupL1(1.2, oracles.BLOCK), times(1.2, "group"), (800,)),
    "linf": Problem(fb.LInf(3.0), times(3.0, "linf")),
    "slope": Problem(fb.Slope(WEIGHTS), lambda x: cvxpy_oracles.sorted_l1(WEIGHTS, x)),
    "nuclear": Problem(fb.Nuclear(1.5), times(1.5, "nuclear"), (4, 6)),
    "signal": Problem(fb.TotalVariation(0.5), times(0.5, "tv")),
    "image": Problem(fb.TotalVariation(0.2), lambda x: 0.2 * variation(x), (4, 6)),
    "trend": Problem(fb.GeneralizedL1(0.3, TREND), lambda x: 0.3 * cp.norm1(TREND @ x)),
    "elastic net": Problem(
        fb.ElasticNet(0.5, 0.4), lambda x: 0.5 * cp.norm1(x) + 0.2 * cp.sum_squares(x)
    ),
    "fused": Problem(fb.FusedLasso(0.2, 0.3), lambda x: 0.2 * cp.norm1(x) + 0.3 * variation(x)),
    "sparse group": Problem(
        fb.SparseGroupL1(0.3, 0.6, oracles.BLOCK),
        lambda x: 0.3 * cp.norm1(x) + times(0.6, "group")(x),
    ),
    "box": Problem(fb.Box(-0.3, 0.5), lambda x: [x >= -0.3, x <= 0.5]),
    "simplex": Problem(fb.Simplex(2.0), lambda x: [x >= 0, cp.sum(x) == 2]),
    "ball": Problem(fb.L1Ball(2.0), lambda x: [cp.norm1(x) <= 2]),
    "zero": Problem(fb.Zero(), lambda x: 0),
    "separable": Problem(fb.Separable(fb.L1(0.5)), times(0.5, "l1")),
}
WITH_KERNELS = "wide", "sparse", "linf", "slope", "nuclear", "signal", "image", "trend"
ACCURACY = {"float32": 1e-3, "float64": 1e-5}


@functools.cache
def instance(name):
    """A, y and cvxpy's solution."""
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    A = rng.normal(size=(problem.rows, np.prod(problem.shape))) / problem.rows**0.5
    A *= rng.random(A.shape) < problem.density
    y, x = rng.normal(size=problem.rows), cp.Variable(problem.shape)
    fit, penalty = 0.5 * cp.sum_squares(A @ cp.vec(x, order="C") - y), problem.model(x)
    objective, constraints = (fit, penalty) if isinstance(penalty, list) else (fit + penalty, [])
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.SCS, eps=1e-9)
    return sparse.csc_array(A) if problem.density < 1 else A, y, x.value


def assert_solves(name, dtype):
    problem, (A, y, expected) = PROBLEMS[name], instance(name)
    assert np.abs(expected).max() > 0.1
    with jax.enable_x64(dtype == "float64"):
        regularizer = jax.device_put(jax.device_get(problem.regularizer))
        x = fb.solve(fb.LeastSquares(A, y, shape=problem.shape), regularizer).x
    assert x.dtype == dtype
    np.testing.assert_allclose(x, expected, atol=ACCURACY[dtype] * np.abs(expected).max())


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, "float32") for name in PROBLEMS] + [(name, "float64") for name in WITH_KERNELS],
)
def test_as_optimised_for_users(name, dtype, pytestconfig):
    assert pytestconfig.getoption("xla_defaults")
    assert_solves(name, dtype)


def test_every_regularizer_has_a_problem():
    assert {type(problem.regularizer) for problem in PROBLEMS.values()} == set(EXPORTED)
