"""An infinite weight holds its entry or its group at 0, as the adaptive Lasso needs."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfb as fb
from tests.problems import P0

Y = np.array([3.0, 4.0, -6.0, 8.0])
HELD = np.array([1, 1, np.inf, np.inf])
# Each regularizer, its prox at Y, and the derivative of that in a factor on the regularizer.
CASES = {
    "l1": (fb.L1(HELD), [2, 3, 0, 0], [-1, -1, 0, 0]),
    "net": (fb.ElasticNet(HELD, 1.0), [1, 1.5, 0, 0], [-1, -1.25, 0, 0]),
    "group": (fb.GroupL1([1, np.inf], 2), [2.4, 3.2, 0, 0], [-0.6, -0.8, 0, 0]),
    "sparse group": (
        fb.SparseGroupL1([np.inf, 1, 1, 1], [1, np.inf], 2),
        [0, 2, 0, 0],
        [0, -2, 0, 0],
    ),
}
every_case = pytest.mark.parametrize("name", CASES)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_adaptive_lasso(dtype):
    loss = fb.LeastSquares(*(v.astype(dtype) for v in P0))
    solution = fb.solve(loss, fb.L1([1, np.inf, 1]), x0=np.ones(3))
    assert_allclose(solution.x, [2, 0, 0], rtol=1e-6)
    assert solution.objective == pytest.approx(4.625) and solution.identified


@every_case
def test_value_prox_and_certificates(name):
    regularizer, x, _ = CASES[name]
    loss = fb.LeastSquares(np.eye(4), Y)
    assert_allclose(regularizer.prox(Y), x)
    assert not regularizer.prox(Y, 0.0)[2:].any()
    assert regularizer(x) < regularizer(Y) == np.inf
    assert fb.duality_gap(loss, regularizer, x) <= 1e-12
    top = {"group": 5, "sparse group": 2}.get(name, 4)
    assert fb.lambda_max(loss, regularizer) == pytest.approx(top)


@every_case
@pytest.mark.slow
def test_path_and_its_derivative(name):
    regularizer, x, slope = CASES[name]

    def solutions(lams):
        found = fb.path(fb.LeastSquares(np.eye(4), Y), regularizer, lams).x
        return found[0], found

    jacobian, found = jax.jacrev(solutions, has_aux=True)(np.array([1.0, 0.0]))
    assert_allclose(found, [x, np.where(x, Y, 0)])
    assert_allclose(jacobian[:, 0], slope, atol=1e-12)


def test_a_ridge_weight_must_be_finite():
    with pytest.raises(ValueError, match="`l2`"):
        fb.ElasticNet(1.0, np.inf)
