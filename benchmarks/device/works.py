"""The problems, in float32 and with the main job first, and their judges in NumPy.

`shrink` divides the members of a batch, and the entries of a single problem.
"""

import functools

import jax
import numpy as np
import skimage.data
from scipy import sparse

import jaxfb as fb
from benchmarks import batches, dictionary_learning, fista
from benchmarks.device.jobs import Job, Program
from tests import oracles

# The duality gap over the objective, which jaxfb's default `tol` promises.
GAP = 1e-4
PATCHES, MEMBERS = 65_536, 4096


def _solved(*problem):
    solution = fb.solve(*problem, throw=False)
    return solution.x, solution.success


def _by_fista(step, *problem):
    """It is given its step, and has no status."""
    return fista.solve(*problem, step, lambda objective, _: GAP * objective), True


def _verdict(successes, gaps):
    """`gaps` holds each gap with its objective, which is 0 for a patch of one colour."""
    gap, objective = np.transpose(gaps)
    relative = gap / np.maximum(objective, np.finfo(float).tiny)
    return {"failures": (np.size(successes) - np.sum(successes), 0), "gap": (relative.max(), GAP)}


def _judge_batch(batch, result):
    (xs, successes), (A, ys, lams) = result, batch.astype(float).data
    members = zip(ys, lams, xs.astype(float), strict=True)
    return _verdict(successes, [oracles.gap_and_objective(batch.kind, A, *own) for own in members])


def _batch(kind, shrink):
    if kind == "codes":
        return batches.dictionary_codes(PATCHES // shrink).astype(np.float32)
    make = batches.patches if kind == "cosines" else functools.partial(batches.like_the_paper, kind)
    return make(MEMBERS // shrink).astype(np.float32)


def _size(batch):
    return {"size": f"{len(batch.ys):,} of {len(batch.A)}×{batch.A.shape[1]}"}


def of_batch(kind, solver, shrink):
    batch = _batch(kind, shrink)
    step = 1 / np.linalg.norm(batch.A, 2) ** 2

    def sweep(A, ys, lams):
        solutions = fb.sweep(problem, (ys, lams), A)
        return solutions.x, solutions.success

    def problem(own, A):
        return batch.problem(A, *own)

    def under_vmap(solve):
        return jax.vmap(lambda *own: solve(*batch.problem(*own)), batch.axes)

    function = {
        "sweep": sweep,
        "vmap": under_vmap(_solved),
        "FISTA": under_vmap(functools.partial(_by_fista, step)),
    }[solver]
    return Program(function, batch.data, functools.partial(_judge_batch, batch), _size(batch))


def training_step(shrink):
    """The gradient of the patches' reconstruction error in the dictionary."""
    batch = _batch("codes", shrink)

    def step(A, ys, lams):
        (_, codes), gradient = dictionary_learning.value_and_gradient(A, ys, lams)
        return (codes.x, codes.success), gradient

    def judge(result):
        codes, gradient = result
        exact, _ = dictionary_learning.exact_gradient(*batch.data, codes[0])
        error = np.linalg.norm(gradient - exact) / np.linalg.norm(exact)
        return _judge_batch(batch, codes) | {"gradient": (error, dictionary_learning.TOL)}

    return Program(step, batch.data, judge, _size(batch))


def _single(solver, step, problem, arguments, gap_and_objective, shape):
    solve = functools.partial(_by_fista, step) if solver == "FISTA" else _solved

    def judge(result):
        return _verdict(result[1], [gap_and_objective(result[0].astype(float))])

    size = {"size": "×".join(f"{side:,}" for side in shape)}
    return Program(lambda *arguments: solve(*problem(*arguments)), arguments, judge, size)


def _sides(shrink, *sides):
    return tuple(int(side / shrink**0.5) for side in sides)


def large_lasso(solver, shrink):
    """A Gaussian A, and a signal with one nonzero for every 20 samples, at 0.05 λ_max."""
    rng, (m, n) = np.random.default_rng(0), _sides(shrink, 4000, 100_000)
    A = rng.standard_normal((m, n), np.float32)
    y = A[:, :: 20 * n // m] @ rng.standard_normal(len(A[0, :: 20 * n // m]), np.float32)
    y += rng.standard_normal(m, np.float32)
    lam = np.abs(y @ A).max() / np.float32(20)

    def problem(A, y, lam):
        return fb.LeastSquares(A, y), fb.L1(lam)

    def gap(x):
        return oracles.gap_and_objective("l1", A.astype(float), y.astype(float), float(lam), x)

    # The norm of a Gaussian matrix is very near this sum.
    return _single(solver, (m**0.5 + n**0.5) ** -2, problem, (A, y, lam), gap, (m, n))


def completion(solver, shrink):
    """A matrix whose rank is a 50th of its width, with a fifth of its noisy entries seen."""
    rng, (m, n) = np.random.default_rng(0), _sides(shrink, 1000, 500)
    rank = max(n // 50, 1)
    whole = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) / rank**0.5
    seen = rng.random((m, n)) < 0.2
    y = np.float32(seen * (whole + 0.1 * rng.normal(size=(m, n))))
    lam = np.linalg.norm(y, 2) / np.float32(20)

    def problem(seen, y, lam):
        return fb.LeastSquares(fb.Mask(seen), y), fb.Nuclear(lam)

    def gap(x):
        A = sparse.diags_array(seen.ravel().astype(float))
        return oracles.gap_and_objective("nuclear", A, y.ravel().astype(float), float(lam), x)

    return _single(solver, 1.0, problem, (seen, y, lam), gap, (m, n))


def image(shrink):
    """The camera photo with 10% of noise, denoised by isotropic total variation."""
    (side,), lam = _sides(shrink, 512), np.float32(0.1)
    photo = skimage.data.camera()[:: 512 // side, :: 512 // side] / 255
    y = np.float32(photo + 0.1 * np.random.default_rng(0).normal(size=photo.shape))

    def problem(y, lam):
        return fb.LeastSquares(fb.Identity(y.shape), y), fb.TotalVariation(lam, isotropic=True)

    gap = functools.partial(oracles.denoising_gap_and_objective, y.astype(float), float(lam))
    return _single("solve", None, problem, (y, lam), gap, y.shape)


def _job(work, solver, make, *arguments, **options):
    return Job(work, solver, functools.partial(make, *arguments), **options)


_OTHER_BATCHES = {
    "group": "groups",
    "linf": "ℓ∞",
    "tv": "total variation",
    "nuclear": "nuclear",
    "cosines": "cosine frame",
}
JOBS = [
    # This one needs every core, so it runs before any job is judged.
    _job("photo patches", "sweep on the CPU", of_batch, "codes", "sweep", on_host=True),
    *(_job("photo patches", name, of_batch, "codes", name) for name in ("sweep", "vmap", "FISTA")),
    _job("photo patches", "training step", training_step),
    *(
        _job(work, name, of_batch, kind, name)
        for kind, work in _OTHER_BATCHES.items()
        for name in ("sweep", "FISTA")
    ),
    *(_job("large Lasso", name, large_lasso, name) for name in ("solve", "FISTA")),
    _job("image", "solve", image),
    *(_job("completion", name, completion, name) for name in ("solve", "FISTA")),
]
