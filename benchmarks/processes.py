"""What only a fresh process can show: first calls, peak memory, and growth with size."""

import functools
import json
import pathlib
import resource
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

import jaxfb as fb
from benchmarks import batches, data
from benchmarks.harness import TARGET, spread, timed
from tests import oracles


def peak_mebibytes():
    status = pathlib.Path("/proc/self/status")
    if status.exists():
        # On Linux `getrusage` starts from the peak of the parent process.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def in_new_process(function, *args):
    command = [sys.executable, "-m", __spec__.name, function.__name__, json.dumps(args)]
    done = subprocess.run(command, check=True, capture_output=True, text=True, timeout=900)
    return json.loads(done.stdout.splitlines()[-1])


def _measure(call, error, repeats):
    """The first call, warm ones, and the memory that they add to a process holding the data."""
    before = peak_mebibytes()
    first, result = timed(call)
    times = [timed(call)[0] for _ in range(repeats)]
    memory = peak_mebibytes() - before
    return {"first": first, "memory": memory, "reached": bool(error(result) <= TARGET)} | spread(
        times
    )


def lasso(solver, shape, fraction, cache=None):
    from benchmarks.regression import lasso_entrants

    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
    A, y = data.correlated(*shape, nonzeros=min(50, shape[1] // 4)) if shape else data.nci60()
    lam = fraction * np.abs(y @ A).max()
    entrant = next(each for each in lasso_entrants(A, y, lam) if each.name == solver)
    gap = functools.partial(oracles.relative_gap, "l1", A, y, lam)
    row = _measure(lambda: entrant.solve(1e-10), gap, repeats=5)
    if solver == "jaxfb":
        matrix, product = jax.device_put(A.T), jax.jit(jax.numpy.dot)
        row["pass"] = min(
            timed(lambda: product(matrix, y).block_until_ready())[0] for _ in range(50)
        )
    return row


def batch(size):
    from benchmarks.sweeps import sweep_of

    problems = batches.lassos(size, 56, 144, 8, (0.3, 0.08))
    call, before = sweep_of(problems), peak_mebibytes()
    results = call().x.nbytes
    scratch = peak_mebibytes() - before - results / 2**20
    row = _measure(lambda: np.asarray(call().x), problems.worst_gap, 7 if size < 10**5 else 3)
    return row | {"scratch": scratch}


def large(name):
    from benchmarks import deconvolution, sparse_lasso

    if name == "image":
        image = deconvolution.Deblurring(512)
        loss = fb.LeastSquares(fb.Convolution(image.kernel, image.shape), image.y)
        seconds, solution = timed(
            lambda: fb.solve(loss, fb.TotalVariation(deconvolution.LAM), tol=1e-4)
        )
    else:
        A, y = sparse_lasso.make_problem(quick=False)
        seconds, solution = timed(
            fb.solve, fb.LeastSquares(A, y), fb.L1(0.01 * np.abs(y @ A).max())
        )
    return {"seconds": seconds, "reached": bool(solution.success), "peak": peak_mebibytes()}


def python_overhead(builds):
    A, y = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([3.0, 1.0])
    built = fb.LeastSquares(A, y), fb.L1(1.0)

    def call():
        return fb.solve(*((fb.LeastSquares(A, y), fb.L1(1.0)) if builds else built)).x

    row = _measure(call, functools.partial(oracles.relative_gap, "l1", A, y, 1.0), repeats=1)
    clock = [time.perf_counter() for _ in range(1001) if call() is not None]
    return row | spread(np.diff(clock))


def run(quick):
    def row(work, solver, function, *args):
        return {"work": work, "solver": solver} | in_new_process(function, *args)

    if quick:
        return [row("first call: 20×60", "jaxfb", lasso, "jaxfb", (20, 60), 0.1)]
    rows = []
    for name, shape in {"NCI60": None, "500×5000": (500, 5000)}.items():
        work = f"first call: {name}"
        rows += [
            row(work, solver, lasso, solver, shape, 0.01) for solver in ("jaxfb", "skglm", "celer")
        ]
        with tempfile.TemporaryDirectory() as cache:
            cached = [
                row(work, "jaxfb, cached", lasso, "jaxfb", shape, 0.01, cache) for _ in range(2)
            ]
        rows.append(cached[1])
    for m, n in [(500, 5000), (5000, 5000), (500, 50_000)]:
        rows.append(row("growth: Lasso", f"{m}×{n}", lasso, "jaxfb", (m, n), 0.1))
    rows += [row("growth: sweep", str(size), batch, size) for size in (1024, 10_240, 102_400)]
    rows.append(row("memory", "TV deconvolution, 512×512, `tol=1e-4`", large, "image"))
    rows.append(row("memory", "sparse Lasso, 20,000×200,000, 0.01 λ_max", large, "sparse"))
    rows.append(row("overhead", "jaxfb", python_overhead, False))
    return [*rows, row("overhead", "jaxfb, with its arguments", python_overhead, True)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
