"""What jaxfb assumes of JAX beyond its everyday interface."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfb as fb
from benchmarks.accelerators.cost import estimate
from jaxfb import _jax
from tests import user_functions


def test_jit_works_inside_other_transformations():
    double = _jax.jit(lambda x: 2 * x)
    assert double(jnp.ones(())) == 2
    assert jax.jit(lambda: double(np.ones(())))() == 2
    assert jax.jit(jax.grad(double))(1.0) == 2


def test_a_batch_runs_one_branch_only():
    def choose(needed):
        return _jax.smallest_fit(needed, [2, 4, 8], lambda size: jnp.int32(size))

    assert jax.vmap(choose)(jnp.array([1, 3])).tolist() == [4, 4]
    assert [int(choose(jnp.array(needed))) for needed in (2, 3, 99)] == [2, 4, 8]


def test_a_traced_program_keeps_no_array_that_was_closed_over():
    def scaled(factors):
        x = jax.ShapeDtypeStruct((3,), factors.dtype)
        program, constants, _ = _jax.trace(lambda x: factors * x, x)
        programs.append(program)
        return program(constants, jnp.ones(3))[0]

    programs = []
    with jax.checking_leaks():
        assert jax.jit(scaled)(jnp.arange(3.0)).tolist() == [0, 1, 2]
    assert scaled(np.full(3, 5.0)).tolist() == [5, 5, 5]
    assert programs[0] == programs[1]


def test_a_check_that_may_raise_leaks_no_tracer():
    def checked(x):
        return _jax.error_if(x, (x[0] < 0).astype(jnp.int32), ["", "negative"])

    with jax.checking_leaks():
        assert jax.eval_shape(checked, jnp.ones(7)).shape == (7,)


@pytest.mark.parametrize("steps", [0, 1, 4, 9])
def test_loops_give_the_same_in_their_accelerator_form(steps):
    def loops(steps):
        def doubled(state):
            return state[0] + 1, 2 * state[1]

        start = jnp.int32(0), jnp.int32(1)
        by_test = _jax.while_loop(lambda state: state[0] < steps, doubled, start, chunk=4)
        by_count = _jax.repeat_up_to(9, steps, doubled, start)
        return by_test[1], by_count[1], _jax.select(steps > 0, doubled, start)[1]

    expected = (2**steps, 2**steps, 2 if steps else 1)
    on_accelerator, cost = estimate(loops, np.int32(steps))
    assert jax.jit(loops)(np.int32(steps)) == on_accelerator == expected
    assert cost.waits == max(-(-steps // 4), 1)


def test_the_compiler_does_not_multiply_out_data_that_is_closed_over():
    loss = fb.LeastSquares(np.random.default_rng(0).normal(size=(90, 40)), np.ones(90))
    solve = jax.jit(lambda lam: fb.solve(loss, fb.L1(lam), throw=False).x)
    makers = set(re.findall(r"f64\[40,40\]\S* (\w+)\(", solve.lower(1.0).compile().as_text()))
    assert makers and "constant" not in makers


@pytest.mark.parametrize("is_function", [False, True])
def test_only_an_accelerator_is_asked_for_the_highest_precision(is_function):
    @jax.jit
    def gradient(A, x):
        operator = (lambda x: A @ x) if is_function else A
        return fb.LeastSquares(operator, jnp.ones_like(x), shape=300).gradient(x)

    A, x = np.random.default_rng(0).normal(size=(300, 300)), np.linspace(-1, 1, 300)
    single = A.astype(np.float32), x.astype(np.float32)
    with jax.enable_x64(False), jax.default_matmul_precision("bfloat16"):
        traced, found = gradient.trace(*single), gradient(*single)
        for platform in ("cpu", "cuda", "tpu"):
            program = traced.lower(lowering_platforms=(platform,)).as_text()
            products = re.findall(r"stablehlo\.dot_general.*", program)
            assert {"HIGHEST" in product for product in products} == {platform != "cpu"}
    exact = (A @ x - 1) @ A
    assert np.linalg.norm(np.asarray(found) - exact) <= 1e-6 * np.linalg.norm(exact)


def precisions(function, *args):
    """For each platform, whether the products of the program ask for the highest precision."""
    with jax.enable_x64(False):
        traced = jax.jit(function).trace(*args)
        texts = {p: traced.lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "cuda")}
    products = r"stablehlo\.(?:dot_general|convolution).*"
    return {p: {"HIGHEST" in s for s in re.findall(products, text)} for p, text in texts.items()}


@pytest.mark.parametrize("form", user_functions.FORMS)
@pytest.mark.slow
def test_products_in_a_users_function_have_full_precision(form):
    Q, y, _ = user_functions.instance(np.float32)

    def gradients(Q, y):
        batch = jax.vmap(lambda Q, lam: form(Q, y, lam), (None, 0))
        return jax.grad(lambda *own: jnp.sum(batch(*own) ** 2), (0, 1))(Q, jnp.ones(2))

    found = precisions(gradients, Q, y)
    assert found["cuda"] == {True}
    # The methods of a class are not traced apart, so a CPU is asked too.
    assert found["cpu"] == {False} or form is user_functions.subclass


def test_a_users_function_may_ask_for_less_precision():
    def gradient(product):
        loss = fb.Smooth(lambda x, _: jnp.sum(product(x, x)))
        return precisions(loss.gradient, np.ones(3, np.float32))["cuda"]

    def in_a_block(u, v):
        with jax.default_matmul_precision("tensorfloat32"):
            return u @ v

    assert gradient(jnp.dot) == gradient(jnp.convolve) == {True}
    assert gradient(in_a_block) == gradient(lambda *v: jnp.dot(*v, precision="default")) == {False}


@pytest.mark.parametrize("shape", [(3,), (4,), (11,), (2, 2), (5, 3), (3, 9), (0,)])
def test_nested_batches_share_one_bound_on_their_width(shape):
    widths = []

    def counting(width, function):
        function = jax.custom_batching.custom_vmap(function)

        @function.def_vmap
        def _(size, batched, x):
            widths.append(width * size)
            return counting(width * size, lambda x: x)(x), True

        return function

    function = _jax.in_chunks(4, lambda x, shared: shared * counting(1, lambda x: x)(x))
    for _ in shape:
        function = jax.vmap(function, (0, None))
    x = np.arange(float(np.prod(shape))).reshape(shape)
    np.testing.assert_array_equal(function(x, 2.0), 2 * x)
    assert widths[-1] <= 4


def test_nested_loops_do_not_double_the_program():
    def nested(depth, x):
        step = jnp.exp if depth == 0 else lambda x: nested(depth - 1, x)
        return _jax.while_loop(lambda x: x < 5, step, x, chunk=2)

    def copies(depth):
        traced = jax.jit(lambda x: nested(depth, x)).trace(jnp.zeros(()))
        program = traced.lower(lowering_platforms=("cuda",)).as_text()
        return len(re.findall(r"call @one_chunk", program))

    # The innermost loop runs a chunk ahead of its first test, and the others do not.
    assert [copies(depth) for depth in range(3)] == [2, 3, 4]
