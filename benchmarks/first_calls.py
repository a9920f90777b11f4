"""The wait for the first result, in float32 and in a new process, beside jaxopt's.

All but the last three works run under the user's own `jit`. The time covers tracing, compiling and
solving, with no flag and no cache.
"""

import argparse
import functools
import os
import statistics
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxfb as fb
from tests.problems import REGULARIZERS


def problem(m, n):
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(m, n)), rng.normal(size=n) * (rng.random(n) < 12 / n)
    y = A @ x + 0.1 * rng.normal(size=m)
    return [jnp.asarray(v, jnp.float32) for v in (A, y, 0.05 * np.abs(y @ A).max())]


def with_jaxfb(A, y, lam, kind="l1"):
    loss = fb.LeastSquares(A, y, shape=(12, 10) if kind == "nuclear" else None)
    return fb.solve(loss, REGULARIZERS[kind](lam), throw=False).x


def with_fista(A, y, lam):
    return fb.solve(fb.LeastSquares(A, y), fb.L1(lam), fb.FISTA(), throw=False).x


def jaxopt_solver():
    import jaxopt

    def solve(A, y, lam):
        def fit(x, A, y):
            return 0.5 * jnp.sum((A @ x - y) ** 2)

        solver = jaxopt.ProximalGradient(fit, prox=jaxopt.prox.prox_lasso)
        return solver.run(jnp.zeros(A.shape[1]), lam, A, y).params

    return solve


def single(solve, shape, closes_over=False):
    A, y, lam = problem(*shape)
    if closes_over:
        return functools.partial(jax.jit(lambda lam: solve(A, y, lam)), lam)
    return functools.partial(jax.jit(solve), A, y, lam)


def training_step(solve):
    A, y, lam = problem(64, 256)
    ys = y[None] + jnp.asarray(np.random.default_rng(1).normal(size=(256, 64)), jnp.float32)

    def loss(A, lam, ys):
        return jnp.sum(jax.vmap(solve, (None, 0, None))(A, ys, lam) ** 2)

    return functools.partial(jax.jit(jax.grad(loss, (0, 1))), A, lam, ys)


def sweep():
    A, y, lam = problem(52, 120)
    lams, loss = float(lam) * np.geomspace(0.2, 5, 1024), fb.LeastSquares(A, y)
    return lambda: fb.sweep(lambda lam, loss: (loss, fb.L1(lam)), lams, loss).x


def path():
    A, y, _ = problem(300, 3000)
    return lambda: fb.path(fb.LeastSquares(A, y), fb.L1(1.0)).x


def estimator():
    from jaxfb.estimators import Lasso

    A, y, lam = map(np.asarray, problem(300, 3000))
    return lambda: Lasso(float(lam) / len(y)).fit(A, y).coef_


WORKS = {
    "Lasso, 300×3000": lambda: single(with_jaxfb, (300, 3000)),
    "Lasso, 300×3000, jaxopt": lambda: single(jaxopt_solver(), (300, 3000)),
    "Lasso, 300×3000, `FISTA()`": lambda: single(with_fista, (300, 3000)),
    "gradient of 256 Lassos, 64×256": lambda: training_step(with_jaxfb),
    "gradient of 256 Lassos, 64×256, jaxopt": lambda: training_step(jaxopt_solver()),
    "Lasso, 1800×450": lambda: single(with_jaxfb, (1800, 450)),
    "Lasso, 1800×450, closed over": lambda: single(with_jaxfb, (1800, 450), closes_over=True),
    **{
        f"{kind}, 52×120": lambda kind=kind: single(
            functools.partial(with_jaxfb, kind=kind), (52, 120)
        )
        for kind in REGULARIZERS
    },
    "`sweep` of 1,024 Lassos, 52×120": sweep,
    "`path`, 300×3000": path,
    "`estimators.Lasso`, 300×3000": estimator,
}


def seconds_here(name):
    call = WORKS[name]()
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def seconds_in_new_process(name):
    command = [sys.executable, "-m", __spec__.name, "--here", name]
    uncached = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(command, env=uncached, check=True, capture_output=True, timeout=600)
    return float(done.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a part of the works' names")
    parser.add_argument("--repeats", type=int, default=3, help="the median of this many is shown")
    parser.add_argument("--here", choices=WORKS, metavar="WORK", help="time one, in this process")
    options = parser.parse_args()
    if options.here:
        return print(seconds_here(options.here))
    print("| work | first call |\n| --- | --- |")
    for name in (name for name in WORKS if options.only in name):
        times = [seconds_in_new_process(name) for _ in range(options.repeats)]
        print(f"| {name} | {statistics.median(times):.1f} s |", flush=True)


if __name__ == "__main__":
    main()
