"""Kernels compile whole, and batch as any function does."""

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import pytest

import jaxfb as fb
from jaxfb._jax import in_one_piece, kernel, on_cpu
from jaxfb.linalg import banded_qr, cholesky, top_k
from jaxfb.linalg.cholesky import Submatrix
from jaxfb.prox import isotonic, union_find
from jaxfb.prox.condat import condat
from jaxfb.prox.flat_regions import Denoising, flat_regions
from jaxfb.solvers.hybrid import active_set


@kernel
def floored_sums(values, floor):
    return jax.lax.scan(lambda total, v: (jnp.maximum(total + v, floor),) * 2, floor, values)[1]


def test_a_kernel_batches_over_any_argument():
    values, floors = np.random.default_rng(0).normal(size=(3, 500)), np.array([-2.0, 0.0])
    found = jax.vmap(jax.vmap(floored_sums, (0, None)), (None, 0))(values, floors)
    sums = values.cumsum(axis=1)
    above_floor = sums - np.minimum(np.minimum.accumulate(sums, axis=1), 0)
    np.testing.assert_allclose(found, floors[:, None, None] + above_floor, atol=1e-12)


def entry_computation(function, *args):
    """The top level of the compiled program. A loop that is left there is dispatched piecemeal."""
    program = jax.jit(function).lower(*args).compile().as_text()
    return program[program.index("\nENTRY ") :]


def lasso_by_active_set(gram, gradient):
    pieces = fb.L1(0.5).pieces(gradient)
    return active_set.minimise(gram, gradient, 0 * gradient, pieces, 352, jnp.int32(9))


LONG = 6000
VALUES, LABELS, BANDS = np.ones(LONG), np.zeros(LONG, np.int32), np.ones((3, LONG))
EDGES = np.ones((79, 80)), np.ones((80, 79))
KERNELS = {
    "partition": (top_k.flagged_first, VALUES > 0),
    "counting sort": (lambda scores: top_k.top_k(scores, 2000), VALUES),
    "Cholesky": (
        lambda matrix, b, size: cholesky.solve(
            cholesky.factorise(Submatrix.leading(matrix, size)), size, b
        ),
        np.eye(256),
        np.ones(256),
        np.int32(9),
    ),
    "active set": (jax.vmap(lasso_by_active_set, (None, 0)), np.eye(600), np.ones((64, 600))),
    "banded QR": (banded_qr.factorise, BANDS, VALUES > 0),
    "banded solve": (banded_qr.lift, banded_qr.Rotations(BANDS.T, BANDS.T), BANDS.T, VALUES),
    "components": (union_find.components, tuple(edges > 0 for edges in EDGES)),
    "means": (union_find.levelled, LABELS, VALUES),
    "isotonic": (isotonic.non_increasing, VALUES),
    "signal": (condat, VALUES[:512], np.ones(())),
    "signals": (jax.vmap(condat), np.ones((64, 128)), np.ones(64)),
    "image": (flat_regions, Denoising(np.ones((80, 80)), np.ones(())), EDGES, np.ones(())),
}


@pytest.mark.parametrize("name", KERNELS)
def test_xla_compiles_a_kernel_whole(name):
    entry = entry_computation(*KERNELS[name])
    assert "xla_cpu_small_call" in entry
    assert " while(" not in entry


def test_a_loop_that_sorts_is_not_compiled_whole():
    def sort_again(values):
        return jax.lax.fori_loop(0, 9, lambda _, v: jnp.sort(jnp.sin(v)), values)

    assert " while(" in entry_computation(sort_again, VALUES)


def test_a_kernel_may_ignore_an_argument():
    @kernel
    def first(used, _, empty):
        return jax.lax.fori_loop(0, 0, lambda _, v: v + empty.sum(), used) + 1

    def count(start):
        return jax.lax.while_loop(lambda v: v < 3, lambda v: first(v, 2 * v, jnp.ones(0)), start)

    assert jax.jit(count)(0.0) == 3


@pytest.mark.parametrize(
    ("release", "is_marked"),
    [((0, 10, 2), True), ((0, 11, 2), True), ((0, 12, 0), False), ((3, 0, 0), False)],
)
def test_every_release_gets_the_loop_and_only_old_ones_the_mark(release, is_marked, monkeypatch):
    monkeypatch.setattr(jaxlib.version, "__version_info__", release)
    smooth = in_one_piece(lambda v: jax.lax.fori_loop(0, 9, lambda _, v: v + jnp.roll(v, 1), v))
    program = jax.jit(lambda v: on_cpu(smooth, jnp.sort, v)).lower(VALUES).as_text()
    assert "stablehlo.while" in program and "stablehlo.sort" not in program
    assert ("xla_cpu_small_call" in program) == is_marked
    assert ("optimization_barrier" in program) == is_marked


@pytest.mark.parametrize(("release", "is_marked"), [((0, 12, 2), True), ((0, 13, 0), False)])
def test_a_long_kernel_gets_the_mark_only_from_known_releases(release, is_marked, monkeypatch):
    monkeypatch.setattr(jaxlib.version, "__version_info__", release)
    count = kernel(lambda v: jax.lax.fori_loop(0, 9, lambda _, v: v + 1, v), is_long=True)
    assert ("xla_cpu_small_call" in jax.jit(count).lower(VALUES).as_text()) == is_marked


@pytest.mark.parametrize("size", [100, 3000])
def test_highest_scores_come_first(size):
    rng = np.random.default_rng(0)
    scores = rng.permutation(np.r_[10 ** rng.uniform(-6, 0, size - 20), [3.0] * 10, [0.0] * 10])
    order = jax.jit(top_k.top_k, static_argnums=1)(scores, size)
    assert sorted(order.tolist()) == list(range(size))
    found, wanted = (np.maximum(v, 1e-4) for v in (scores[order], np.sort(scores)[::-1]))
    np.testing.assert_allclose(found, wanted, rtol=0.004)
