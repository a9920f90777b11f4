"""Draws, solves and judges the problems of one family."""

import zlib
from typing import NamedTuple

import numpy as np

import jaxfb as fb
from benchmarks.stress import problems, solving, verdicts

PRECISIONS = ("float32", "float64")
HANG_SECONDS = 30
FAULTS = ("wrong objective", "wrong x", "wrong gradient", "hang")
FAILURES = ("right, but failed", "failed")


class Case(NamedTuple):
    """A problem, a direction in which to change it, and a cotangent for its x."""

    problem: problems.Problem
    direction: problems.Problem
    cotangent: np.ndarray

    def moved(self, t):
        """In float64, a step `t` along the direction."""
        problem, direction = self.problem.rounded("float64"), self.direction.rounded("float64")
        return Case(problem.moved(t, direction), direction, self.cotangent)


class Outcome(NamedTuple):
    """The verdict on one problem.

    Attributes:
        is_in_range: Whether the precision must solve it. Otherwise it may fail, but not be wrong.
        is_ordinary: Whether it is so far within the range that one failure is too many.
        verdict: "right", or one of `FAULTS` and `FAILURES`.
        checked: Which of "objective", "x" and "gradient" the references could judge.
        identified: Whether it succeeded with a verified structure.
    """

    family: str
    precision: str
    index: int
    is_in_range: bool
    is_ordinary: bool
    verdict: str
    checked: frozenset
    identified: bool
    status: str


def case(family, precision, seed, index):
    """A case that depends on these arguments alone, and its difficulty."""
    rng = np.random.default_rng([seed, zlib.crc32(f"{family.name}{precision}".encode()), index])
    problem, difficulty = problems.draw(rng, family, precision)
    direction = problems.direction(rng, family, problem).rounded(precision)
    cotangent = problems.gaussian(rng, family.entries, family.form == "complex")
    # The entry of a zero column need not be unique, as between two jumps of total variation.
    cotangent *= np.any(problem.A, axis=0).repeat(family.entries // family.size[1])
    return Case(problem, direction, family.determined(cotangent)), difficulty


def run(family, count, seed=0):
    """The outcomes of `count` problems in each precision."""
    return [o for precision in PRECISIONS for o in outcomes(family, precision, range(count), seed)]


def outcomes(family, precision, indices, seed=0):
    cases, difficulties = zip(*(case(family, precision, seed, i) for i in indices), strict=True)
    answers = solving.answers(family, precision, cases)
    for index, one, difficulty, answer in zip(indices, cases, difficulties, answers, strict=True):
        rng, status = np.random.default_rng([seed, index]), fb.Status(answer.status).name
        fault, checked = verdicts.judge_point(rng, family, precision, one.problem, answer.x)
        if status != "SUCCESS":
            verdict = "right, but failed" if checked and not fault else "failed"
        elif fault:
            verdict = f"wrong {fault}"
        elif difficulty.is_in_range and "x" in checked:
            verdict = _judge_gradient(rng, family, precision, one, answer, checked)
        else:
            verdict = "right"
        verdict = "hang" if answer.seconds > HANG_SECONDS else verdict
        identified = bool(answer.identified) and status == "SUCCESS"
        facts = *difficulty, verdict, frozenset(checked), identified, status
        yield Outcome(family.name, precision, index, *facts)


def _judge_gradient(rng, family, precision, case, answer, checked):
    """The verdict on a right x. Adds "gradient" to `checked` if it can be judged."""
    error = verdicts.slope_error(family, precision, case, answer)
    if error is None:
        return "right"
    agrees = error <= verdicts.GRADIENT_TOL[precision]
    if not agrees and verdicts.is_one_of_many(rng, family, case.problem, answer.x):
        return "right"
    checked.add("gradient")
    return "right" if agrees else "wrong gradient"
