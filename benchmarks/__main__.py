"""Runs the benchmarks one at a time, and rewrites the results file and the performance page."""

import argparse
import importlib
import importlib.metadata
import json
import os
import platform
import sys

import jax
from tqdm import tqdm

from benchmarks.device import command
from benchmarks.harness import processor

SUITES = (
    "regression",
    "models",
    "slope",
    "spike_trains",
    "paper_problems",
    "sweeps",
    "paths",
    "gradients",
    "processes",
    "deconvolution",
    "imaging",
    "basis_pursuit",
    "sparse_lasso",
)
PACKAGES = (
    "jax",
    "numpy",
    "scikit-learn",
    "celer",
    "skglm",
    "jaxopt",
    "cvxpy",
    "pyproximal",
    "spams-bin",
    "sortedl1",
)


def environment():
    import threadpoolctl

    pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    return {
        "backend": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "processor": processor(),
        "cores": os.cpu_count(),
        "blas": sorted(
            {
                f"{p['internal_api']} {p.get('architecture')}, {p['num_threads']} threads"
                for p in pools
            }
        ),
        "python": platform.python_version(),
        "versions": {name: importlib.metadata.version(name) for name in PACKAGES},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"some of {', '.join(SUITES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="check the scripts; time nothing")
    group = parser.add_argument_group("the benchmark of one device, in place of the suites")
    group.add_argument(
        "--device",
        choices=command.DEFAULTS,
        help="gpu: time it; cpu: run a GPU's programs and estimate their cost; h100: only compile",
    )
    group.add_argument("--only", default="", help="a regular expression for 'work: solver'")
    group.add_argument("--shrink", type=int, help="divide sizes by this; 16 for cpu, otherwise 1")
    group.add_argument("--minutes", type=float, help="the time for it all; 7.5 for gpu, else 60")
    group.add_argument("--output", help="the JSON file; benchmarks/device/results/DEVICE.json")
    options = parser.parse_args()
    if options.device:
        names = "device", "only", "shrink", "minutes", "output"
        sys.exit(command.run(**{name: getattr(options, name) for name in names}))
    # Imported here, so that checking a device needs none of the peers, and no Matplotlib.
    from benchmarks import report

    jax.config.update("jax_enable_x64", True)
    print(f"backend: {jax.default_backend()}, devices: {jax.devices()}")
    for suite in (bar := tqdm(options.suites or SUITES, disable=None)):
        bar.set_description(suite)
        rows = importlib.import_module(f"benchmarks.{suite}").run(options.quick)
        for row in rows:
            seconds = "" if options.quick else f"{1000 * row['seconds']:11.2f} ms"
            bar.write(
                f"{row['work']:48}{row['solver']:40}{seconds}{'' if row['reached'] else '  missed'}"
            )
        if options.quick:
            assert all(row["reached"] for row in rows if row["solver"].startswith("jaxfb"))
            continue
        results = report.load()
        results["environment"], results["suites"][suite] = environment(), rows
        report.RESULTS.write_text(json.dumps(results, indent=1, ensure_ascii=False, default=float))
    if set(report.load()["suites"]) == set(SUITES) and not options.quick:
        report.write()


main()
