"""Paths and cross-validation on wide data, beside LARS, adelie, celer and scikit-learn."""

import contextlib
import functools

import celer
import numpy as np
from sklearn import linear_model

import jaxfb as fb
from benchmarks import data, outside
from benchmarks.harness import THREADS, TOLERANCES, Entrant, Timed, race
from benchmarks.regression import GROUP
from jaxfb import estimators
from tests import oracles


def ours(A, y, regularizer, lams):
    return Entrant(
        "jaxfb", lambda _: np.asarray(fb.path(fb.LeastSquares(A, y), regularizer, lams).x)
    )


@contextlib.contextmanager
def adelie(A, y, lams, group):
    """Its tolerance bounds a squared change, so it needs twice the digits."""
    with outside.process(outside.adelie_path, A, y, lams, group) as solve:

        def with_threads(threads, tol):
            return Timed(*solve(threads, float(tol)))

        yield [
            Entrant(
                f"adelie, {threads} thread{'s' * (threads > 1)}",
                functools.partial(with_threads, threads),
                10.0 ** -np.arange(15, 25),
            )
            for threads in sorted({1, THREADS})
        ]


def lasso_path(name, A, y, size, quick):
    lams = np.geomspace(1, 0.01, size) * np.abs(y @ A).max()
    alphas = lams / len(y)

    def with_lars(_):
        knots, _, xs = linear_model.lars_path(
            A, y, alpha_min=alphas[-1], method="lasso", max_iter=10**5
        )
        place = np.interp(-alphas, -knots, np.arange(len(knots)))
        before = np.minimum(place.astype(int), len(knots) - 2)
        return (xs[:, before] * (before + 1 - place) + xs[:, before + 1] * (place - before)).T

    def with_descent(tol):
        return linear_model.lasso_path(A, y, alphas=alphas, tol=tol, max_iter=10**5)[1].T

    def with_celer(tol):
        return celer.celer_path(A, y, "lasso", alphas=alphas, tol=tol, max_iter=500)[1].T

    def gap(xs):
        return max(oracles.relative_gap("l1", A, y, *pair) for pair in zip(lams, xs, strict=True))

    entrants = [
        ours(A, y, fb.L1(1.0), lams),
        Entrant("scikit-learn CD", with_descent, TOLERANCES[5:]),
        Entrant("scikit-learn LARS", with_lars),
        # celer cannot meet a tolerance of 1e-16, and spends a quarter of an hour on trying.
        Entrant("celer", with_celer, TOLERANCES[5:-1]),
    ]
    with contextlib.nullcontext([]) if quick else adelie(A, y, lams, 1) as more:
        return race(f"{size}-point Lasso path, {name}", entrants + more, gap, quick)


def group_path(name, A, y, size):
    lams = np.geomspace(1, 0.01, size) * oracles.lambda_max("group", A, y, (-1, GROUP))

    def gap(xs):
        pairs = zip(lams, xs.reshape(size, -1, GROUP), strict=True)
        return max(oracles.relative_gap("group", A, y, *pair) for pair in pairs)

    with adelie(A, y, lams, GROUP) as peers:
        entrants = [ours(A, y, fb.GroupL1(1.0, GROUP), lams), *peers]
        return race(f"{size}-point group Lasso path, {name}", entrants, gap)


def cross_validation(name, A, y, folds=5):
    """Only the last fit can be judged from outside. The folds get the same tolerance."""
    alphas = np.geomspace(1, 0.01, 100) * np.abs(y @ A).max() / len(y)

    def fit(make, tol, **options):
        model = make(alphas=alphas, cv=folds, tol=tol, n_jobs=THREADS, **options).fit(A, y)
        return np.r_[model.alpha_, model.coef_]

    def gap(found):
        return oracles.relative_gap("l1", A, y, len(y) * found[0], found[1:])

    descent = functools.partial(fit, linear_model.LassoCV, max_iter=10**5)
    with outside.process(outside.celer_cross_validation, A, y, alphas, folds, THREADS) as solve:
        entrants = [
            Entrant("jaxfb", functools.partial(fit, estimators.LassoCV), (1e-4,)),
            Entrant("scikit-learn", descent, TOLERANCES[5:]),
            Entrant("celer", lambda tol: Timed(*solve(float(tol))), TOLERANCES[5:-1]),
        ]
        return race(f"LassoCV, {folds} folds, {name}", entrants, gap)


def run(quick):
    if quick:
        return lasso_path("20×60", *data.correlated(20, 60, nonzeros=5), 5, quick)
    return [
        *lasso_path("NCI60", *data.nci60(), 100, quick),
        *group_path("400×6000", *data.correlated(400, 6000, block=GROUP), 50),
        *cross_validation("NCI60", *data.nci60()),
    ]
