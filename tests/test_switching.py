"""`Hybrid`'s transitions between its phases, which are functions of scalars: nothing is solved."""

import jax
import jax.numpy as jnp
import pytest

from jaxfb.solvers.hybrid import switching
from jaxfb.solvers.hybrid.switching import Observation, Outcome

# A point far from any solution, on a small manifold that a step would leave.
SEEN = dict.fromkeys(Observation._fields, False) | {
    "gain": 1.0,
    "noise": 1e-12,
    "dimension": 10,
    "can_identify": True,
}
OUTCOME = {"succeeded": True, "hit_boundary": False, "decrement": 0.0, "length": 0.0}
INERTIAL = {"inertial_steps": 29}
# At this dimension a Newton step costs as much as those 30 inertial steps, which gained 100.
NEWTON = INERTIAL | {"inertial_gain": 100.0, "newton_steps": 1}

_transition = jax.jit(switching.transition, static_argnums=3)


def transition(is_newton=True, **facts):
    def built(kind, defaults):
        values = {name: facts.pop(name, value) for name, value in defaults.items()}
        return kind(
            **{n: jnp.asarray(v, "i4" if type(v) is int else type(v)) for n, v in values.items()}
        )

    first = {name: v.item() for name, v in switching.first_cycle(jnp.zeros(()))._asdict().items()}
    parts = built(switching.Cycle, first), built(Outcome, OUTCOME), built(Observation, SEEN)
    assert not facts
    cycle, is_second = _transition(*parts, is_newton)
    return cycle, bool(is_second)


@pytest.mark.parametrize(
    ("facts", "begins"),
    [
        ({}, False),
        ({"is_stable": True}, True),
        ({"is_stable": True, "succeeded": False}, False),
        ({"is_stable": True, "is_provisional": True}, False),
        ({"is_within_tol": True}, True),
        ({"inertial_steps": 120}, True),
        ({"inertial_steps": 120, "backoff": 2}, False),
        ({"is_ill_conditioned": True}, True),
        ({"is_short": True}, False),
        ({"is_short": True, "gain": 0.0}, True),
        ({"is_crowded": True, "is_provisional": True, "dimension": 600}, True),
        ({"is_crowded": True, "dimension": 700}, False),
    ],
    ids=str,
)
def test_after_inertial_steps(facts, begins):
    assert transition(**INERTIAL | facts)[1] == begins


@pytest.mark.parametrize(
    ("facts", "goes_on"),
    [
        ({}, False),
        ({"is_stable": True}, True),
        ({"is_stable": True, "gain": 0.0}, False),
        ({"is_stable": True, "gain": 0.0, "is_converging": True}, True),
        ({"is_stable": True, "succeeded": False}, False),
        ({"hit_boundary": True, "newton_steps": 5}, True),
        ({"hit_boundary": True, "newton_steps": 5, "dimension": 400}, False),
        ({"hit_boundary": True, "newton_steps": 5, "dimension": 400, "gain": 1e5}, True),
        ({"backoff": 2, "gain": 101.0}, True),
        ({"backoff": 2, "gain": 99.0}, False),
        ({"is_short": True, "full_steps": 7}, True),
        ({"is_short": True, "full_steps": 8}, False),
        ({"is_short": True, "is_stationary": True}, False),
        ({"is_newton": False, "is_stable": True, "is_converging": True}, True),
        ({"is_newton": False, "is_stable": True}, False),
    ],
    ids=str,
)
def test_after_a_second_order_step(facts, goes_on):
    assert transition(**NEWTON | facts)[1] == goes_on


@pytest.mark.parametrize(
    ("facts", "backoff"),
    [
        ({"backoff": 4}, 8),
        ({"backoff": 16}, 16),
        ({"backoff": 4, "newton_gain": 200.0}, 2),
        ({"backoff": 4, "newton_steps": 30}, 2),
    ],
    ids=str,
)
def test_a_cycle_ends_with_a_new_backoff(facts, backoff):
    cycle, is_second = transition(**NEWTON | facts)
    assert not is_second and cycle.backoff == backoff
    assert (cycle.inertial_steps, cycle.newton_steps, cycle.inertial_gain) == (0, 0, 0)
    assert cycle.is_ill_conditioned == (facts.get("newton_steps") == 30)


def test_each_phase_is_credited_with_its_own_gain():
    cycle, _ = transition(**INERTIAL, gain=3.0)
    assert (cycle.inertial_gain, cycle.newton_gain) == (3, 0)
    cycle, _ = transition(**NEWTON, gain=3.0, is_stable=True)
    assert (cycle.inertial_gain, cycle.newton_gain) == (100, 3)
