"""A seeded slice of the stress test, and checks that its judge can tell right from wrong."""

import jax
import numpy as np
import pytest

from benchmarks.stress import runs, verdicts
from benchmarks.stress.__main__ import passes
from benchmarks.stress.families import FAMILIES
from benchmarks.stress.reference import reference_for

NAMED = {family.name: family for family in FAMILIES}
SLICE = [
    "squares, tv, 40x16, dense, vmap",
    "squares, nuclear, 16x32, dense, alone",
    "poisson and intercept, l1, 20x600, dense, alone",
    "smooth, prox l1, 40x16, dense, alone",
    "squares, l1, 16x32, dense, alone, FISTA",
    "logistic, l1, 60x40, dense, alone, repeated",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", SLICE)
def test_no_answer_is_wrong_and_ordinary_problems_are_solved(name):
    with jax.numpy_dtype_promotion("standard"):
        outcomes = runs.run(NAMED[name], 8)
    assert not [o for o in outcomes if o.verdict in runs.FAULTS]
    assert any(o.is_ordinary for o in outcomes)
    assert not [o for o in outcomes if o.is_ordinary and o.verdict != "right"]


RAW_COLUMNS = {
    "weak columns in a strong group": ("logistic, group, 16x32, dense, alone", 0, [4]),
    "a Jacobian that could overflow": ("squares, prox group, 40x16, dense, vmap", 0, [12]),
    "the curvature of a bare prox": ("squares, prox group, 40x16, dense, vmap", 103, [30, 65]),
    "a bare prox at the largest λ": ("squares, prox group, 40x16, dense, vmap", 104, [48]),
    "a small group of a bare prox": ("squares, prox group, 40x16, dense, vmap", 211, [61]),
    "a zero or a large column in a run": ("squares, tv, 16x32, dense, alone", 101, [5, 29]),
    "weak columns that saturate": ("squares, linf, 16x32, dense, alone", 101, [6, 36, 51]),
    "a large column on a face": ("logistic, l1 ball, 40x16, dense, vmap", 101, [5, 70]),
    "a bare prox's gradient": ("squares, prox half-open box, 40x16, dense, alone", 101, [14, 30]),
    "small entries on a face": ("huber, simplex, 40x16, dense, vmap", 211, [29]),
    "a bare prox with no weight": ("smooth, prox l1, 40x16, dense, alone", 103, [49, 54]),
    "a shift of all classes": ("multinomial, nuclear, 40x16, dense, alone", 103, [31]),
    "a near fit, with no gap": ("squares, half-open box, 40x16, dense, alone, FISTA", 103, [65]),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", RAW_COLUMNS)
def test_extreme_units_in_float32(kind):
    name, seed, indices = RAW_COLUMNS[kind]
    with jax.numpy_dtype_promotion("standard"):
        outcomes = list(runs.outcomes(NAMED[name], "float32", indices, seed))
    assert [outcome.verdict for outcome in outcomes] == ["right"] * len(indices)


@pytest.mark.parametrize("precision", runs.PRECISIONS)
@pytest.mark.parametrize("variant", ["", ", FISTA"])
def test_the_judge_catches_a_perturbed_x(variant, precision):
    family = NAMED["squares, l1, 16x32, dense, alone" + variant]
    cases = (runs.case(family, precision, 0, index) for index in range(100))
    problem = next(case.problem for case, difficulty in cases if difficulty.is_ordinary)
    reference, rng = reference_for(family, problem), np.random.default_rng(0)
    x = reference.minimiser(reference.objective(np.zeros(family.entries))) * problem.unit.item()
    assert verdicts.judge_point(rng, family, precision, problem, x)[0] is None
    moved = x + 0.01 * np.abs(x).max() * rng.normal(size=x.shape)
    assert verdicts.judge_point(rng, family, precision, problem, moved)[0] is not None


@pytest.mark.slow
@pytest.mark.parametrize(("index", "is_unique"), [(0, True), (6, False)], ids=["unique", "not"])
def test_the_judge_excuses_a_gradient_only_if_x_is_not_unique(index, is_unique, monkeypatch):
    # The second problem has a zero column, whose entry may lie anywhere between its neighbours.
    family = NAMED["tweedie, tv, 40x16, dense, alone"]
    monkeypatch.setattr(verdicts, "slope_error", lambda *_: 1.0)
    with jax.numpy_dtype_promotion("standard"):
        (outcome,) = runs.outcomes(family, "float64", [index])
    assert outcome.verdict == ("wrong gradient" if is_unique else "right")
    assert ("gradient" in outcome.checked) == is_unique


def test_only_rare_failures_of_hard_problems_pass():
    right = runs.Outcome("", "float32", 0, True, False, "right", frozenset(), True, "SUCCESS")
    failed, rest = right._replace(verdict="failed"), [right] * 199
    assert passes([*rest, failed, failed._replace(is_in_range=False)])
    assert not passes([*rest, failed, failed])
    assert not passes([*rest, failed._replace(is_ordinary=True)])
    for fault in runs.FAULTS:
        assert not passes([*rest, right._replace(verdict=fault, is_in_range=False)])
