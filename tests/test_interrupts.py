"""Ctrl-C ends a compiled loop, which would otherwise hold up all later work."""

import signal
import threading
import time

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfb as fb

rng = np.random.default_rng(0)
A, Y, LAMS = rng.normal(size=(60, 120)), rng.normal(size=(3, 60)), np.array([0.3, 0.2, 0.1])
# With so short a step, it lowers the objective for as long as it may, and never stalls.
CRAWL = fb.ForwardBackward(step=1e-12)


def solve(max_steps):
    loss = fb.LeastSquares(A, Y[0])
    return fb.solve(loss, fb.L1(0.1), CRAWL, max_steps=max_steps, throw=False)


def path(max_steps):
    loss = fb.LeastSquares(A, Y[0])
    return fb.path(loss, fb.L1(1.0), LAMS, solver=CRAWL, max_steps=max_steps, throw=False)


def member(y, _):
    return fb.LeastSquares(A, y), fb.L1(0.1), CRAWL


def sweep(max_steps):
    return fb.sweep(member, Y, max_steps=max_steps)


@pytest.mark.parametrize("call", [solve, path, sweep])
def test_ctrl_c_stops_the_work_and_later_calls_run(call):
    call(10)
    main = threading.main_thread().ident
    timer = threading.Timer(0.5, signal.pthread_kill, (main, signal.SIGINT))
    # A shell starts a job in the background with this signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            call(10**7)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)

    assert jnp.all(call(10).num_steps == 10)
    # A program that ran on would keep a core busy while this thread sleeps.
    before = time.process_time()
    time.sleep(1)
    assert time.process_time() - before < 0.2
