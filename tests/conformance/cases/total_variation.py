import cvxpy as cp
import numpy as np
from scipy.sparse.csgraph import connected_components

import jaxfb as fb
from tests.conformance.case import Case, least, normal


def difference_matrix(shape):
    """Forward differences along every axis of an array that is flattened row by row."""
    size = int(np.prod(shape))
    units = np.eye(size).reshape(*shape, size)
    return np.concatenate([np.diff(units, axis=a).reshape(-1, size) for a in range(len(shape))])


def variation(x):
    return cp.norm1(difference_matrix(x.shape) @ cp.vec(x, order="C"))


def region_labels(x):
    D = difference_matrix(x.shape)
    flat = D[D @ x.ravel() == 0]
    return connected_components(flat.T @ flat != 0)[1]


def count_regions(x):
    return len(set(region_labels(x)))


def signal_margin(x, v, lam=1.2):
    return least((lam - abs(np.cumsum(v)[:-1]))[np.diff(x) == 0])


def isotropic_variation(x):
    """With the differences past an edge as 0."""
    size, flat = x.size, cp.vec(x, order="C")
    units = np.eye(size).reshape(*x.shape, size)
    rows = [np.diff(units, axis=a, append=units.take([-1], a)) for a in range(x.ndim)]
    parts = [D.reshape(size, size) @ flat for D in rows]
    if x.is_complex():
        parts = [*map(cp.real, parts), *map(cp.imag, parts)]
    return cp.sum(cp.norm(cp.vstack(parts), axis=0))


def regions_between(lower, upper):
    return lambda x: len(set(region_labels(x)[((lower < x) & (x < upper)).ravel()]))


def weighted_regions(x):
    return 1 + np.sum((np.diff(x) != 0) | (WEIGHTS == 0))


def weighted_margin(x, v):
    return least((WEIGHTS - abs(np.cumsum(v)[:-1]))[(np.diff(x) == 0) & (WEIGHTS > 0)])


WEIGHTS = np.array([1.5, 0.3, 0.0, 2.5, 0.9, 1.2])
IMAGES = [normal(3, 4), normal(3, 4, seed=1), np.zeros((3, 4))]
COMPLEX_SIGNALS = [normal(7, dtype=complex), normal(7, seed=1, dtype=complex)]

CASES = [
    Case(
        "signal",
        fb.TotalVariation(1.2),
        [normal(7), normal(7, seed=1), np.zeros(7), np.arange(7.0)],
        lambda x: 1.2 * variation(x),
        count_regions,
        signal_margin,
        kinks=[np.array([0, 0, 0, 0, 3, 3, 3.6])],
    ),
    Case(
        "image",
        fb.TotalVariation(0.5),
        IMAGES,
        lambda x: 0.5 * variation(x),
        count_regions,
        margin=None,
        kinks=[np.pad([[0.5 + 1 / 22]], ((0, 2), (0, 3)))],
        all_precisions=True,
    ),
    Case(
        "weighted",
        fb.TotalVariation(WEIGHTS),
        [normal(7), normal(7, seed=1), np.zeros(7)],
        lambda x: WEIGHTS @ cp.abs(cp.diff(x)),
        weighted_regions,
        weighted_margin,
        marks=["slow"],
    ),
    Case(
        "isotropic",
        fb.TotalVariation(0.7, isotropic=True),
        IMAGES,
        lambda x: 0.7 * isotropic_variation(x),
        count_regions,
        margin=None,
        all_precisions=True,
        marks=["slow"],
    ),
    Case(
        "boundedsignal",
        fb.TotalVariation(0.4, lower=-0.2, upper=0.6),
        [normal(7), normal(7, seed=1)],
        lambda x: (0.4 * variation(x), [x >= -0.2, x <= 0.6]),
        regions_between(-0.2, 0.6),
        margin=None,
        marks=["slow"],
    ),
    Case(
        "boundedimage",
        fb.TotalVariation(0.5, upper=0.1),
        IMAGES,
        lambda x: (0.5 * variation(x), [x <= 0.1]),
        regions_between(-np.inf, 0.1),
        margin=None,
        marks=["slow"],
    ),
    Case(
        "boundedvolume",
        fb.TotalVariation(0.6, isotropic=True, lower=-0.3, upper=0.4),
        [normal(2, 3, 2), normal(2, 3, 2, seed=1)],
        lambda x: (0.6 * isotropic_variation(x), [x >= -0.3, x <= 0.4]),
        regions_between(-0.3, 0.4),
        margin=None,
        marks=["slow"],
    ),
    Case(
        "complexsignal",
        fb.TotalVariation(WEIGHTS),
        COMPLEX_SIGNALS,
        lambda x: WEIGHTS @ cp.abs(x[1:] - x[:-1]),
        lambda x: 2 * weighted_regions(x),
        margin=None,
        marks=["slow"],
    ),
    Case(
        "compleximage",
        fb.TotalVariation(1.5, isotropic=True),
        [normal(3, 3, dtype=complex), normal(3, 3, seed=1, dtype=complex)],
        lambda x: 1.5 * isotropic_variation(x),
        lambda x: 2 * count_regions(x),
        margin=None,
        polar_error=1e-5,
        marks=["slow"],
    ),
]

REFUSALS = [
    (lambda: fb.TotalVariation(-1.0), ValueError, "`lam` must be finite and non-negative"),
    (lambda: fb.TotalVariation([[1.0, 2.0]]), ValueError, "`lam` must be a scalar or a vector"),
    (lambda: fb.TotalVariation([1.0, 2.0])([1.0, 2.0]), ValueError, "one weight per difference"),
    (lambda: fb.TotalVariation([1.0])(np.eye(2)), ValueError, "difference of a signal"),
    (lambda: fb.TotalVariation(1.0, lower=0).prox([1j, 2]), TypeError, "`lower`.*`real=True`"),
    (lambda: fb.TotalVariation(1.0, lower=1, upper=0), ValueError, "must not exceed `upper`"),
    (lambda: fb.TotalVariation(1.0, upper=np.nan), ValueError, "`upper` must be a number"),
    (lambda: fb.TotalVariation(1.0, lower=[0, 1]), ValueError, "`lower` must be a scalar"),
    (lambda: fb.TotalVariation(1.0, isotropic="no"), TypeError, "`isotropic` must be True"),
    (lambda: fb.TotalVariation(1.0).prox({"a": np.ones(2)}), TypeError, "`x` to be one array"),
    (lambda: fb.TotalVariation(1.0)(1.0), ValueError, "at least one axis"),
]
