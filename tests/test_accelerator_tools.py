"""The scripts that inspect accelerator programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfb as fb
from benchmarks.accelerators import audit, capacity, cases, compilers
from jaxfb.losses.base import AbstractLoss
from tests.conformance.case import EXPORTED


@pytest.fixture(autouse=True)
def as_users_run():
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@pytest.mark.slow
def test_the_cases_hold_every_loss_and_regularizer():
    found = set()
    for case in cases.CASES.values():
        loss, lam = case.instance(shrink=100)
        regularizer = cases.regularizer_for(case, loss, lam)
        parts = regularizer.tree.values() if isinstance(regularizer, fb.Separable) else ()
        found |= set(map(type, (loss, regularizer, *parts)))
    exported = [getattr(fb, name) for name in fb.__all__]
    losses = {c for c in exported if isinstance(c, type) and issubclass(c, AbstractLoss)}
    assert found == losses | set(EXPORTED)


def test_the_audit_sees_the_accelerator_form_alone():
    def entry_by_entry(x):
        return jax.lax.scan(lambda total, v: (total + v, total), 0.0, x.ravel())[0]

    def program(x):
        x += jax.lax.platform_dependent(x, cpu=lambda x: entry_by_entry(x[1:]), default=jnp.sum)
        small, large = (jnp.linalg.svdvals(v)[0] for v in (x[:32], x))
        return jax.lax.cond(small > large, jax.jit(entry_by_entry), jnp.sum, x)

    found = audit.faults(program, np.ones((33, 4), np.float32))
    assert found == ["a loop of 132 passes", "svd of shape (33, 4)"]


@pytest.mark.parametrize("name", cases.CASES, ids=lambda name: name.replace(" ", "-"))
@pytest.mark.slow
def test_no_loop_over_entries_or_members(name):
    assert audit.faults(*cases.staged(name, "gradient of sweep")) == []


def test_places_to_wait():
    text = """
      %a = s32[] while(%b), condition=%c, backend_config={"known_trip_count":{"n":"4"}}
      %d = s32[] while(%a), condition=%c
      %e = s32[] conditional(%d, %a, %a)
    """
    assert compilers.Compiled(0, 0, text).places_to_wait == 2


def test_the_largest_size_that_fits():
    assert capacity.largest(lambda size: 100 + 3 * size, 10, room=10_500) == (3400, 10_300)
    size, memory = capacity.largest(lambda size: size**2, 10, room=10_500)
    assert memory == size**2 <= 10_500
