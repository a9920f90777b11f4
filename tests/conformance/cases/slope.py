import itertools

import numpy as np

import jaxfb as fb
from tests.conformance.case import Case, least, normal
from tests.cvxpy_oracles import sorted_l1


def runs(lam, x):
    """For each magnitude in x: it, the entries that have it, and the weights of their ranks."""
    for level in np.unique(abs(x)):
        entries = np.flatnonzero(abs(x) == level)
        yield level, entries, lam[(abs(x) > level).sum() :][: len(entries)]


def is_kink(level, weights):
    return weights.any() if level == 0 else np.ptp(weights) > 0


def slope_case(name, lam, kinks):
    lam = np.array(lam)

    def dimension(x):
        return sum(int(level > 0) if is_kink(level, w) else len(w) for level, _, w in runs(lam, x))

    def margin(x, v):
        """The least slack among the inequalities of the permutahedra, one for each subset."""
        slacks = []
        for level, entries, weights in runs(lam, x):
            outward = (np.sign(x) * v if level else abs(v))[entries]
            for size in range(1, len(entries) + (level == 0)) if is_kink(level, weights) else ():
                subsets = itertools.combinations(outward, size)
                slacks += [weights[:size].sum() - sum(subset) for subset in subsets]
        return least(slacks)

    points = [
        2 * normal(6),
        normal(6, seed=1),
        normal(6) / 10,
        np.zeros(6),
        np.array([2.0, -2, 2, 0.01, -0.02, 1.2]),
        np.array([3.1, -5, 1.6, -7, 0.6, 9]),
    ]
    kinks = [np.array(kink) for kink in kinks]
    return Case(name, fb.Slope(lam), points, lambda x: sorted_l1(lam, x), dimension, margin, kinks)


CASES = [
    slope_case(
        "falling",
        [2.5, 2, 1.5, 1, 0.5, 0.25],
        kinks=[[3.25, -3, 0, 0, 0, 0], [1, 0, -3, 0, 0, 0.25]],
    ),
    slope_case("plateaus", [2.0, 2, 1, 1, 0, 0], kinks=[[5, -3, 2.5, 1.5, 0.25, 0.5]]),
]

REFUSALS = [
    (lambda: fb.Slope([1.0, -1.0]), ValueError, "`lam` must be finite and non-negative"),
    (lambda: fb.Slope([np.inf, 1.0]), ValueError, "`lam` must be finite and non-negative"),
    (lambda: fb.Slope([2.0, 1.0, 1.5]), ValueError, "`lam` must be non-increasing.* 1.5"),
    (lambda: fb.Slope(1.0), ValueError, "`lam` must be a vector"),
    (lambda: fb.Slope(np.ones((2, 2))), ValueError, "`lam` must be a vector"),
    (lambda: fb.Slope([1.0]).prox([1.0, 2.0]), ValueError, "`lam` must have one weight per entry"),
    (lambda: fb.Slope([1.0]).prox([1j]), TypeError, "`Slope` needs a real x"),
]
