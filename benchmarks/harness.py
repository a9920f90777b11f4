"""Times solvers side by side, each at the loosest tolerance that reaches the same accuracy."""

import dataclasses
import os
import pathlib
import platform
import time
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

# The duality gap over F(0) that every solver must reach.
TARGETS = {"float64": 1e-8, "float32": 1e-4}
TARGET, THREADS = TARGETS["float64"], os.cpu_count()
TOLERANCES = tuple(10.0 ** -np.arange(2, 17))
TIMEOUT = 30.0
# Both BLAS and XLA keep their threads spinning for a while, which would slow whoever ran next.
_PAUSE = 0.1


@dataclasses.dataclass
class Entrant:
    """`solve(tol)` is the whole of a user's call, and returns NumPy arrays."""

    name: str
    solve: Callable
    tolerances: Sequence[float | None] = (None,)


class Timed(NamedTuple):
    """What a `solve` returns if it has timed itself, in another process."""

    seconds: float
    result: np.ndarray


def processor():
    cpuinfo = pathlib.Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.split(": ")[1] for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def timed(function, *args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        result = function(*args)
        return result if isinstance(result, Timed) else (time.perf_counter() - start, result)


def race(work, entrants, error, quick=False, budget=2.5, target=TARGET):
    """One row per entrant. `error(result)` is computed here, and must be at most `target`.

    Warm runs are interleaved: up to seven each, and fewer for those that take more than `budget`
    seconds in all. For the slowest, the calibrating run is the only one.
    """
    rows = [_calibrate(work, entrant, error, target) for entrant in entrants]
    samples = [[] for _ in entrants]
    for _ in range(0 if quick else 7):
        for entrant, row, times in zip(entrants, rows, samples, strict=True):
            is_slow = row["seconds"] > budget and row["seconds"] != row["first"]
            is_final = row["reached"] or len(entrant.tolerances) == 1
            if is_final and not is_slow and sum(times) < budget:
                time.sleep(_PAUSE)
                times.append(timed(entrant.solve, row["tol"])[0])
    for row, times in zip(rows, samples, strict=True):
        row |= spread(times or [row["seconds"]])
    return rows


def spread(times):
    low, median, high = np.percentile(times, [0, 50, 100])
    return {"seconds": median, "low": low, "high": high, "runs": len(times)}


def _calibrate(work, entrant, error, target):
    row, spent = {"work": work, "solver": entrant.name}, 0.0
    for tol in entrant.tolerances:
        seconds, result = timed(entrant.solve, tol)
        row.setdefault("first", seconds)
        found, spent = float(error(result)), spent + seconds
        row |= {"tol": tol, "seconds": seconds, "error": found, "reached": found <= target}
        if row["reached"]:
            break
        if spent > TIMEOUT:
            row["timed_out"] = True
            break
    return row
