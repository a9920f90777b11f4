"""Kernels compile whole, and batch as any function does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfb._kernels import ranking, whole
from jaxfb._kernels.whole import kernel


@kernel
def floored_sums(values, floor):
    return jax.lax.scan(lambda total, v: (jnp.maximum(total + v, floor),) * 2, floor, values)[1]


def test_a_kernel_batches_over_any_argument():
    values, floors = np.random.default_rng(0).normal(size=(3, 500)), np.array([-2.0, 0.0])
    found = jax.vmap(jax.vmap(floored_sums, (0, None)), (None, 0))(values, floors)
    sums = values.cumsum(axis=1)
    above_floor = sums - np.minimum(np.minimum.accumulate(sums, axis=1), 0)
    np.testing.assert_allclose(found, floors[:, None, None] + above_floor, atol=1e-12)


def test_xla_keeps_a_kernel_in_one_piece():
    def smooth(values):
        return jax.lax.fori_loop(0, 9, lambda _, v: v + jnp.roll(v, 1), values)

    def program(function):
        return jax.jit(function).lower(np.ones(5000)).compile().as_text()

    assert "xla_cpu_small_call" in program(kernel(smooth))
    assert "xla_cpu_small_call" not in program(smooth)


def test_a_kernel_may_ignore_an_argument():
    @kernel
    def first(used, _, empty):
        return jax.lax.fori_loop(0, 0, lambda _, v: v + empty.sum(), used) + 1

    def count(start):
        return jax.lax.while_loop(lambda v: v < 3, lambda v: first(v, 2 * v, jnp.ones(0)), start)

    assert jax.jit(count)(0.0) == 3


def test_an_untested_jaxlib_gets_no_kernel(monkeypatch):
    flags = np.arange(9) % 4 == 1

    def has_kernel():
        program = jax.jit(lambda flags: ranking.flagged_first(flags)).lower(flags)
        order = np.asarray(program.compile()(flags))
        assert order[:2].tolist() == [1, 5]
        assert sorted(order) == list(range(9))
        return "xla_cpu_small_call" in program.as_text()

    assert has_kernel() == jax.__version__.startswith(whole.TESTED_RELEASES)
    monkeypatch.setattr(whole, "TESTED_RELEASES", ())
    assert not has_kernel()


@pytest.mark.parametrize("size", [100, 3000])
def test_highest_scores_come_first(size):
    rng = np.random.default_rng(0)
    scores = rng.permutation(np.r_[10 ** rng.uniform(-6, 0, size - 20), [3.0] * 10, [0.0] * 10])
    order = jax.jit(ranking.highest, static_argnums=1)(scores, size)
    assert sorted(order.tolist()) == list(range(size))
    found, wanted = (np.maximum(v, 1e-4) for v in (scores[order], np.sort(scores)[::-1]))
    np.testing.assert_allclose(found, wanted, rtol=0.004)
