"""The active-set method that a CPU uses for least squares with `L1`, `ElasticNet` or `Box`."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfb as fb
from jaxfb.linalg.conjugate_basis import Basis
from jaxfb.regularizers.base import Pieces
from jaxfb.solvers.hybrid import active_set
from jaxfb.solvers.hybrid.free_set import Factorisation
from tests import cvxpy_oracles, oracles

ROWS, COLUMNS = 10, 27


def test_a_basis_stays_the_inverse_while_variables_come_and_go():
    rng, slots = np.random.default_rng(0), 8
    root = rng.normal(size=(20, 12))
    H, held = root.T @ root, {}
    add, remove, combine = map(jax.jit, (Basis.add, Basis.remove, Basis.combine))
    basis = Basis(jnp.full((slots, slots + 12), jnp.nan), jnp.int32(0))
    for variable in rng.integers(12, size=300, dtype=np.int32):
        if variable in held:
            coordinates = jnp.asarray(rng.normal(size=slots))
            before, slot = np.array(combine(basis, coordinates)), held.pop(variable)
            basis, coordinates = remove(basis, slot, coordinates)
            # A projection changes H times the vector by nothing on the variables that stay.
            after, stay = np.array(combine(basis, coordinates)), slots + np.array(list(held), int)
            np.testing.assert_allclose(np.take(after, stay), np.take(before, stay), atol=1e-12)
        elif len(held) < slots:
            held[variable] = np.int32(min(set(range(slots)) - set(held.values())))
            basis = add(
                basis, held[variable], variable, H[variable], np.zeros(()), np.zeros(slots)
            )[0]
    directions = np.asarray(basis.rows)[: len(held), list(held.values())]
    expected = np.linalg.inv(H[np.ix_(list(held), list(held))])
    np.testing.assert_allclose(directions.T @ directions, expected, atol=1e-13)


@jax.jit
def minimise(A, y, x0, pieces, max_steps, factorisation=None):
    gradient = (A @ x0 - y) @ A
    return active_set.minimise(A.T @ A, gradient, x0, pieces, 32, max_steps, factorisation)


def no_factorisation():
    rows = Factorisation.rows_like(COLUMNS, 32, np.dtype(float))
    return Factorisation.of_none(jnp.zeros_like(rows), COLUMNS)


def design(rng, kind):
    A = rng.normal(size=(ROWS, COLUMNS))
    if kind == "duplicates":
        A[:, 9:] = np.hstack([A[:, :9], -A[:, :9]])
    if kind == "ties":
        A = rng.integers(-1, 2, A.shape).astype(float)
    if kind == "raw":
        A *= 10 ** rng.uniform(-2, 2, COLUMNS) * (rng.random(COLUMNS) < 0.9)
    return A, rng.integers(-3, 4, ROWS).astype(float)


def some_pieces(rng, name):
    def some(value, otherwise=0.0, share=0.3):
        return np.where(rng.random(COLUMNS) < share, value, otherwise)

    changed = {
        "lasso": {},
        "weights": {"weight": some(np.inf, some(0.0, rng.random(COLUMNS), 0.1))},
        "faint": {"weight": 1e-30},
        "positive": {"lower": 0.0},
        "elastic net": {"weight": 0.01, "ridge": 0.5},
        "box": {"weight": 0.0, "lower": some(0.05, -0.1), "upper": some(np.inf, 0.1)},
        "everything": {"ridge": some(1.0), "lower": some(-0.2, -np.inf), "upper": some(0.1, 1.0)},
    }[name]
    pieces = Pieces(0.1, 0.0, -np.inf, np.inf)._replace(**changed)
    return Pieces(*(np.broadcast_to(v, COLUMNS) for v in pieces))


@pytest.mark.parametrize("kind", ["random", "duplicates", "ties", "raw"])
@pytest.mark.parametrize(
    "name", ["lasso", "weights", "faint", "positive", "elastic net", "box", "everything"]
)
def test_the_method_alone_reaches_the_minimum_from_any_start(name, kind):
    rng = np.random.default_rng(0)
    (A, y), pieces, x = design(rng, kind), some_pieces(rng, name), cp.Variable(COLUMNS)
    is_fixed = np.isinf(pieces.weight)
    lower, upper = (np.where(is_fixed, 0, v).clip(-1e4, 1e4) for v in pieces[2:])
    penalty = np.where(is_fixed, 0, pieces.weight) @ cp.abs(x) + pieces.ridge / 2 @ x**2
    objective = cp.sum_squares(A @ x - y) / 2 + penalty
    cvxpy_oracles.minimise(objective, x, [x >= lower, x <= upper])
    least = objective.value
    zero, x0, budget = np.zeros(COLUMNS), rng.normal(size=COLUMNS), np.int32(500)
    # It leaves features free that the starts below have at 0, out of bounds or of either sign.
    other = minimise(A, rng.normal(size=ROWS), zero, pieces, budget, no_factorisation())
    for found in (
        minimise(A, y, zero, pieces, budget),
        minimise(A, y, x0, pieces, budget),
        *(minimise(A, y, v, pieces, budget, other.factorisation) for v in (zero, x0, other.x)),
    ):
        x.value = np.asarray(found.x)
        assert found.steps < budget and np.all((lower <= x.value) & (x.value <= upper))
        assert objective.value <= least + 1e-9 * (y @ y)


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_columns_near_the_ends_of_float32(unit):
    rng = np.random.default_rng(0)
    (A, y), pieces = design(rng, "random"), some_pieces(rng, "lasso")._replace(weight=0.01 * unit)
    arguments = jax.tree.map(np.float32, (unit * A, y, rng.normal(size=COLUMNS) / unit, pieces))
    x = unit * np.asarray(minimise(*arguments, np.int32(500)).x, float)
    assert oracles.relative_gap("l1", A, y, 0.01, x) <= 1e-4


def test_every_step_descends_and_the_budget_holds():
    rng = np.random.default_rng(0)
    (A, y), pieces, values = design(rng, "random"), some_pieces(rng, "lasso"), []
    for budget in np.arange(10, dtype=np.int32):
        x, steps, *_ = minimise(A, y, np.zeros(COLUMNS), pieces, budget)
        assert steps == budget
        values.append(np.sum((A @ x - y) ** 2) / 2 + 0.1 * np.abs(x).sum())
    assert np.all(np.diff(values) < 0)


def test_a_start_on_the_right_manifold_counts_no_step():
    rng = np.random.default_rng(0)
    (A, y), pieces = design(rng, "random"), some_pieces(rng, "lasso")
    x = minimise(A, y, np.zeros(COLUMNS), pieces, np.int32(500)).x
    found = minimise(A, y, 1.0001 * np.asarray(x), pieces, np.int32(1))
    assert found.steps == 0
    np.testing.assert_allclose(found.x, x, atol=1e-13)


def test_a_factorisation_is_resumed_and_not_rebuilt():
    rng, budget = np.random.default_rng(0), np.int32(500)
    (A, y), pieces = design(rng, "random"), some_pieces(rng, "lasso")
    first = minimise(A, y, np.zeros(COLUMNS), pieces, budget, no_factorisation())
    weaker = pieces._replace(weight=0.999 * pieces.weight)
    # With no budget it can add nothing to a factorisation.
    found = minimise(A, y, first.x, weaker, np.int32(0), first.factorisation)
    assert oracles.relative_gap("l1", A, y, 0.0999, np.asarray(found.x)) < 1e-14
    jax.tree.map(np.testing.assert_array_equal, found.factorisation, first.factorisation)
    np.testing.assert_array_equal(minimise(A, y, first.x, weaker, np.int32(0)).x, first.x)


@pytest.mark.slow
def test_float32_gets_every_digit():
    rng = np.random.default_rng(0)
    A, weights = 3 + rng.normal(size=(60, 40)), rng.uniform(0.5, 2, 60)
    ys = 50 + rng.normal(size=(20, 5)) @ A[:, :5].T + 0.1 * rng.normal(size=(20, 60))
    A, weights, ys = (v.astype("float32") for v in (A, weights, ys))

    def solve(y):
        return fb.solve(fb.LeastSquares(A, y, weights=weights, intercept=True), fb.L1(10.0))

    found = jax.jit(jax.vmap(solve))(ys)
    assert np.all(found.identified)
    A, weights, ys = (v.astype(float) for v in (A, weights, ys))
    A -= np.average(A, 0, weights)
    exact = np.zeros(found.x.shape)
    for y, signs, row in zip(ys, np.sign(found.x), exact, strict=True):
        used, pull = A[:, signs != 0], 10 * signs[signs != 0]
        row[signs != 0] = np.linalg.solve(used.T * weights @ used, y * weights @ used - pull)
    # The damping of the factorisation alone would leave four times eps.
    error = np.linalg.norm(np.asarray(found.x, float) - exact)
    assert error <= np.finfo("f").eps * np.linalg.norm(exact)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_a_long_path_does_not_wear_its_factorisation_down(dtype):
    rng = np.random.default_rng(0)
    A, y = (rng.normal(size=shape).astype(dtype) for shape in ((30, 100), 30))
    lams = np.geomspace(1, 1e-4, 2000) * np.abs(y @ A).max()
    found, A = fb.path(fb.LeastSquares(A, y), fb.L1(1.0), lams), A.astype(float)
    assert np.mean(found.num_second_order_steps) < 1.5
    for lam, x in zip(*(np.asarray(v, float)[50::20] for v in (found.lams, found.x)), strict=True):
        (Q, R), signs = np.linalg.qr(A[:, x != 0]), np.sign(x[x != 0])
        exact = np.linalg.solve(R, y @ Q - lam * np.linalg.solve(R.T, signs))
        assert np.all(np.sign(exact) == signs)
        assert np.abs((y - A[:, x != 0] @ exact) @ A).max() <= lam * (1 + 1e-3)
        rounding = 10 * np.finfo(dtype).eps * np.linalg.cond(R)
        assert np.linalg.norm(x[x != 0] - exact) <= rounding * np.linalg.norm(exact)


@pytest.mark.slow
def test_paths_under_vmap_carry_no_factorisation():
    rng, lams = np.random.default_rng(0), np.geomspace(5, 0.05, 6)
    A, ys = rng.normal(size=(ROWS, COLUMNS)), rng.normal(size=(3, ROWS))
    paths = jax.jit(jax.vmap(lambda y: fb.path(fb.LeastSquares(A, y), fb.L1(1.0), lams).x))
    for y, xs in zip(ys, np.asarray(paths(ys)), strict=True):
        for lam, x in zip(lams, xs, strict=True):
            assert oracles.relative_gap("l1", A, y, lam, x) <= 1e-12
    rows = Factorisation.rows_like(COLUMNS, 16, A.dtype).shape
    program = paths.lower(ys).as_text()
    assert "<{}x{}xf64>".format(*rows) in program and "<3x{}x{}x".format(*rows) not in program


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.slow
def test_a_sweep_with_its_own_data_for_each_member(dtype):
    """It has two blocks that overlap, and a member whose NaN must reach no other."""
    rng = np.random.default_rng(0)
    A, ys = rng.normal(size=(ROWS, COLUMNS)).astype(dtype), rng.normal(size=(100, ROWS))
    lams = np.abs(ys @ A).max(axis=1) * 10 ** rng.uniform(-3, 0.1, 100)
    ys[3, 0] = np.nan

    def solve(y, lam):
        return fb.solve(fb.LeastSquares(A, y), fb.L1(lam), throw=False)

    found = jax.jit(jax.vmap(solve))(ys.astype(dtype), lams)
    assert np.flatnonzero(~(found.success & found.identified)).tolist() == [3]
    for y, lam, x in zip(*(np.delete(v, 3, axis=0) for v in (ys, lams, found.x)), strict=True):
        gap = oracles.relative_gap("l1", A.astype(float), y, lam, x.astype(float))
        assert gap <= {"float64": 1e-12, "float32": 1e-4}[dtype]
    # Inertial steps would take hundreds.
    assert np.median(found.num_steps) <= 2 * ROWS


def wide_path(lams):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(12, 700))
    y, weights = rng.normal(size=12), np.r_[np.inf, 0, rng.uniform(0.5, 2, 698)]
    lams = np.asarray(lams) * np.abs(y @ A).max()
    found = fb.path(fb.LeastSquares(A, y), fb.L1(weights), lams)
    for lam, x, objective in zip(lams, np.asarray(found.x), found.objective, strict=True):
        assert x[0] == 0
        x, gradient, bounds = x[1:], ((A @ x - y) @ A)[1:], lam * weights[1:]
        assert np.all(np.abs(gradient) <= bounds + 1e-10)
        np.testing.assert_allclose(-gradient[x != 0], (bounds * np.sign(x))[x != 0], atol=1e-10)
        assert objective == pytest.approx(np.sum((A[:, 1:] @ x - y) ** 2) / 2 + bounds @ np.abs(x))
    return found


@pytest.mark.parametrize("lams", [np.geomspace(2, 0.3, 7), [1e-4, 3, 0.01, 0.01, 0.5, 1e-3, 1]])
def test_a_wide_path_is_screened_on_a_fine_grid_and_on_a_coarse_one(lams, monkeypatch):
    monkeypatch.setattr("jaxfb.api.path._path", None)
    found = wide_path(lams)
    assert np.all(found.identified)
    dimensions = jax.vmap(lambda manifold: manifold.dimension)(found.manifold)
    np.testing.assert_array_equal(dimensions, np.count_nonzero(found.x, axis=1))


@pytest.mark.slow
def test_a_path_that_screening_cannot_finish():
    # At λ = 0 the rounding error of every feature's gradient is a violation.
    assert np.all(wide_path([1, 0.5, 0.3, 0.2, 0.1, 0.01, 0]).success)
