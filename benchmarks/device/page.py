"""Makes the manual's page on a GPU's speed from the files in `results/`."""

import json
import pathlib
import string

from benchmarks.device import rates
from benchmarks.tables import duration, table

HERE = pathlib.Path(__file__).parent
RESULTS, PAGE = HERE / "results", HERE.parents[1] / "docs" / "gpu-speed.md"


def summary(row):
    """All that is known of a job, in one line."""
    parts = [f"{row['work']}, {row['solver']}"]
    if "seconds" in row:
        parts.append(duration(row["seconds"]))
    elif "estimate" in row:
        parts.append(f"an estimated {duration(row['estimate']['seconds'])}")
    elif "compile_seconds" in row:
        parts.append(f"compiled in {row['compile_seconds']:.0f} s of CPU time")
    return ": ".join(filter(None, [*parts, _verdict(row)]))


def _verdict(row):
    if "errors" not in row:
        return row.get("failure", "")
    found = ", ".join(
        f"{error:.0f} failed" if name == "failures" else f"{name} {error:.0e}"
        for name, error in row["errors"].items()
        if error or name != "failures"
    )
    return found if row["is_right"] else f"**missed**: {found}"


def _machine(results):
    cpu = f"{results['cores']} cores of an {results['processor']}"
    card = f"one {results['card']} and " if results["card"] else ""
    return f"{card}{cpu}, with Python {results['python']} and JAX {results['jax']}"


def _of_works(results):
    return [row for row in results["rows"] if row["work"] != rates.WORK]


def _races(rows, heading, seconds_of, extras):
    """A line for each row. `extras` maps the headings of more columns to a row's cell."""
    fista = {row["work"]: seconds_of(row) for row in rows if row["solver"] == "FISTA"}

    def line(row):
        seconds, peer = seconds_of(row), fista.get(row["work"])
        is_race = seconds and peer and row["solver"] not in ("FISTA", "training step")
        times = duration(seconds) if seconds else "", f"{peer / seconds:.2g}×" if is_race else ""
        cells = (cell(row) if seconds else "" for cell in extras.values())
        return [row["work"], row.get("size", ""), row["solver"], *times, *cells, _verdict(row)]

    header = ["work", "size", "program", heading, "speed-up", *extras, "check"]
    return table(header, map(line, rows))


def _memory(row):
    return f"{row['memory'] / 2**30:.2g} GiB" if "memory" in row else ""


def timings(gpu):
    if gpu is None:
        return "**No GPU has run this benchmark yet.**"
    races = _races(_of_works(gpu), "time", lambda row: row.get("seconds"), {"memory": _memory})
    whole = f"The whole command took {gpu['seconds']:.0f} s."
    return f"Measured on {_machine(gpu)}, on {gpu['date']}. {whole}\n\n{races}"


def estimates(cpu):
    rows = [row for row in _of_works(cpu) if "seconds" not in row]
    counts = {n: lambda row, n=n: f"{row['estimate'][n]:,.0f}" for n in ("waits", "launches")}
    return _races(rows, "estimate", lambda row: row.get("estimate", {}).get("seconds"), counts)


def assumed_rates(cpu, gpu):
    timed = [row for row in (gpu["rows"] if gpu else ()) if "amount" in row and "seconds" in row]
    found = {row["solver"]: f"{row['amount'] / row['seconds']:.1e}" for row in timed}
    lines = [
        [row["solver"], f"{row['assumed']:.1e}", found.get(row["solver"], "not measured")]
        for row in cpu["rows"]
        if row["work"] == rates.WORK
    ]
    return table(["operation", "assumed, per second", "on the GPU"], lines)


def compile_times(h100):
    lines = [
        [row["work"], row["solver"], f"{row['compile_seconds']:.0f} s", _memory(row)]
        for row in _of_works(h100)
        if "memory" in row and row["solver"] != "FISTA"
    ]
    return table(["work", "program", "CPU time to compile", "memory"], lines)


def render():
    files = (RESULTS / f"{device}.json" for device in ("gpu", "cpu", "h100"))
    gpu, cpu, h100 = (json.loads(f.read_text("utf-8")) if f.exists() else None for f in files)
    preparing = [row["setup_seconds"] + row["compile_seconds"] for row in h100["rows"]]
    estimated = sum(row["estimate"]["seconds"] for row in cpu["rows"] if "estimate" in row)
    return string.Template((HERE / "page.md.in").read_text("utf-8")).substitute(
        timings=timings(gpu),
        estimates=estimates(cpu),
        cpu=_machine(cpu),
        shrink=cpu["shrink"],
        rates=assumed_rates(cpu, gpu),
        compile_times=compile_times(h100),
        compiler=_machine(h100),
        longest=f"{max(preparing):.0f}",
        total=f"{sum(preparing):.0f}",
        estimated=f"{cpu['shrink'] * estimated:.0f}",
        judging=f"{cpu['shrink'] * max(row['judge_seconds'] for row in cpu['rows']):.0f}",
    )


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8")
