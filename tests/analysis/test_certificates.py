"""(ND), (RI), points that are no solutions, and every kind of loss."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfb as fb
from jaxfb.prox.null_spaces.base import FlatMap
from jaxfb.prox.null_spaces.iterative import IterativeNullSpace
from tests.analysis.runs import instance, mismatch

IDENTITY = np.eye(3)
TWINS = np.array([[1.0, 1, 0], [0, 0, 0.5], [0, 0, 0]])


def lasso(A, y):
    return fb.LeastSquares(A, y), fb.L1(1.0)


def test_margin_and_injectivity_of_a_lasso():
    problem, x = instance("l1")
    A, support = np.asarray(problem.A), x != 0
    analysis = fb.analyze(problem.loss, problem.regularizer, x)
    assert int(analysis.dimension) == support.sum()
    assert analysis.gamma == pytest.approx(1 / np.linalg.norm(A, 2) ** 2)
    assert analysis.nondegeneracy == pytest.approx(
        1 - np.abs((A @ x - problem.y) @ A)[~support].max()
    )
    assert analysis.injectivity == pytest.approx(np.linalg.svd(A[:, support])[1][-1] ** 2)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("offset", [0, 1e-9])
def test_a_degenerate_solution_has_a_margin_of_exactly_zero(seed, offset):
    # Rotated, so that rounding lands on either side of the edge.
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    A = rotation * [2, 1, 1]
    analysis = fb.analyze(*lasso(A, rotation @ [4.5, 1, 0]), [2, offset, 0])
    assert analysis.nondegeneracy == 0
    assert not analysis.is_unique
    assert "(ND)        Fails" in str(analysis)


@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.parametrize(("a", "expected"), [(0, 0.875), (0.99, 0.99)])
def test_without_injectivity_the_rate_is_that_of_theorem_4_15(a, expected, matrix_free):
    problem = lasso(TWINS, [3, 4, 0])
    analysis = fb.analyze(*problem, [0.5, 1.5, 4], fb.InertialFB(a), matrix_free=matrix_free)
    assert analysis.injectivity == 0
    assert analysis.rate == pytest.approx(expected)
    assert "Theorem 4.15" in str(analysis)
    assert "May not be unique" in str(analysis)


def test_inertia_alone_sets_the_rate_in_the_kernel():
    problem, solver = lasso([[1.0, 1]], [3]), fb.InertialFB(0.5)
    xs = np.asarray(fb.trajectory(*problem, solver, 70, x0=[3.0, -1]).x)
    errors = np.linalg.norm(xs - xs[-1], axis=1)
    assert mismatch(fb.analyze(*problem, xs[-1], solver).rate, errors[21] / errors[20]) < 1e-6


def test_lanczos_finds_the_least_eigenvalue_beside_a_large_kernel():
    A = np.random.default_rng(0).normal(size=(200, 400)) * np.geomspace(1, 0.01, 400)
    x = np.ones(400)
    analysis = fb.analyze(fb.LeastSquares(A, A @ x), fb.Zero(), x)
    values = np.linalg.svd(A, compute_uv=False) ** 2
    assert analysis.is_matrix_free
    assert analysis.converged
    assert analysis.injectivity == 0
    assert 1 - analysis.rate == pytest.approx(values[-1] / values[0], rel=1e-4)


def test_curvature_of_the_regularizer_stands_in_for_injectivity():
    analysis = fb.analyze(fb.LeastSquares([[1.0, 1]], [4]), fb.ElasticNet(1.0, 1.0), [1.0, 1])
    assert analysis.injectivity == 0
    assert analysis.is_unique
    assert analysis.rate == pytest.approx(1 / (1 + 0.5))


@pytest.mark.slow
def test_a_hessian_that_vanishes_at_one_point_gives_no_linear_rate():
    def analysis(flatness):
        loss = fb.Smooth(lambda x, c: x[0] ** 2 + c * x[1] ** 4, flatness, lipschitz=4.0)
        return fb.analyze(loss, fb.Zero(), np.zeros(2))

    assert analysis(0.0).rate == pytest.approx(0.5)
    assert analysis(1.0).rate == 1
    assert "no linear rate" in str(analysis(1.0))


@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_manifold_of_one_point(matrix_free):
    problem = lasso(IDENTITY, [0.5, 0, 0])
    analysis = fb.analyze(*problem, np.zeros(3), fb.InertialFB(0.5), matrix_free=matrix_free)
    assert (analysis.dimension, analysis.rate, analysis.nondegeneracy) == (0, 0, 0.5)
    assert analysis.is_unique


@pytest.mark.parametrize("x", [[0.0, 0, 0], [2, -1, 1e-3], [2, np.nan, 0]])
def test_a_point_that_is_no_solution_is_refused(x):
    with pytest.raises(ValueError, match="`x` is not a solution"):
        fb.analyze(*lasso(IDENTITY, [3, -2, 0.5]), x)


def test_under_vmap_a_point_that_is_no_solution_has_no_rate():
    problem = lasso(IDENTITY, [3, -2, 0.5])
    batch = jax.vmap(lambda x: fb.analyze(*problem, x))(jnp.array([[2.0, -1, 0], [1, 1, 1]]))
    assert batch.is_solution.tolist() == batch.is_unique.tolist() == [True, False]
    assert np.isnan(batch.rate).tolist() == [False, True]
    assert "1 at solutions" in str(batch)
    assert "not a solution" in str(jax.tree.map(lambda v: v[1], batch))


def test_a_solution_is_checked_against_the_problem_given():
    loss, regularizer = lasso(IDENTITY, [3, -2, 0.5])
    solution = fb.solve(loss, regularizer, fb.ForwardBackward())
    assert fb.analyze(loss, regularizer, solution).nondegeneracy == pytest.approx(0.5)
    with pytest.raises(ValueError, match="not a solution"):
        fb.analyze(loss, fb.L1(1.1), solution)
    with pytest.raises(ValueError, match="another kind of regularizer"):
        fb.analyze(loss, fb.LInf(1.0), solution)


@pytest.mark.parametrize(
    "solver",
    [
        lambda: fb.Hybrid(),
        lambda: fb.FISTA(restart=True),
        lambda: fb.ForwardBackward(step=fb.Backtracking()),
    ],
)
def test_a_solver_with_no_fixed_rate_is_refused(solver):
    with pytest.raises(TypeError, match="no fixed rate"):
        fb.analyze(*lasso(IDENTITY, [3, -2, 0.5]), [2.0, -1, 0], solver())


def test_logistic_loss():
    analysis = fb.analyze(fb.Logistic([[1.0]], [1]), fb.L1(0.25), [np.log(3)])
    assert analysis.injectivity == pytest.approx(3 / 16)
    assert analysis.rate == pytest.approx(1 - 4 * 3 / 16)


@pytest.mark.slow
def test_a_complex_pytree_with_no_lipschitz_constant():
    def fn(x, _):
        return (
            jnp.sum(jnp.abs(x["z"] - jnp.array([3 + 4j, 0.25j])) ** 2) / 2 + 2 * (x["t"] - 1) ** 2
        )

    x = {"z": jnp.array([2.4 + 3.2j, 0]), "t": jnp.array(0.75)}
    analysis = fb.analyze(fb.Smooth(fn), fb.L1(1.0), x)
    assert analysis.dimension == 3
    assert analysis.nondegeneracy == pytest.approx(0.75)
    assert (analysis.gamma, analysis.rate) == pytest.approx((0.25, 0.75))
    assert "no `lipschitz`" in str(analysis)


@pytest.mark.slow
def test_a_margin_that_is_only_a_bound_refutes_nothing():
    def report(y, x):
        loss = fb.LeastSquares(np.eye(4), np.ravel(y), shape=(2, 2))
        return str(fb.analyze(loss, fb.TotalVariation(0.5), np.array(x)))

    assert "margin at least 0.333" in report([[4, 0], [0, 0]], [[3, 1 / 3], [1 / 3, 1 / 3]])
    assert "Undecided" in report([[1, 1], [0, 0]], np.full((2, 2), 0.5))


def test_a_dimension_that_is_only_a_bound_is_reported_as_one():
    @jax.jit
    def count(D, chosen):
        flat = FlatMap(D, D.shape[1:], D.shape[:1])
        kernel = IterativeNullSpace(flat, jnp.array(2.0), chosen)
        return kernel.dimension, kernel.dimension_is_bound

    # The edges of a triangle: any two are independent, and all three are not.
    edges = np.pad([[1.0, -1, 0], [0, 1, -1], [1, 0, -1]], [(0, 0), (0, 1100)])
    D, nullity = fb.GeneralizedL1(1.0, edges).D, 1103 - int(np.linalg.matrix_rank(edges))
    assert count(D, np.array([True, True, False])) == (nullity, False)
    dimension, is_bound = count(D, np.ones(3, bool))
    assert is_bound and dimension >= nullity

    exact = fb.analyze(*lasso(IDENTITY, [3, -2, 0.5]), [2.0, -1.0, 0.0])
    assert "Dimension 2." in str(exact)
    assert "Dimension at most 2" in str(dataclasses.replace(exact, dimension_is_bound=is_bound))


def test_it_lowers_for_accelerators():
    def rate(A, y, x):
        loss = fb.LeastSquares(A, y, shape=x.shape)
        return fb.analyze(loss, fb.Nuclear(1.0), x, fb.InertialFB(0.8, 0.2)).rate

    # Large enough that the dense and the matrix-free programs are both in it.
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in [(9, 400), (9,), (20, 20)]]
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(rate), platforms=["cuda", "tpu"])(*shapes)
    assert "callback" not in exported.mlir_module()
