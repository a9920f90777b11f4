"""What is built from the caller's arrays keeps their values, and keeps no tracer alive."""

import gc

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse as sp

import jaxfb as fb
from jaxfb._jax.buffers import aligned_empty
from tests.problems import P1

SIDE = 160


def sparse(array):
    """A SciPy matrix whose entries are the memory of `array`."""
    matrix = sp.csc_array(array)
    matrix.data = array.ravel()
    return matrix


ONES = np.ones((SIDE, SIDE))
BUILDERS = {
    "A": lambda v: fb.LeastSquares(v, ONES),
    "transposed A": lambda v: fb.LeastSquares(v.T, ONES),
    "sparse A": lambda v: fb.LeastSquares(sparse(v), ONES),
    "function A": lambda v: fb.LeastSquares(lambda x: jnp.matmul(v, x), ONES, shape=ONES.shape),
    "lineax A": lambda v: fb.LeastSquares(lx.MatrixLinearOperator(v), ONES),
    "y": lambda v: fb.LeastSquares(ONES, v),
    "weights": lambda v: fb.Huber(ONES, ONES, 1.0, weights=v),
    "labels": lambda v: fb.Logistic(v, v),
    "args": lambda v: fb.Smooth(lambda x, args: jnp.sum(args["v"] * x), {"v": v}),
    "fn": lambda v: fb.Smooth(jax.tree_util.Partial(lambda v, x, _: jnp.sum(v * x), v)),
    "Convolution": lambda v: fb.Convolution(v, ONES.shape),
    "Mask": fb.Mask,
    "L1": fb.L1,
    "ElasticNet": lambda v: fb.ElasticNet(v, v),
    "GroupL1": lambda v: fb.GroupL1(v.ravel(), 1),
    "SparseGroupL1": lambda v: fb.SparseGroupL1(v, v.ravel(), 1),
    "GeneralizedL1": lambda v: fb.GeneralizedL1(v[0], v),
    "Box": lambda v: fb.Box(v, v),
}


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("dtype", ["float64", "float32", "int64"])
def test_later_changes_to_a_buffer_do_not_reach_what_was_built(name, dtype):
    # JAX takes over an aligned array, and does not copy it.
    buffer = aligned_empty((SIDE, SIDE), np.dtype(dtype))
    buffer[:] = 1
    leaves = jax.tree.leaves(BUILDERS[name](buffer))
    before = [np.array(leaf) for leaf in leaves]
    buffer *= 3
    for leaf, value in zip(leaves, before, strict=True):
        np.testing.assert_array_equal(leaf, value)


def test_later_changes_to_a_container_do_not_reach_a_separable():
    parts = {"w": fb.L1(1.0)}
    regularizer = fb.Separable(parts)
    parts["w"] = fb.L1(3.0)
    assert regularizer({"w": 2.0}) == 2


CLOSURES = {
    "operator": lambda A: fb.solve(fb.LeastSquares(lambda x: A @ x, P1[1], shape=2), fb.L1(1.0)),
    "smooth": lambda A: fb.solve(
        fb.Smooth(lambda x, _: jnp.sum((A @ x - P1[1]) ** 2) / 2), fb.L1(1.0), x0=np.zeros(2)
    ),
    "inclusion": lambda A: fb.solve_inclusion(
        fb.L1(1.0).prox, lambda x: (A @ x - P1[1]) @ A, np.zeros(2), cocoercivity=0.3
    ),
}


@pytest.fixture
def _small_heap():
    """JAX's leak checker walks every object, of which earlier tests leave millions."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.parametrize("name", CLOSURES)
@pytest.mark.slow
@pytest.mark.usefixtures("_small_heap")
def test_a_function_that_closes_over_a_traced_array_leaks_nothing(name):
    with jax.checking_leaks():
        found = jax.eval_shape(jax.grad(lambda A: CLOSURES[name](A).x.sum()), P1[0])
    assert found.shape == P1[0].shape
