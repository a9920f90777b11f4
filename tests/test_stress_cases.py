"""Problems from the stress test that each need one of the solver's safeguards."""

import jax
import numpy as np
import pytest

import jaxfb as fb
from benchmarks.stress import runs, solving, verdicts
from benchmarks.stress.families import FAMILIES

CASES = {
    "stall far from the minimiser": ("squares, positive l1, 16x32, dense", "float32", 13),
    "stall on a curved manifold": ("squares, nuclear, 16x32, complex", "float32", 32),
    "a noisy Newton system": ("squares, nuclear, 16x32, complex", "float32", 15),
    "new rows lost in rounding": ("squares, dense trend, 16x32, dense", "float64", 78),
    "curvature lost in rounding": ("squares, nuclear, 16x32, dense", "float32", 61),
    "a large column in every tangent": ("squares, simplex, 16x32, dense", "float32", 82),
    "R lost in the objective": ("logistic, group, 16x32, dense", "float32", 4),
    "a long last step on a curved manifold": ("squares, nuclear, 16x32, complex", "float32", 84),
    "a stall among exact fits": ("squares, elastic net, 16x32, dense", "float32", 79),
    "a long step that overflows": ("squares, half-open box, 16x32, dense", "float32", 15),
    "weak columns in a sparse group": ("squares and intercept, group, 20x600", "float32", 8),
    "a large change of the intercept": ("tweedie and intercept, elastic net", "float32", 23),
    "a dual point with an intercept": ("tweedie and intercept, elastic net", "float32", 29),
    "zero counts fitted by tiny means": ("poisson and intercept, l1", "float32", 43),
    "a huge x and no gap": ("smooth, l1, 16x32, dense", "float64", 64),
}
MAY_FAIL = {"stall far from the minimiser", "a stall among exact fits", "a huge x and no gap"}


def family_named(prefix):
    (family,) = (family for family in FAMILIES if family.name.startswith(prefix))
    return family


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.exhaustive_except("stall far from the minimiser")
def test_the_answer_is_never_wrong(name):
    prefix, precision, index = CASES[name]
    family = family_named(prefix)
    with jax.numpy_dtype_promotion("standard"):
        (outcome,) = runs.outcomes(family, precision, [index])
    assert outcome.verdict in ("right", *(runs.FAILURES if name in MAY_FAIL else ()))


def near_copies(family, precision, index):
    """The case at 24 neighbouring values of λ, which round differently, and their answers."""
    case, _ = runs.case(family, precision, 0, index)
    lams = case.problem.lam + np.arange(24, dtype=precision) * np.spacing(case.problem.lam)
    cases = [case._replace(problem=case.problem._replace(lam=lam)) for lam in lams]
    with jax.numpy_dtype_promotion("standard"):
        return cases, list(solving.answers(family, precision, cases))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_backtracking_does_not_shrink_the_step_to_nothing_on_rounding_errors():
    _, answers = near_copies(family_named("huber, elastic net"), "float32", 33)
    assert all(answer.status != fb.Status.DIVERGED.code for answer in answers)


@pytest.mark.slow
def test_a_small_entry_enters_whatever_the_rounding():
    prefix, precision, index = CASES["a large change of the intercept"]
    family = family_named(prefix)
    cases, answers = near_copies(family, precision, index)
    for one, answer in zip(cases, answers, strict=True):
        rng = np.random.default_rng(0)
        fault, checked = verdicts.judge_point(rng, family, precision, one.problem, answer.x)
        assert answer.identified and fault is None and "x" in checked


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("index", "is_unique"), [(0, True), (6, False)], ids=["unique", "not"])
def test_the_judge_excuses_a_gradient_only_if_x_is_not_unique(index, is_unique, monkeypatch):
    # The second problem has a zero column, whose entry may lie anywhere between its neighbours.
    family = family_named("tweedie, tv, 40x16")
    monkeypatch.setattr(verdicts, "slope_error", lambda *_: 1.0)
    with jax.numpy_dtype_promotion("standard"):
        (outcome,) = runs.outcomes(family, "float64", [index])
    assert outcome.verdict == ("wrong gradient" if is_unique else "right")
    assert ("gradient" in outcome.checked) == is_unique
