"""The Optax transformation, against `trajectory` and against Algorithm 1 in NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxfb as fb
from jaxfb import optim
from tests import oracles

RNG = np.random.default_rng(0)
A, Y, X0 = RNG.normal(size=(6, 8)), RNG.normal(size=6), RNG.normal(size=8)
BETA, STEPS = 1 / np.linalg.norm(A, 2) ** 2, 30


def iterates(optimizer):
    def step(carried, _):
        params, state = carried
        updates, state = optimizer.update((A @ params - Y) @ A, state, params)
        return (optax.apply_updates(params, updates), state), optim.iterate(state)

    return jax.jit(lambda x: jax.lax.scan(step, (x, optimizer.init(x)), length=STEPS)[1])(X0)


@pytest.mark.parametrize(
    ("a", "b"),
    [(0.6, 0.2), (fb.BeckTeboulle(), None), (fb.OnlineInertia(0.8, c=0.1), fb.ChambolleDossal(3))],
)
def test_full_batches_reproduce_trajectory(a, b):
    loss, solver = fb.LeastSquares(A, Y, lipschitz=1 / BETA), fb.InertialFB(a, b, step=0.9)
    expected = fb.trajectory(loss, fb.L1(1.0), solver, STEPS, x0=X0).x[1:]
    found = iterates(optim.inertial_fb(0.9 * BETA, fb.L1(1.0), a, b))
    assert_allclose(found, expected, atol=1e-13)
    assert np.array_equal(found == 0, expected == 0) and np.any(found == 0)


def test_a_schedule_in_a_chain_follows_algorithm_1():
    def rate(k):
        return BETA / (1 + 0.1 * jnp.asarray(k, float))

    # Doubled gradients and weights at half of the rate take the same steps.
    halved = optim.inertial_fb(lambda k: rate(k) / 2, fb.GroupL1(2.0, oracles.BLOCK), 0.5, 0.1)
    expected = oracles.algorithm_1(
        "group", A, Y, 1.0, X0, lambda k, *_: (0.5, 0.1, float(rate(k))), STEPS
    )
    assert_allclose(iterates(optax.chain(optax.scale(2.0), halved)), expected[1:], atol=1e-13)


def test_it_trains_a_network_to_exactly_zero_groups():
    inputs = np.random.default_rng(1).normal(size=(1024, 6)).astype(np.float32)
    targets = np.tanh(inputs[:, 0]) - inputs[:, 1] / 2
    model = eqx.nn.MLP(6, "scalar", 8, 1, jnp.tanh, dtype=jnp.float32, key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_array)
    by_input = fb.GroupL1(0.02, np.tile(np.arange(6), (8, 1)))
    free = jax.tree.map(lambda _: fb.Zero(), params)
    regularizers = eqx.tree_at(lambda p: p.layers[0].weight, free, by_input)
    optimizer = optax.chain(
        optax.clip_by_global_norm(1.0), optim.inertial_fb(0.02, regularizers, a=0.8)
    )

    def error(params):
        return jnp.mean((jax.vmap(eqx.combine(params, rest))(inputs) - targets) ** 2)

    def step(_, carried):
        params, state = carried
        updates, state = optimizer.update(jax.grad(error)(params), state, params)
        return optax.apply_updates(params, updates), state

    trained = optim.iterate(jax.lax.fori_loop(0, 1000, step, (params, optimizer.init(params)))[1])
    weight = np.asarray(trained.layers[0].weight)
    assert weight.dtype == np.float32
    assert weight.any(axis=0).tolist() == [True, True, False, False, False, False]
    assert jax.jit(error)(trained) < 0.01


def test_half_precision_stays_and_buffers_can_be_donated():
    params = {"w": jnp.array([3.0, 0.25], jnp.bfloat16), "b": jnp.array(0.25, jnp.float32)}
    optimizer = optim.inertial_fb(0.5, {"w": fb.L1(1.0), "b": None}, a=0.5)
    update = jax.jit(lambda p, s: optimizer.update(p, s, p), donate_argnums=(0, 1))
    x = optim.iterate(update(params, optimizer.init(params))[1])
    assert (x["w"].tolist(), x["w"].dtype, x["b"].tolist()) == ([1, 0], jnp.bfloat16, 0.125)


def test_injected_hyperparameters_can_be_changed():
    build = optax.inject_hyperparams(optim.inertial_fb, static_args="regularizer")
    optimizer, params = build(learning_rate=0.1, regularizer=fb.L1(1.0)), jnp.array([3.0, 0.5])
    state = optimizer.init(params)
    state.hyperparams["learning_rate"] = jnp.array(0.5)
    _, state = optimizer.update(params, state, params)
    assert optim.iterate(state).tolist() == [1.0, 0.0]


def test_errors_name_the_argument():
    x, optimizer = jnp.ones(2), optim.inertial_fb(0.1, {"w": fb.L1(1.0)})
    with pytest.raises(ValueError, match="`learning_rate`"):
        optim.inertial_fb(-0.1, fb.L1(1.0))
    with pytest.raises(ValueError, match="`a`"):
        optim.inertial_fb(0.1, fb.L1(1.0), a=2.0)
    with pytest.raises(TypeError, match="`regularizer`"):
        optim.inertial_fb(0.1, {"w": 1.0})
    with pytest.raises(ValueError, match="`params`"):
        optimizer.update(x, optimizer.init(x))
    with pytest.raises(ValueError, match="`regularizer` must be a pytree prefix"):
        optimizer.update(x, optimizer.init(x), x)
    with pytest.raises(ValueError, match="`state`"):
        optim.iterate(optax.sgd(0.1).init(x))


def test_optax_finds_the_parameters_in_the_state():
    optimizer = optax.chain(optax.scale_by_adam(), optim.inertial_fb(0.1, fb.L1(1.0), a=0.5))
    state = optimizer.init({"w": jnp.ones(2)})
    doubled = optax.tree_utils.tree_map_params(optimizer, lambda v: 2 * v + 1, state)[1]
    assert doubled.x["w"].tolist() == [3, 3] and doubled.lead["w"].tolist() == [1, 1]
    assert (doubled.k, doubled.memory) == (state[1].k, state[1].memory)
