"""The stress test.

It exits with 1 on a wrong success, a hang, a failure of an ordinary problem, or failures of more
than 0.5% of the problems in range.
"""

import argparse
import concurrent.futures
import functools
import math
import os
import re
import sys

from tqdm import tqdm

from benchmarks.stress.families import FAMILIES
from benchmarks.stress.runs import FAILURES, FAULTS, PRECISIONS, run

TOTAL, MAX_FAILURES = 10_000, 0.005


def table(outcomes):
    """Counts by precision, for the problems in range and for those beyond it."""
    checks, verdicts = ("objective", "x", "gradient"), (*FAULTS, *FAILURES)
    rows = {
        "problems": lambda outcome: True,
        "identified": lambda outcome: outcome.identified,
        **{f"{name} checked": lambda outcome, c=name: c in outcome.checked for name in checks},
        **{name: lambda outcome, v=name: outcome.verdict == v for name in verdicts},
        "ordinary problems": lambda outcome: outcome.is_ordinary,
        "ordinary failures": lambda outcome: outcome.is_ordinary and outcome.verdict in FAILURES,
    }
    columns = {
        precision + suffix: [o for o in outcomes if (o.precision, o.is_in_range) == (precision, r)]
        for r, suffix in ((True, ""), (False, ", beyond"))
        for precision in PRECISIONS
    }
    lines = [["", *columns], ["---"] * (1 + len(columns))]
    for name, counts in rows.items():
        lines.append([name, *(f"{sum(map(counts, column)):,}" for column in columns.values())])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def passes(outcomes):
    failed = [outcome.verdict in FAILURES for outcome in outcomes if outcome.is_in_range]
    is_barred = (o.verdict in FAULTS or (o.is_ordinary and o.verdict in FAILURES) for o in outcomes)
    return not any(is_barred) and sum(failed) <= MAX_FAILURES * len(failed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    count = math.ceil(TOTAL / (len(FAMILIES) * len(PRECISIONS)))
    parser.add_argument("--count", type=int, default=count, help="per family and precision")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="a regular expression for the families' names")
    options = parser.parse_args()
    families = [family for family in FAMILIES if re.search(options.only, family.name)]
    if not families:
        parser.error(f"no family's name matches {options.only!r}")

    # One process to a core, and a new one for each family, which frees its compiled programs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    outcomes = []
    with concurrent.futures.ProcessPoolExecutor(max_tasks_per_child=1) as pool:
        results = pool.map(functools.partial(run, count=options.count, seed=options.seed), families)
        for found in tqdm(results, total=len(families), disable=None):
            outcomes += found
            for o in (o for o in found if o.verdict != "right"):
                note = o.status if o.is_in_range else f"{o.status}, beyond the range"
                note += ", ordinary" * o.is_ordinary
                tqdm.write(f"{o.family}, {o.precision}, #{o.index}: {o.verdict} ({note})")
    print(table(outcomes))
    sys.exit(not passes(outcomes))


if __name__ == "__main__":
    main()
