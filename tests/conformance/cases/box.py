import numpy as np

import jaxfb as fb
from tests.conformance.case import Case, least, normal


def box_case(name, lower, upper, **options):
    lower, upper = np.array(lower), np.array(upper)
    below, above = np.isfinite(lower), np.isfinite(upper)

    return Case(
        name,
        fb.Box(lower, upper),
        [normal(5), 3 * normal(5, seed=1), -3 * normal(5, seed=1), np.full(5, 0.1)],
        expression=lambda x: (0, [x[below] >= lower[below], x[above] <= upper[above]]),
        dimension=lambda x: ((lower < x) & (x < upper)).sum(),
        margin=lambda x, v: least(np.where(x == lower, -v, v)[(x == lower) != (x == upper)]),
        kinks=[np.array([1.0, 0, 0, 0, 0])],
        **options,
    )


CASES = [
    box_case("closed", [-1, 0, -np.inf, 0.5, -0.2], [1, 2, np.inf, 0.5, 0.3]),
    box_case("half-open", [-1, 0, -np.inf, 0, -2], [1, np.inf, 0, 1, -1], is_one_sided=True),
]

REFUSALS = [
    (lambda: fb.Box(1.0, 0.0), ValueError, "`lower` must not exceed `upper`"),
    (lambda: fb.Box({"a": 0, "b": [0, 2]}, 1), ValueError, "`lower` must not exceed `upper`"),
    (lambda: fb.Box(np.nan, 1.0), ValueError, "`lower`"),
    (lambda: fb.Box(np.inf, np.inf), ValueError, "`lower`"),
    (lambda: fb.Box(0.0, None), TypeError, "`upper`"),
    (lambda: fb.Box(np.zeros(2), np.ones(3)), ValueError, "`lower` and `upper`"),
    (lambda: fb.Box(0.0, np.ones(2)).prox(np.ones(3)), ValueError, "`upper`.*per entry"),
    (lambda: fb.Box(0.0, 1.0).prox([1j]), TypeError, "`Box` needs a real x"),
]
