"""What a job is, and the three stages that it goes through in its process."""

import os
from collections.abc import Callable
from typing import NamedTuple

import jax

from benchmarks.accelerators import compilers, cost
from benchmarks.harness import spread, timed

_MAX_RUNS, _ENOUGH_SECONDS, _TOO_SLOW_TO_REPEAT = 7, 1.0, 10.0


class Program(NamedTuple):
    """`function(*arguments)`, of NumPy arrays.

    Attributes:
        judge: From its result in NumPy, to an error and the most allowed for each of some names.
        facts: What the results say of it, such as its size.
    """

    function: Callable
    arguments: tuple
    judge: Callable
    facts: dict


class Job(NamedTuple):
    """`make(shrink)` gives a `Program`. A job `on_host` is a plain call, on all the CPU's cores."""

    work: str
    solver: str
    make: Callable
    on_host: bool = False


def stages(job, device, shrink):
    """Compiles, runs and judges. Yields what each stage adds to the job's row of results."""
    if job.on_host or device != "gpu":
        jax.config.update("jax_platforms", "cpu")
    elif job.solver != "FISTA":
        compilers.skip_autotuning()
    program = job.make(shrink)
    start = _cpu_seconds()
    run, compiled = _compile(program, "host" if job.on_host else device)
    yield (
        program.facts
        | compiled
        | {"setup_seconds": start, "compile_seconds": _cpu_seconds() - start}
    )
    if run is None:
        return

    arguments = jax.block_until_ready(jax.device_put(program.arguments))
    if device == "cpu" and not job.on_host:
        result, estimate = jax.device_get(run(*arguments))
        yield {"estimate": {name: float(value) for name, value in estimate._asdict().items()}}
    else:
        result, times = _timed(run, arguments)
        yield spread(times)

    start = _cpu_seconds()
    errors = program.judge(result)
    yield {
        "errors": {name: float(error) for name, (error, _) in errors.items()},
        "is_right": all(error <= limit for error, limit in errors.values()),
        "judge_seconds": _cpu_seconds() - start,
    }


def _compile(program, device):
    """What to call, or `None` if it cannot be run here; and what the compiler says of it."""
    function, arguments = program.function, program.arguments
    if device == "host":
        function(*arguments)
        return function, {}
    if device == "h100":
        shapes = compilers.on_one_device(device, arguments)
        return None, {"memory": compilers.compile_for(device, function, *shapes).memory}
    if device == "cpu":
        return jax.jit(cost.with_cost(function)).lower(*arguments).compile(), {}
    compiled = jax.jit(function).lower(*arguments).compile()
    return compiled, {"memory": compilers.memory_of(compiled)}


def _timed(run, arguments):
    """The result, and the times of some runs after the first, unless that one was very slow."""

    def once():
        return timed(lambda: jax.block_until_ready(run(*arguments)))

    (first, result), times = once(), []
    while first < _TOO_SLOW_TO_REPEAT and len(times) < _MAX_RUNS and sum(times) < _ENOUGH_SECONDS:
        times.append(once()[0])
    return jax.device_get(result), times or [first]


def _cpu_seconds():
    """Those of all threads, and of the assembler's processes. Other jobs hardly change them."""
    return sum(os.times()[:4])
