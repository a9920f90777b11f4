"""Batches of small problems, beside SPAMS, prox_tv, jaxopt and a jitted FISTA."""

import functools

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import spams

import jaxfb as fb
from benchmarks import batches, fista, outside
from benchmarks.harness import TARGETS, THREADS, TOLERANCES, Entrant, Timed, race
from benchmarks.paper_problems import NAMES


def sweep_of(batch):
    """A call of `sweep` that gives the solutions."""
    if batch.A.ndim == 3:
        return functools.partial(fb.sweep, lambda own, _: batch.problem(*own), batch.data)
    return functools.partial(
        fb.sweep, lambda own, A: batch.problem(A, *own), batch.data[1:], batch.A
    )


def vmap_of_solve(batch):
    return jax.vmap(lambda *own: fb.solve(*batch.problem(*own), throw=False).x, batch.axes)


def with_gradient(solve):
    """The gradient in A and λ of a score of all the solutions, and those solutions."""

    def score(A, ys, lams, *options):
        xs = solve(A, ys, lams, *options)
        return jnp.sum(xs**2), xs

    run = jax.jit(jax.grad(score, (0, 2), has_aux=True))
    return lambda *args: jax.device_get(run(*args))[1]


def spams_entrant(batch):
    """SPAMS takes one λ, so each y is divided by its own. Its result stays sparse while timed."""

    def code(A, ys, threads):
        return spams.lasso(ys.T, D=np.asfortranarray(A), lambda1=1.0, numThreads=threads)

    def solve(threads, _):
        ys = batch.ys / batch.lams[:, None]
        if batch.A.ndim == 2:
            codes = [code(batch.A, ys, threads)]
        else:
            codes = [code(A, y[None], threads) for A, y in zip(batch.A, ys, strict=True)]
        return lambda: np.vstack([c.toarray().T for c in codes]) * batch.lams[:, None]

    threads = THREADS if batch.A.ndim == 2 else 1
    return Entrant("SPAMS", functools.partial(solve, threads))


def sweep(work, batch, quick, inside_jit=False):
    target, call = TARGETS[batch.ys.dtype.name], sweep_of(batch)
    entrants = [Entrant("jaxfb", lambda _: np.asarray(call().x))]
    if inside_jit:
        solve, gradient = jax.jit(vmap_of_solve(batch)), with_gradient(vmap_of_solve(batch))
        entrants += [
            Entrant("jaxfb, vmap of solve", lambda _: np.asarray(solve(*batch.data))),
            Entrant("jaxfb, and its gradient", lambda _: gradient(*batch.data)),
        ]
    if batch.kind == "l1":
        entrants.append(spams_entrant(batch))
    # On Lassos SPAMS is far ahead, so one row of FISTA is enough to show it.
    if batch.kind != "l1" or inside_jit:
        entrants += [fista.entrant(batch, target, restarts) for restarts in (False, True)]

    def gap(result):
        return batch.worst_gap(result() if callable(result) else result)

    return race(f"{len(batch.ys)} {work}", entrants, gap, quick, target=target)


def training_step(batch, quick):
    step = float(1 / np.linalg.norm(batch.A, 2) ** 2)

    def with_jaxopt(A, y, lam, tol):
        def fit(x, A, y):
            return 0.5 * jnp.sum((A @ x - y) ** 2)

        options = {"stepsize": step, "maxiter": 10**4, "tol": tol}
        solver = jaxopt.ProximalGradient(fit, prox=jaxopt.prox.prox_lasso, **options)
        return solver.run(jnp.zeros(A.shape[1], A.dtype), lam, A, y).params

    ours = with_gradient(vmap_of_solve(batch))
    theirs = with_gradient(jax.vmap(with_jaxopt, (*batch.axes, None)))
    entrants = [
        Entrant("jaxfb", lambda _: ours(*batch.data)),
        Entrant("jaxopt", lambda tol: theirs(*batch.data, float(tol)), TOLERANCES[1:5]),
    ]
    work = f"training step, {len(batch.ys)} photo patches, float32"
    with jax.enable_x64(False):
        return race(work, entrants, batch.worst_gap, quick, target=TARGETS["float32"])


def denoising(size, length, quick):
    rng = np.random.default_rng(0)
    jumps = rng.normal(size=(size, length)) * (rng.random((size, length)) < 0.05)
    signals = jumps.cumsum(axis=1) + 0.2 * rng.normal(size=(size, length))
    batch = batches.Batch("tv", np.eye(length), signals, np.ones(size), (length,))
    prox = jax.jit(jax.vmap(fb.TotalVariation(1.0).prox))
    with outside.process(outside.prox_tv_of_rows, signals, 1.0, THREADS) as solve:
        entrants = [
            Entrant("jaxfb", lambda _: np.asarray(prox(signals))),
            Entrant("prox_tv", lambda tol: Timed(*solve(tol))),
        ]
        return race(f"{size} TV proxes, length {length}", entrants, batch.worst_gap, quick)


def run(quick):
    if quick:
        return sweep("Lassos", batches.lassos(8, 10, 20, 2, (0.3, 0.1)), quick)
    sparse, photo = batches.lassos(4096, 56, 144, 8, (0.3, 0.08)), batches.patches(2048)
    own = batches.lassos(512, 56, 144, 8, (0.3, 0.08), shares_matrix=False)
    works = {
        "Lassos, 56×144, float32": sparse.astype("float32"),
        "denser Lassos, 80×300": batches.lassos(1024, 80, 300, 30, (0.1, 0.01)),
        "photo patches, 64×256": photo,
        "photo patches, 64×256, float32": photo.astype("float32"),
        "Lassos, 56×144, each with its own A": own,
        **{
            f"problems, {NAMES[kind]}": batches.like_the_paper(
                kind, 256 if kind == "nuclear" else 512
            )
            for kind in ("group", "linf", "tv", "nuclear")
        },
    }
    rows = sweep("Lassos, 56×144", sparse, quick, inside_jit=True)
    for work, batch in works.items():
        rows += sweep(work, batch, quick)
        jax.clear_caches()
    rows += training_step(batches.patches(256).astype("float32"), quick)
    return rows + denoising(4096, 128, quick)
