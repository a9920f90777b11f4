"""Sweeps over λ with one A, and a path, beside loops over the peers."""

import functools

import celer
import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from sklearn import linear_model

import jaxfb as fb
from benchmarks import data
from benchmarks.harness import TOLERANCES, Entrant, race
from benchmarks.paper_problems import NAMES
from benchmarks.peers import general_peers
from benchmarks.regression import group_entrants
from tests import oracles
from tests.problems import REGULARIZERS, paper

_PROBLEMS = {
    kind: lambda lam, loss, make=make: (loss, make(lam)) for kind, make in REGULARIZERS.items()
}


def worst_gap(kind, A, y, lams, xs):
    return max(oracles.relative_gap(kind, A, y, *pair) for pair in zip(lams, xs, strict=True))


def sweep_of(kind, A, y, lams):
    return fb.sweep(_PROBLEMS[kind], lams, fb.LeastSquares(A, y))


def lambdas(kind, A, y, size):
    return np.geomspace(0.3, 0.01, size) * oracles.lambda_max(kind, A, y)


@jax.jit
def _vmap_of_solve(A, y, lams):
    return jax.vmap(lambda lam: fb.solve(fb.LeastSquares(A, y), fb.L1(lam), throw=False).x)(lams)


@jax.jit
def _vmap_of_jaxopt(A, y, lams, step, tol):
    def solve(lam):
        def fit(x):
            return 0.5 * jnp.sum((A @ x - y) ** 2)

        options = {"stepsize": lambda _: step, "maxiter": 10**4, "tol": tol}
        solver = jaxopt.ProximalGradient(fit, prox=jaxopt.prox.prox_lasso, **options)
        return solver.run(jnp.zeros(A.shape[1]), lam).params

    return jax.vmap(solve)(lams)


def _lasso_peers(A, y, lams):
    gram, correlations, step = A.T @ A, y @ A, 1 / np.linalg.norm(A, 2) ** 2

    def loop(tol, **options):
        options |= {"tol": tol, "max_iter": 10**5, "check_input": False, "copy_X": False}
        fits = (linear_model.lasso_path(A, y, alphas=[lam / len(y)], **options) for lam in lams)
        return [fit[1][:, 0] for fit in fits]

    with_gram = functools.partial(loop, precompute=gram, Xy=correlations)
    return [
        Entrant("jaxfb, vmap of solve", lambda _: np.asarray(_vmap_of_solve(A, y, lams))),
        Entrant("scikit-learn loop", functools.partial(loop, precompute=False), TOLERANCES[5:]),
        Entrant("scikit-learn loop, one Gram matrix", with_gram, TOLERANCES[5:]),
        Entrant(
            "jaxopt, vmap",
            lambda tol: np.asarray(_vmap_of_jaxopt(A, y, lams, step, tol)),
            TOLERANCES[3:],
        ),
    ]


def _group_peers(A, y, lams):
    members = [group_entrants(A, y, lam, oracles.BLOCK)[1:] for lam in lams]
    return [
        Entrant(
            f"{loop[0].name} loop",
            lambda tol, loop=loop: [m.solve(tol) for m in loop],
            TOLERANCES[5:],
        )
        for loop in zip(*members, strict=True)
    ]


def sweep(kind, size, quick):
    A, y = np.asfortranarray(paper(kind).A), paper(kind).y
    lams = lambdas(kind, A, y, size)
    entrants = [Entrant("jaxfb", lambda _: np.asarray(sweep_of(kind, A, y, lams).x))]
    entrants += {"l1": _lasso_peers, "group": _group_peers}.get(kind, lambda *_: [])(A, y, lams)
    if kind != "l1":
        # NumPy's FISTA is the fastest of these on each single problem, by a wide margin.
        entrants += general_peers(kind, A, y, lams, (A.shape[1],))[:1]
    gap = functools.partial(worst_gap, kind, A, y, lams)
    return race(f"{size} problems, {NAMES[kind]}", entrants, gap, quick)


def path(name, A, y, size, quick):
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

    entrants = [
        Entrant("jaxfb", lambda _: np.asarray(fb.path(fb.LeastSquares(A, y), fb.L1(1.0), lams).x)),
        Entrant("scikit-learn CD", with_descent, TOLERANCES[5:]),
        Entrant("scikit-learn LARS", with_lars),
        # celer cannot meet a tolerance of 1e-16, and spends a quarter of an hour on trying.
        Entrant("celer", with_celer, TOLERANCES[5:-1]),
    ]
    gap = functools.partial(worst_gap, "l1", A, y, lams)
    return race(f"{size}-point path, {name}", entrants, gap, quick)


def run(quick):
    if quick:
        return sweep("l1", 4, quick) + path("20×60", *data.correlated(20, 60, nonzeros=5), 5, quick)
    rows = [row for kind in ("l1", "group", "linf", "tv") for row in sweep(kind, 1024, quick)]
    return rows + path("NCI60", *data.nci60(), 100, quick)
