"""Compiles `solve`, its gradient, `sweep` and `path` for an H100 and a TPU v5e, and reports costs.

Fails if a program holds a loop over entries or over members, or if a counted solve fails.
"""

import argparse
import re
import sys

import jax

from benchmarks.accelerators import audit, cases, compilers, cost

MAX_SECONDS = 90
_PLATFORMS = {"h100": "cuda", "v5e": "tpu"}


def measure(target, function, arrays):
    """The cells of one row. Without its compiler, a program is only lowered."""
    if not compilers.is_installed(target):
        jax.export.export(jax.jit(function), platforms=[_PLATFORMS[target]])(arrays)
        return "lowered only", "", ""
    found = compilers.compile_for(target, function, compilers.on_one_device(target, arrays))
    seconds = f"{found.seconds:.0f} s" + (", too slow" if found.seconds > MAX_SECONDS else "")
    return seconds, f"{found.memory / 2**20:,.0f} MiB", str(found.places_to_wait)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="*", choices=_PLATFORMS, default=list(_PLATFORMS))
    parser.add_argument("--only", default="", help="a regular expression for 'case: program'")
    parser.add_argument("--no-counts", action="store_true", help="skip the waits of a whole solve")
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    works = [(name, program) for name in cases.CASES for program in cases.programs_of(name)]
    works = [work for work in works if re.search(options.only, ": ".join(work))]
    if not works:
        parser.error(f"--only matches nothing. The cases are: {'; '.join(cases.CASES)}")
    for target in options.targets:
        if not compilers.is_installed(target):
            print(f"{compilers.PACKAGES[target]} is missing: nothing is compiled for the {target}.")

    print(f"JAX {jax.__version__}")
    print("| problem | program | device | first call | memory | places that wait | waits |")
    print("| --- " * 7 + "|")
    failures = []
    for name, program in works:
        function, arrays = cases.staged(name, program)
        rows = {}
        for target in options.targets:
            jax.clear_caches()
            rows[target] = measure(target, function, arrays)
        failures += [f"{name}: {program}: {fault}" for fault in audit.faults(function, arrays)]
        waits = ""
        if program == "solve" and not options.no_counts:
            solution, spent = cost.estimate(function, arrays)
            waits = f"{spent.waits:.0f}"
            if not solution.success:
                failures.append(f"{name}: the accelerator form ends in {solution.status.name}")
        for target, cells in (rows or {"": ("",) * 3}).items():
            print(f"| {' | '.join([name, program, target, *cells, waits])} |", flush=True)
    sys.exit("\n".join(failures) or None)


main()
