"""What jaxfb assumes of JAX beyond its everyday interface."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfb import _jax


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
        return _jax.error_if(x, x[0] < 0, 0, ["negative"])

    with jax.checking_leaks():
        assert jax.eval_shape(checked, jnp.ones(7)).shape == (7,)
