"""The benchmark of one device: its processes, its judges, and its page."""

import functools
import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from benchmarks.device import command, page, schedule, works
from tests import faulty_jobs, oracles


def test_a_crash_or_a_time_out_loses_no_other_job():
    faults = [None, ("crash", 0), ("hang", 1), ("raise", 1), ("crash", 2), None]
    rows, start = [{} for _ in faults], time.monotonic()
    generators = [functools.partial(faulty_jobs.stages, fault) for fault in faults]
    schedule.run(generators, 4, 40, lambda index, found: rows[index].update(found))
    assert time.monotonic() - start < 40
    assert [row.pop("failure", None) for row in rows] == [
        *(None, "crashed", "timed out", "crashed", "crashed", None)
    ]
    assert [len(row) for row in rows] == [3, 0, 1, 1, 2, 3]
    # All of the first four have compiled before any runs, and they run in order.
    assert max(rows[i][0] for i in (0, 2, 3)) < rows[0][1] < rows[4][1] < rows[5][1]


def test_a_missing_gpu_or_job_is_named(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))
    assert "no GPU here" in command.run("gpu")
    assert "photo patches: vmap" in command.run("cpu", only="nothing")


def is_right(program, result):
    return all(error <= limit for error, limit in program.judge(result).values())


def test_the_judges_see_one_wrong_member_and_a_wrong_gradient():
    program = works.training_step(8192)
    A, ys, lams = (v.astype(float) for v in program.arguments)

    def codes(A):
        members = zip(ys, lams, strict=True)
        return np.stack([oracles.iterated_solution("l1", A, *own, 256, 20_000) for own in members])

    xs, successes = codes(A), np.ones(8, bool)
    gradient, _ = works.dictionary_learning.exact_gradient(A, ys, lams, xs)
    assert is_right(program, ((xs, successes), gradient))
    assert not is_right(program, ((xs, successes), 1.01 * gradient))
    assert not is_right(program, ((xs, np.arange(8) > 0), gradient))
    for factor in (1.01, np.nan):
        spoilt = np.vstack([factor * xs[:1], xs[1:]])
        assert not is_right(works.of_batch("codes", "vmap", 8192), (spoilt, successes))


@pytest.mark.slow
def test_the_main_job_through_the_command(tmp_path):
    file, only = tmp_path / "results.json", "patches: (sweep|FISTA|training)|launches"
    options = ["--device", "cpu", "--shrink", "1024", "--only", only, "--output", file]
    subprocess.run([sys.executable, "-m", "benchmarks", *options], check=True, timeout=900)
    results = json.loads(file.read_text("utf-8"))
    assert [row["is_right"] for row in results["rows"]] == [True] * 5
    on_host, *estimated = results["rows"]
    assert on_host["seconds"] > 0 and all(row["estimate"]["launches"] for row in estimated)

    # The page shows a GPU's results like these.
    timed = [
        row | {"seconds": seconds} for row, seconds in zip(estimated, (2, 1, 3, 4), strict=True)
    ]
    lost = {"work": "image", "solver": "solve", "failure": "timed out"}
    gpu = results | {"card": "card", "rows": [on_host, *timed, lost]}
    assert "| sweep | 2 s | 0.5× |" in page.timings(gpu) and "timed out" in page.timings(gpu)
    assert "5.0e+02" in page.assumed_rates(results, gpu)


def test_the_page_is_made_from_the_results():
    assert page.PAGE.read_text("utf-8") == page.render()
