"""Random problems of a family, in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from benchmarks.stress.links import LINKS
from benchmarks.stress.penalties import PENALTIES, TRENDS, UNWEIGHTED
from tests import oracles

# The least λ/λ_max that must be solved.
SMALL_LAMBDA = {"float32": 1e-6, "float64": 1e-11}
# The bounds on the condition number and on λ/λ_max: of an ordinary problem, and of FISTA's range.
ORDINARY_CONDITION, ORDINARY_LAMBDA = 1000, 1e-4
FIRST_ORDER_CONDITION, FIRST_ORDER_LAMBDA = 100, 1e-3


class Difficulty(NamedTuple):
    """What is asked of the solver. It may never be wrong.

    Attributes:
        is_in_range: Whether it may fail only rarely.
        is_ordinary: Whether it may not fail at all.
    """

    is_in_range: bool
    is_ordinary: bool


class Problem(NamedTuple):
    """The numbers of a problem.

    Attributes:
        weights: One for each sample.
        delta: Huber's δ, or Tweedie's power.
        unit: About the size of x; a power of 2, so that bounds are exact in any precision.
    """

    A: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    delta: np.ndarray
    lam: np.ndarray
    unit: np.ndarray
    offset: np.ndarray = 0.0

    def rounded(self, precision):
        as_complex = np.result_type(precision, np.complex64)
        return Problem(
            *(np.asarray(v, as_complex if np.iscomplexobj(v) else precision) for v in self)
        )

    def moved(self, t, direction):
        """The problem a step `t` along `direction`."""
        return Problem(*(v + t * change for v, change in zip(self, direction, strict=True)))


def gaussian(rng, shape, is_complex):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def draw(rng, family, precision):
    """A problem with numbers in `precision`, and its difficulty in that precision."""
    (m, _), relative = family.size, PENALTIES[family.penalty].relative
    A = _matrix(rng, family)
    if family.loss in LINKS:
        return _with_link(rng, family, precision, A)
    y = A @ _signal(rng, relative, family).ravel()
    size = max(np.abs(y).max(), 1e-3)
    weights = np.ones(m)
    if family.loss == "weighted squares":
        weights = 10 ** rng.uniform(-1, 1, m) * (rng.random(m) < 0.8)
    if family.loss == "logistic":
        A = A * 10 ** rng.uniform(0, 1) / size
        y, scale = np.where(rng.random(m) < expit(3 * y / size), 1.0, -1.0), 1.0
    else:
        noise = 10 ** rng.uniform(-6, 0) * (rng.random() < 0.75)
        y, scale = y + noise * size * gaussian(rng, m, np.iscomplexobj(A)), 10 ** rng.uniform(-9, 9)
    delta = size * 10 ** rng.uniform(-2, 0)
    slope = {"logistic": y / 2, "huber": y.real.clip(-delta, delta)}.get(family.loss, weights * y)
    if family.intercept:
        slope, y = slope - slope.mean(), y + size * 10 ** rng.uniform(-1, 2)
    shape = family.shape if relative == "nuclear" else (-1,)
    fraction = _fraction(rng, family, precision)
    lam = fraction * oracles.lambda_max(relative, A.conj(), slope, shape)
    unit = 2.0 ** rng.integers(-20, 21)
    scaled = A * scale / unit, y * scale, weights, delta * scale, lam * scale**2 / unit, unit
    if family.penalty in UNWEIGHTED or fraction == 0:
        is_in_range = _condition(A) ** 2 * np.finfo(precision).eps <= 1
    else:
        is_in_range = fraction >= SMALL_LAMBDA[precision]
    is_in_range &= family.penalty not in TRENDS or precision == "float64"
    return Problem(*scaled).rounded(precision), _difficulty(family, A, fraction, is_in_range)


def _with_link(rng, family, precision, A):
    (m, n), link, relative = family.size, LINKS[family.loss], PENALTIES[family.penalty].relative
    classes, is_count = family.entries // n, link is LINKS["poisson"]
    kind = "l1" if relative == "nuclear" else relative
    u = A @ np.stack([_signal(rng, kind, family) for _ in range(classes)], axis=1)
    size = max(np.abs(u).max(), 1e-3) / 10 ** rng.uniform(-0.5, 0.7)
    power = float(rng.choice([1, 1.1, 1.5, 1.9, 2])) if family.loss == "tweedie" else 1.0
    # Means from below 1 up to millions, of which the offset may explain any share.
    level = rng.uniform(-1, 15) * rng.integers(2) if is_count else rng.normal()
    offset = level * rng.choice([0, rng.random(), 1]) + rng.normal(size=u.shape) * rng.integers(2)
    y = link.draw(rng, u / size + offset - offset.mean() + level, power)
    weights = 10 ** rng.uniform(-1, 1, m) * (rng.random(m) < 0.9)
    # The first samples keep the intercept finite.
    k = max(classes, 3)
    weights[:k] = 1
    y[:k] = np.maximum(y[:k], 1) if is_count else np.eye(k) if classes > 1 else [[1], [-1], [1]]
    A = A / size
    b = link.intercept(offset, y, power, weights) if family.intercept else 0
    gradient = A.T @ (weights[:, None] * link.slope(offset + b, y, power))
    shape = family.shape if relative == "nuclear" else (-1,)
    fraction, unit = _fraction(rng, family, precision), 2.0 ** rng.integers(-20, 21)
    lam = fraction * oracles.lambda_max(relative, np.eye(gradient.size), gradient.ravel(), shape)
    problem = Problem(A / unit, y, weights, power, lam / unit, unit, offset)
    is_in_range = fraction >= SMALL_LAMBDA[precision]
    return problem.rounded(precision), _difficulty(family, A, fraction, is_in_range)


def _difficulty(family, A, fraction, is_in_range):
    fraction = np.inf if family.penalty in UNWEIGHTED else fraction
    if family.is_first_order:
        is_in_range &= _raw_condition(A) <= FIRST_ORDER_CONDITION and fraction >= FIRST_ORDER_LAMBDA
    is_ordinary = is_in_range and _condition(A) < ORDINARY_CONDITION and fraction > ORDINARY_LAMBDA
    return Difficulty(bool(is_in_range), bool(is_ordinary))


def direction(rng, family, problem):
    """A random change of A, y and λ, of the size of each of them, and of each column of A."""
    A, y, is_complex = problem.A, problem.y, np.iscomplexobj(problem.A)
    of_A = np.abs(A).max(axis=0) * gaussian(rng, A.shape, is_complex) * family.pattern
    if family.is_repeated:
        of_A = np.tile(of_A[:, : A.shape[1] // 2], 2)
    of_y = np.abs(y).max() * gaussian(rng, y.shape, is_complex) * (family.loss != "logistic")
    if family.loss in LINKS:
        of_y = y * rng.normal(size=y.shape) * (LINKS[family.loss] is LINKS["poisson"])
    return Problem(of_A / 2, of_y / 2, 0 * problem.weights, 0, problem.lam * rng.normal(), 0)


def _condition(A):
    """The condition number off the kernel, once every column has norm 1."""
    norms = np.linalg.norm(A, axis=0)
    values = np.linalg.svd(A / np.where(norms > 0, norms, 1), compute_uv=False)
    return values[0] / values[values > 1e-14].min(initial=1)


def _raw_condition(A):
    """The condition number off the kernel, with the columns as they are."""
    values = np.linalg.svd(A, compute_uv=False)
    return values[0] / values[values > 1e-14 * values[0]].min()


def _matrix(rng, family):
    (m, n), is_complex = family.size, family.form == "complex"
    if family.is_repeated:
        return np.tile(_matrix(rng, family._replace(size=(m, n // 2), is_repeated=False)), 2)
    A = gaussian(rng, (m, n), is_complex) / (m + n) ** 0.5
    if rng.random() < 0.6:
        left, _, right = np.linalg.svd(A, full_matrices=False)
        A = (left * np.geomspace(1, 10 ** -rng.uniform(0, 8), min(m, n))) @ right
    A *= family.pattern
    if rng.random() < 0.25:
        A *= 10 ** rng.uniform(-2, 2, n)
    if rng.random() < 0.1:
        A[:, rng.integers(n)] *= 10 ** rng.uniform(2, 5)
    if n > 1 and rng.random() < 0.2:
        A[:, rng.integers(n)] = A[:, rng.integers(n)]
    if n > 1 and rng.random() < 0.2:
        A[:, rng.integers(n)] = 0
    return A * family.pattern


def _signal(rng, relative, family):
    """An x with the structure that the penalty favours; often simple enough to be recovered."""
    (m, n), is_complex = family.size, family.form == "complex"
    x, count = gaussian(rng, n, is_complex), rng.integers(1, max(min(m, n) // 3, 1) + 1)
    if relative == "nuclear":
        return np.outer(*(gaussian(rng, side, is_complex) for side in family.shape))
    if relative == "linf":
        return x.clip(-0.5, 0.5)
    width = oracles.BLOCK if relative == "group" else 1
    x = x * (rng.permutation(n // width) < -(-count // width)).repeat(width)
    return np.cumsum(x) if relative == "tv" else x


def _fraction(rng, family, precision):
    """λ/λ_max."""
    least = np.log10(SMALL_LAMBDA[precision])
    # With no penalty, a logistic loss on separable data has no minimiser.
    none = SMALL_LAMBDA[precision] if family.loss in ("logistic", *LINKS) else 0
    choices = {
        none: 0.06,
        10 ** rng.uniform(least - 5, least): 0.06,
        10 ** rng.uniform(least, -4): 0.25,
        10 ** rng.uniform(-4, 0): 0.55,
        1.0: 0.03,
        rng.uniform(1, 10): 0.05,
    }
    return rng.choice(list(choices), p=list(choices.values()))
