"""Runs the jobs, and writes each result to the file as it comes."""

import datetime
import functools
import json
import os
import pathlib
import platform
import re
import threading
import time

import jax

from benchmarks.accelerators import compilers
from benchmarks.device import jobs, page, rates, schedule, works
from benchmarks.harness import processor
from jaxfb._jax import cores

JOBS = works.JOBS + rates.JOBS
# Each device's `--shrink` and `--minutes`. A GPU's leave time to start and stop within eight.
DEFAULTS = {"gpu": (1, 7.5), "cpu": (16, 60), "h100": (1, 60)}


def run(device, only="", shrink=None, minutes=None, output=None):
    """Prints a line for each job. Gives what went wrong, or `None`."""
    started, (usual_shrink, usual_minutes) = time.monotonic(), DEFAULTS[device]
    shrink, minutes = shrink or usual_shrink, minutes or usual_minutes
    # The processes share the GPU's memory, and the CPU's cores.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    chosen = [job for job in JOBS if re.search(only, f"{job.work}: {job.solver}")]
    if not chosen:
        names = "; ".join(f"{job.work}: {job.solver}" for job in JOBS)
        return f"--only matches nothing. The jobs are {names}."
    if device == "h100" and not compilers.is_installed(device):
        return "XLA's CUDA compiler is missing. `make device-fit` installs it."
    try:
        card = jax.devices("gpu")[0].device_kind if device == "gpu" else None
    except RuntimeError as error:
        return f"JAX finds no GPU here. Install JAX for it first. {error}"

    rows, lock = [{"work": job.work, "solver": job.solver} for job in chosen], threading.Lock()
    results = {
        "device": device,
        "card": card,
        "processor": processor(),
        "cores": cores(),
        "python": platform.python_version(),
        "jax": jax.__version__,
        "date": datetime.date.today().isoformat(),
        "shrink": shrink,
        "rows": rows,
    }
    file = pathlib.Path(output or page.RESULTS / f"{device}.json")
    file.parent.mkdir(parents=True, exist_ok=True)

    def report(index, found):
        with lock:
            rows[index] |= found
            results["seconds"] = time.monotonic() - started
            _write(file, results)
            if {"failure", "is_right", "memory"} & set(found):
                print(f"{results['seconds']:4.0f} s  {page.summary(rows[index])}", flush=True)

    _write(file, results)
    generators = [functools.partial(_stages, JOBS.index(job), device, shrink) for job in chosen]
    # Half of the jobs compile in seconds, so there are two for each core.
    schedule.run(generators, 2 * cores(), 60 * minutes, report)
    print(f"The results are in {file}.")
    faults = list(filter(_is_fault, rows))
    return "\n".join(["These failed:", *map(page.summary, faults)]) if faults else None


def _is_fault(row):
    """FISTA may fall short of the accuracy. The results say so, and its time still counts."""
    return "failure" in row or not (row.get("is_right", True) or row["solver"] == "FISTA")


def _stages(number, device, shrink):
    """A job goes to its process by its number, since JAX's functions cannot all be pickled."""
    return jobs.stages(JOBS[number], device, shrink)


def _write(file, results):
    """A reader, or a run that is killed, never meets half a file."""
    draft = file.with_name(file.name + ".draft")
    draft.write_text(json.dumps(results, indent=1, ensure_ascii=False) + "\n", "utf-8")
    draft.replace(file)
