"""A prox function, or a dict of regularizers, wherever a regularizer is asked for."""

import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from sklearn.linear_model import Lasso

import jaxfb as fb
from jaxfb import optim, spectral
from jaxfb.estimators import GeneralizedLinearEstimator
from tests.problems import P1

# Its solution is (2 − λ, 1) up to λ = 2, then (0, 2 − λ/2).
LOSS = fb.LeastSquares(*P1)


def soft(z, threshold):
    return jnp.sign(z) * jnp.maximum(jnp.abs(z) - threshold, 0)


def shrink(z, lam, step):
    return soft(z, lam * step)


def as_in_jaxopt(x, l1reg=None, scaling=1.0):
    return soft(x, (1.0 if l1reg is None else l1reg) * scaling)


def l1(x, lam):
    return lam * jnp.abs(x).sum()


class Shrink(eqx.Module):
    lam: jax.Array

    def __call__(self, z, gamma):
        return soft(z, self.lam * gamma)


@pytest.mark.parametrize(
    ("regularizer", "lam"),
    [
        (fb.Prox(lambda z, gamma: soft(z, 2 * gamma)), 2),
        (fb.Prox(lambda z, t, lam=2: soft(z, lam * t)), 2),
        (fb.Prox(lambda z, gamma=1.0, lam=2: soft(z, lam * gamma)), 2),
        (fb.Prox(lambda z, unused, step: soft(z, step)), 1),
        (fb.Prox(lambda z, unused, scaling=1.0: soft(z, scaling)), 1),
        (fb.Prox(shrink, 2.0), 2),
        (fb.Prox(as_in_jaxopt), 1),
        (fb.Prox(as_in_jaxopt, 2.0), 2),
        (fb.Prox(functools.partial(as_in_jaxopt, l1reg=2.0)), 2),
        (fb.Prox(Shrink(jnp.array(2.0))), 2),
        (fb.Prox(fb.L1(2.0).prox), 2),
    ],
)
def test_every_form_receives_the_step(regularizer, lam):
    assert regularizer.prox([3.0, -0.1], 0.5).tolist() == [3 - lam / 2, 0]


