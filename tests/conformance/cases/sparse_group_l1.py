import cvxpy as cp
import numpy as np

import jaxfb as fb
from tests.conformance.case import Case, least, normal
from tests.conformance.cases.group_l1 import group_penalty, members

LABELS = np.array([0, 1, 0, 2, 2, 1, 0, 3])


def sparse_group_case(name, l1, group, points, positive=False, **options):
    groups = members(LABELS, group)

    def rooms(x, v):
        """The room left in each constraint on a subgradient, and how many entries it holds."""
        force = v if positive else abs(v)
        for weight, entries in groups:
            if weight and not x[entries].any():
                yield weight - np.linalg.norm(np.maximum(force - l1, 0)[entries]), entries.size
            else:
                held = [i for i in entries if (l1[i] or positive) and not x[i]]
                yield from ((l1[i] - force[i], 1) for i in held)

    return Case(
        name,
        fb.SparseGroupL1(l1, group, LABELS, positive=positive),
        points,
        expression=lambda x: (
            l1 @ cp.abs(x) + group_penalty(x, groups),
            [x >= 0] if positive else [],
        ),
        dimension=lambda x: x.size - sum(held for _, held in rooms(x, x)),
        margin=lambda x, v: least([room for room, _ in rooms(x, v)]),
        **options,
    )


POINTS = [normal(8), 2 * normal(8, seed=1), np.zeros(8), np.array([3.0, 0, 0, 0, 2, 0, 3, 0.1])]

CASES = [
    sparse_group_case(
        "weighted",
        np.array([1.0, 0.5, 0.0, 1.0, 2.0, 1.0, 0.5, 0.0]),
        [1.0, 2.0, 0.0, 0.0],
        POINTS,
        kinks=[np.array([0.5, 1.25, 3, 1, 0, 0, 1, 1])],
    ),
    sparse_group_case("even", np.full(8, 0.7), [1.1, 1.1, 1.1, 1.1], POINTS),
    sparse_group_case(
        "positive",
        np.array([0, 0.5] * 4),
        [1.1, 2.0, 0.5, 1.1],
        POINTS[:3],
        positive=True,
        kinks=POINTS[3:],
    ),
]

REFUSALS = [
    (lambda: fb.SparseGroupL1(-1.0, 1.0, 2), ValueError, "`l1`"),
    (lambda: fb.SparseGroupL1(1.0, -1.0, 2), ValueError, "`group`"),
    (lambda: fb.SparseGroupL1(np.ones(2), 1.0, 2)(np.ones(4)), ValueError, "`l1`.*per entry"),
    (lambda: fb.SparseGroupL1(1.0, np.ones(4), 2)(np.ones(4)), ValueError, "`group`.*per group"),
    (lambda: fb.SparseGroupL1(1.0, 1.0, 1).prox([1j]), TypeError, "needs a real x"),
]
