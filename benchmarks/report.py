"""Makes the manual's performance page and its chart from the results file."""

import itertools
import json
import pathlib

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from benchmarks.tables import duration, table

HERE = pathlib.Path(__file__).parent
RESULTS = HERE / "results.json"
DOCS = HERE.parent / "docs"


def load():
    return json.loads(RESULTS.read_text()) if RESULTS.exists() else {"suites": {}}


def by_work(rows, keep=lambda work: True):
    groups = itertools.groupby(rows, lambda row: row["work"])
    return {work: list(group) for work, group in groups if keep(work)}


def cell(row):
    if not row["reached"]:
        reason = "timed out" if row.get("timed_out") else "missed"
        error = f" at {row['error']:.1e}" if "error" in row else ""
        return f"{reason}{error} in {duration(row['seconds'])}"
    if row.get("runs", 1) == 1:
        return duration(row["seconds"])
    return f"{duration(row['seconds'])} ±{50 * (row['high'] - row['low']) / row['seconds']:.0f}%"


def speed_up(rows):
    """The time of the fastest peer that reached the accuracy, over that of the first row.

    SPAMS has no tolerance to tighten, so it counts even if it misses. If all peers miss, all count.
    """
    peers = [row for row in rows if not row["solver"].startswith("jaxfb")]
    counted = [row for row in peers if row["reached"] or row["solver"] == "SPAMS"] or peers
    return min(row["seconds"] for row in counted) / rows[0]["seconds"]


def races(groups):
    def line(work, rows):
        others = sorted(rows[1:], key=lambda row: (not row["reached"], row["seconds"]))
        listed = "<br>".join(f"{row['solver']}: {cell(row)}" for row in others)
        return [work, cell(rows[0]), f"**{speed_up(rows):.1f}×**", listed]

    return table(["work", "jaxfb", "speed-up", "others"], itertools.starmap(line, groups.items()))


def methods(groups):
    names = [row["solver"] for row in next(iter(groups.values()))]
    lines = [[work.split(": ")[1], *map(cell, rows)] for work, rows in groups.items()]
    return table(["problem", *names], lines)


def gradients(groups):
    def line(work, rows):
        ours, alone, jaxopt = rows
        errors = [f"{row['gradient_error']:.0e}".replace("nan", "NaN") for row in (ours, jaxopt)]
        cost = f"{ours['seconds'] / alone['seconds']:.2f}×"
        return [work.split(": ")[1], cell(ours), cost, errors[0], cell(jaxopt), errors[1]]

    header = ["problem", "value and gradient", "÷ the solve's time", "error", "jaxopt", "its error"]
    return table(header, itertools.starmap(line, groups.items()))


def first_calls(groups):
    def line(row):
        first = duration(row["first"]) + ("" if row["reached"] else ", missed the gap")
        return [row["work"].split(": ")[1], row["solver"], first, f"{row['memory']:.0f} MiB"]

    lines = [line(row) for rows in groups.values() for row in rows]
    return table(["Lasso at 0.01 λ_max", "solver", "first call", "peak memory added"], lines)


def spike_trains(rows):
    def line(row):
        return [row["solver"], cell(row), duration(row["first"]), f"{row['peak'] / 1024:.2f} GiB"]

    header = ["solver", "all 30 neurons, warm", "the first neuron", "peak memory of the process"]
    return table(header, map(line, rows))


def growth(rows):
    lines = [
        [
            row["solver"],
            cell(row),
            f"{row['seconds'] / row['pass']:.0f}",
            f"{row['memory']:.0f} MiB",
        ]
        for row in rows
    ]
    return table(["Lasso at 0.1 λ_max", "time", "in passes over A", "peak memory added"], lines)


def batch_growth(rows):
    def line(row):
        each = 1e6 * row["seconds"] / int(row["solver"])
        return [row["solver"], f"{each:.0f} µs", f"{row['scratch']:.0f} MiB"]

    return table(
        ["members", "time per member", "memory beyond inputs and results"], map(line, rows)
    )


def chart(groups):
    ratios = {work: speed_up(rows) for work, rows in reversed(groups.items())}
    figure = Figure(figsize=(8, 0.28 * len(ratios) + 1), layout="constrained")
    ax = figure.subplots()
    colours = ["#2a6f97" if ratio >= 1 else "#c8553d" for ratio in ratios.values()]
    bars = ax.barh(list(ratios), [ratio - 1 for ratio in ratios.values()], left=1, color=colours)
    ax.bar_label(bars, [f"{ratio:.1f}×" for ratio in ratios.values()], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="time of the fastest peer / time of jaxfb, warm")
    ax.set_xlim(min(*ratios.values(), 1) / 2, max(ratios.values()) * 2.2)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}×"))
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.margins(y=0.01)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "figures" / "performance.png", dpi=110, metadata={"Software": None})


def write():
    results = load()
    machine, suites = results["environment"], results["suites"]
    rows = [row for suite in suites.values() for row in suite]
    side_by_side = (
        "regression",
        "models",
        "slope",
        "paper_problems",
        "sweeps",
        "paths",
        "sparse_lasso",
    )
    raced = by_work(
        [row for name in side_by_side for row in suites[name]], lambda work: "methods" not in work
    )

    def starting(prefix):
        return by_work(rows, lambda work: work.startswith(prefix))

    chart(raced)
    page = (HERE / "performance.md.in").read_text()
    filled = page.format(
        **machine | {"blas": "; ".join(machine["blas"])},
        packages=", ".join(f"{name} {version}" for name, version in machine["versions"].items()),
        races=races(raced),
        deconvolution=races(by_work(suites["deconvolution"])),
        imaging=races(by_work(suites["imaging"])),
        basis_pursuit=races(by_work(suites["basis_pursuit"])),
        spike_trains=spike_trains(suites["spike_trains"]),
        methods=methods(starting("methods")),
        gradients=gradients(starting("gradient")),
        first_calls=first_calls(starting("first call")),
        growth=growth(by_work(rows)["growth: Lasso"]),
        batch_growth=batch_growth(by_work(rows)["growth: sweep"]),
        overhead=duration(by_work(rows)["overhead"][0]["seconds"]),
        overhead_with_arguments=duration(by_work(rows)["overhead"][1]["seconds"]),
        memory=table(
            ["work", "peak memory of the process"],
            [[row["solver"], f"{row['peak'] / 1024:.2f} GiB"] for row in by_work(rows)["memory"]],
        ),
    )
    (DOCS / "performance.md").write_text(filled)


if __name__ == "__main__":
    write()