@pytest.mark.parametrize(
    ("regularizer", "message"),
    [
        (lambda z: z, "lambda z, gamma: project"),
        (lambda z, lam=0.1, step=1.0: z, "not clear how to give the step"),
        (optax.projections.projection_simplex, "not clear how to give the step"),
        (lambda x, gamma: jnp.abs(x).sum(), "`prox` must return the shape of x"),
        (fb.L1, "`regularizer` must be an object such as `L1"),
        (0.1, "`regularizer` must be an object such as `L1"),
        (None, r"pass `Zero\(\)`"),
        ({"w": fb.L1(1.0)}, "For one array, pass one regularizer"),
    ],
)
def test_what_is_no_prox_is_refused_with_a_remedy(regularizer, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fb.solve(LOSS, regularizer)


def test_what_a_prox_cannot_give_is_refused_with_a_remedy():
    for attempt, remedy in [
        (lambda: fb.path(LOSS, as_in_jaxopt), "Pass `lams`"),
        (lambda: fb.lambda_max(LOSS, as_in_jaxopt), "Choose the range"),
        (lambda: fb.duality_gap(LOSS, as_in_jaxopt, [1.0, 1.0]), "`Solution.residual`"),
        (lambda: fb.basis_pursuit(*P1, as_in_jaxopt), "Use `solve`"),
        (lambda: fb.analyze(LOSS, as_in_jaxopt, [1.0, 1.0]), "subclass `AbstractPartlySmooth`"),
        (lambda: fb.Prox(as_in_jaxopt)([1.0]), "value="),
    ]:
        with pytest.raises(TypeError, match=remedy):
            attempt()


def test_the_objective_needs_a_value():
    bare = fb.solve(LOSS, as_in_jaxopt)
    assert_allclose(bare.x, [1, 1], atol=1e-6)
    assert bare.objective is None and bare.manifold is None
    assert_allclose(fb.solve(LOSS, fb.Prox(shrink, 1.0, value=l1)).objective, 2.5)


@pytest.mark.parametrize(
    "wrong",
    [lambda z, gamma: soft(z, 0.1), lambda z, bound: z.clip(-bound, bound)],
    ids=["ignored", "as_a_bound"],
)
@pytest.mark.slow
def test_a_function_that_misuses_the_step_is_no_success(wrong):
    found = fb.solve(fb.LeastSquares(P1[0], 1000 * P1[1]), wrong, throw=False)
    assert found.status == fb.Status.INVALID_REGULARIZER
    assert "multiply its weights" in found.status.message


@pytest.mark.parametrize(
    "make",
    [lambda lam: lambda z, gamma: soft(z, lam * gamma), functools.partial(fb.Prox, shrink)],
    ids=["closure", "args"],
)
@pytest.mark.slow
def test_derivatives_under_jit_and_vmap(make):
    with jax.checking_leaks():
        slopes = jax.jit(jax.vmap(jax.grad(lambda lam: fb.solve(LOSS, make(lam)).x.sum())))
        assert_allclose(slopes(jnp.array([1.0, 3.0])), [-1, -0.5], atol=1e-6)


@pytest.mark.slow
def test_paths_sweeps_folds_and_estimators():
    lams, expected = [3.0, 1.0], [[0, 0.5], [1, 1]]
    path = fb.path(LOSS, as_in_jaxopt, lams)
    swept = fb.sweep(lambda lam, loss: (loss, lambda z, step: shrink(z, lam, step)), lams, LOSS)
    for found in (path, swept):
        assert_allclose(found.x, expected, atol=1e-6)
        assert found.objective is None
    mean = fb.LeastSquares(np.ones((4, 1)), [1, 1, 3, 3])
    folds = fb.cross_validate(mean, as_in_jaxopt, [0.0, 4.0], folds=2)
    assert_allclose(folds.scores, [[2, 2], [0.5, 4.5]], atol=1e-6)
    X = np.random.default_rng(0).normal(size=(20, 4))
    ours = GeneralizedLinearEstimator(regularizer=as_in_jaxopt, alpha=0.3, tol=1e-10)
    peer = Lasso(0.3, tol=1e-12).fit(X, X[:, 0])
    assert_allclose(ours.fit(X, X[:, 0]).coef_, peer.coef_, atol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(ours)).predict(X), peer.predict(X), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_without_a_value_a_weak_penalty_is_not_overlooked(dtype, unit):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(30, 60))
    y = unit * A[:, :3].sum(axis=1)
    lam = 1e-4 * float(np.abs(A.T @ y).max())
    found = fb.solve(fb.LeastSquares(A.astype(dtype), y.astype(dtype)), fb.Prox(shrink, lam))
    peer = Lasso(lam / 30, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(A, y)
    assert found.x.dtype == dtype
    assert_allclose(found.x / unit, peer.coef_ / unit, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("noise", [0.0, 3.0])
def test_a_projection_with_and_without_an_exact_fit(dtype, noise):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(40, 20))
    y = A @ rng.random(20) + noise * rng.normal(size=40)
    found = fb.solve(fb.LeastSquares(A.astype(dtype), y.astype(dtype)), lambda z, _: z.clip(0))
    assert_allclose(found.x, nnls(A, y)[0], atol=1e-3 if dtype == "float32" else 1e-6)


def distance(x, target):
    return optax.tree.norm(optax.tree.sub(x, target), squared=True) / 2


TARGET = {"w": jnp.array([3.0, 0.5]), "b": jnp.array([0.5, -1.0, 2.0])}
NEAREST = fb.Smooth(distance, TARGET, lipschitz=1.0)
START = optax.tree.zeros_like(TARGET)


def test_a_dict_keeps_the_manifolds_of_its_parts():
    regularizer = {"w": fb.L1(1.0), "b": None}
    found = fb.solve(NEAREST, regularizer, x0=START)
    assert_allclose(found.x["w"], [2, 0])
    assert_allclose(found.x["b"], TARGET["b"])
    assert found.identified and found.manifold.dimension == 4
    with pytest.raises(ValueError, match="Give it the same keys"):
        fb.solve(NEAREST, {"w": fb.L1(1.0)}, x0=START)


@pytest.mark.slow
def test_the_analysis_takes_a_dict():
    regularizer, x = {"w": fb.L1(1.0), "b": None}, TARGET | {"w": jnp.array([2.0, 0.0])}
    assert fb.analyze(NEAREST, regularizer, x).nondegeneracy == pytest.approx(0.5)
    assert spectral.linearize(NEAREST, regularizer, x).H.shape == (4, 4)
    assert spectral.recovery_certificate(NEAREST, regularizer, x).holds


@pytest.mark.slow
def test_a_prox_in_a_dict_sees_its_own_part_and_is_differentiated():
    def total(lam):
        regularizer = {"w": lambda z, gamma: soft(z, lam * gamma), "b": fb.Box(0.0, 1.0)}
        x = fb.solve(NEAREST, regularizer, x0=START).x
        return x["w"].sum() + x["b"].sum()

    assert_allclose(jax.jit(jax.value_and_grad(total))(1.0), (3.5, -1))


@pytest.mark.slow
def test_solve_and_optim_take_the_same_prefix_of_a_model():
    model = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    params = eqx.filter(model, eqx.is_array)
    nothing = jax.tree.map(lambda _: None, params)
    regularizer = eqx.tree_at(
        lambda m: (m.layers[0].weight, m.layers[1].weight),
        nothing,
        (fb.L1(0.2), lambda z, gamma: z.clip(0)),
        is_leaf=lambda node: node is None,
    )
    first, second = (layer.weight for layer in params.layers)
    expected = eqx.tree_at(
        lambda m: [layer.weight for layer in m.layers], params, [soft(first, 0.2), second.clip(0)]
    )
    solved = fb.solve(fb.Smooth(distance, params, lipschitz=1.0), regularizer, x0=params).x
    optimizer = optim.inertial_fb(1.0, regularizer)
    _, state = optimizer.update(optax.tree.zeros_like(params), optimizer.init(params), params)
    for found in (solved, optim.iterate(state)):
        assert eqx.tree_equal(found, expected, atol=1e-12)
