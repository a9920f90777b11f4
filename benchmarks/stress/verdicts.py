"""Judges an answer: its objective and x against cvxpy, and its gradient by finite differences."""

import numpy as np

from benchmarks.stress import problems, solving
from benchmarks.stress.reference import ROUNDING, reference_for

OBJECTIVE_TOL = {"float32": 1e-4, "float64": 1e-8}
# cvxpy and finite differences are what limit these two in float64.
X_TOL = {"float32": 1e-3, "float64": 1e-4}
GRADIENT_TOL = {"float32": 1e-3, "float64": 1e-4}
# A relative change of the data that each precision resolves with ease.
RESOLVED = {"float32": 1e-4, "float64": 1e-7}
# The step of the finite differences, which are taken in float64.
STEP = RESOLVED["float64"]


def judge_point(rng, family, precision, problem, x):
    """What is wrong with x, if anything; and what could be checked: "objective", "x" or less."""
    if not np.isfinite(x).all():
        return "objective", {"objective"}
    eps, reference = np.finfo(precision).eps.item(), reference_for(family, problem)
    z = x.astype(reference.A.dtype) / problem.unit.item()
    if reference.violation(z) > ROUNDING * eps * np.abs(z).sum():
        return "objective", {"objective"}
    objective = reference.objective(z)
    size = max(objective, reference.rounding(z, eps), 1e-30)
    best = reference.minimiser(size)
    # An optimum of 0 has no relative accuracy, so a fit to within the tolerance of y will do.
    is_exact_fit = objective <= OBJECTIVE_TOL[precision] ** 2 * reference.objective(0 * z)
    excused = reference.misfit(z) if is_exact_fit else 0
    rivals = [*reference.fits(), *([] if best is None else [best])]
    for rival in rivals:
        slack = reference.rounding(z, eps) + reference.rounding(rival, eps) + excused
        slack += reference.gain_outside(rival)
        if objective > (1 + OBJECTIVE_TOL[precision]) * reference.objective(rival) + slack:
            return "objective", {"objective"}
    if best is None:
        return None, set()
    if family.is_first_order:
        return None, {"objective"}

    # Where x is 0, its size is that of a step from there.
    scale = max(np.linalg.norm(best), reference.target_size() / (np.linalg.norm(reference.A) or 1))
    distance = np.linalg.norm(family.determined(z - best))
    if distance <= X_TOL[precision] * scale:
        return None, {"objective", "x"}
    # Two minimisers, as of equal columns, differ by the rounding of this comparison alone.
    is_beaten = reference.objective(best) < objective * (1 - ROUNDING * np.finfo(float).eps)
    if is_beaten and _uncertainty(rng, family, precision, problem, best, size) < distance / 10:
        return "x", {"objective", "x"}
    return None, {"objective"}


def is_one_of_many(rng, family, problem, x):
    """Whether errors at float64's level move the minimiser beyond even float32's tolerance.

    Such an x can match cvxpy's by chance. Differences then show which solution the solver picks.
    """
    reference = reference_for(family, problem)
    size = max(reference.objective(x.astype(reference.A.dtype) / problem.unit.item()), 1e-30)
    if (best := reference.minimiser(size)) is None:
        return False
    moved = _uncertainty(rng, family, "float64", problem, best, size)
    return bool(X_TOL["float32"] * np.linalg.norm(best) < moved < np.inf)


def _uncertainty(rng, family, precision, problem, best, size):
    """How far the minimiser moves with errors in the data and in its optimality condition.

    It is large if the solution is not unique, or if the precision or cvxpy cannot resolve it.
    """
    error, distances = max(ROUNDING * np.finfo(precision).eps.item(), 1e-9), []
    for _ in range(6):
        moved = problem.rounded("float64").moved(error, problems.direction(rng, family, problem))
        reference = reference_for(family, moved)
        noise = problems.gaussian(rng, best.shape, np.iscomplexobj(best))
        force = reference.force_scale(best) + size / max(np.abs(best).max(), 1)
        # At a kink of R, the minimiser may give way to one side only.
        for sign in (1, -1):
            other = reference.minimiser(size, sign * error * force * noise)
            if other is None:
                return np.inf
            distances.append(np.linalg.norm(family.determined(other - best)))
    return max(distances)


def slope_error(family, precision, case, answer):
    """The relative error of `answer.slope`; `None` if the precision resolves no derivative."""
    far, eps = RESOLVED[precision], ROUNDING * np.finfo(precision).eps.item()
    steps = sorted({0, STEP / 2, -STEP / 2, STEP, -STEP, far, -far})
    found = solving.answers(family, "float64", [case.moved(t) for t in steps])
    if any(other.status != 0 or other.dimension != found[0].dimension for other in found):
        return None
    x = {t: family.determined(other.x) for t, other in zip(steps, found, strict=True)}
    # Of fourth order, since a third derivative can be large where the second is not.
    derivative = (8 * (x[STEP / 2] - x[-STEP / 2]) - (x[STEP] - x[-STEP])) / (6 * STEP)
    size, tol = np.linalg.norm(derivative), GRADIENT_TOL[precision]

    def change(t):
        """That of the derivative over a step `t`."""
        return np.linalg.norm(x[t] - 2 * x[0] + x[-t]) / t

    # Neither the step of the differences nor the rounding of the data may move x or its derivative.
    # The worst direction moves them about √n times as far as a random one.
    worst = eps * len(derivative) ** 0.5
    is_steady = max(change(STEP), change(far) * worst / far) <= tol * size
    if not (is_steady and worst * size <= tol * np.linalg.norm(x[0])):
        return None
    # The cotangent has entries of size 1, so the slope is typically as large as the derivative.
    error = abs(answer.slope - np.vdot(case.cotangent, derivative).real)
    return error / size if error else 0.0
