"""Peers that need an environment of their own, which `make install-peers` makes.

adelie needs NumPy 1, celer's `LassoCV` an older scikit-learn, and prox_tv is built from source.
Each runs in a process that imports only this file, and times itself, so that passing arrays to it
does not count.
"""

import contextlib
import os
import pathlib
import pickle
import subprocess
import sys
import time

import numpy as np

PYTHON = pathlib.Path(os.environ.get("PEERS", ".venv-peers"), "bin", "python")


def adelie_path(A, y, lams, group, threads, tol):
    import adelie

    groups = np.arange(0, A.shape[1], group)
    options = {"penalty": np.ones(len(groups)), "intercept": False, "early_exit": False}
    options |= {"tol": tol, "n_threads": threads, "progress_bar": False, "max_iters": 10**7}
    glm = adelie.glm.gaussian(y)
    return adelie.grpnet(A, glm, groups=groups, lmda_path=lams / len(y), **options).betas


def celer_cross_validation(A, y, alphas, folds, threads, tol):
    """The α chosen, and then the coefficients."""
    import celer

    options = {"alphas": alphas, "cv": folds, "n_jobs": threads, "tol": tol, "max_iter": 500}
    model = celer.LassoCV(**options).fit(A, y)
    return np.r_[model.alpha_, model.coef_]


def prox_tv_of_rows(signals, lam, threads, _):
    import prox_tv

    return prox_tv.tvgen(signals.T, [lam], [1], [1], n_threads=threads).T


@contextlib.contextmanager
def process(function, *args):
    """Gives `solve(*more)`, which is the time and the result of `function(*args, *more)` there."""
    if not PYTHON.exists():
        raise SystemExit(f"{PYTHON} is missing: run `make install-peers`.")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([PYTHON, "-P", "-W", "ignore", __file__], **pipes) as worker:

        def solve(*more):
            _send(worker.stdin, more)
            return _receive(worker.stdout)

        _send(worker.stdin, (function.__name__, *args))
        yield solve


def _send(pipe, values):
    """Arrays go as lists, since NumPy 1 cannot read the pickles of NumPy 2."""
    pickle.dump([v.tolist() if isinstance(v, np.ndarray) else v for v in values], pipe)
    pipe.flush()


def _receive(pipe):
    return [np.array(v) if isinstance(v, list) else v for v in pickle.load(pipe)]


def _serve():
    name, *args = _receive(sys.stdin.buffer)
    if name != prox_tv_of_rows.__name__:
        args[0] = np.asfortranarray(args[0])
    with contextlib.suppress(EOFError):
        while more := _receive(sys.stdin.buffer):
            start = time.perf_counter()
            result = globals()[name](*args, *more)
            seconds = time.perf_counter() - start
            dense = result if isinstance(result, np.ndarray) else result.toarray()
            _send(sys.stdout.buffer, (seconds, dense))


if __name__ == "__main__":
    _serve()
