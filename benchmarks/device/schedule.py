"""Runs jobs in a process each, so that one's crash or time-out loses no other.

They compile side by side, take the device in turn, and are judged while the next ones run.
"""

import multiprocessing
import time
from concurrent.futures import ThreadPoolExecutor

# The shares of the time left that all may take to compile, and that each may take on the device.
_COMPILING, _RUNNING = 1 / 2, 1 / 3


def run(generators, width, seconds, report):
    """Takes each of the picklable `generators` through its three stages, `width` at a time.

    `report(index, entries)` is called, from any thread, with what a stage yields or a "failure".
    """
    end = time.monotonic() + seconds

    def after(share):
        now = time.monotonic()
        return now + share * (end - now)

    for first in range(0, len(generators), width):
        indices = range(first, min(first + width, len(generators)))
        workers = [_Worker(generators[i], lambda found, i=i: report(i, found)) for i in indices]
        with ThreadPoolExecutor(width) as threads:
            try:
                compiling = [threads.submit(w.advance, after(_COMPILING)) for w in workers]
                for task in compiling:
                    task.result()
                judging = []
                for worker in workers:
                    worker.advance(after(_RUNNING))
                    judging.append(threads.submit(worker.finish, end))
                for task in judging:
                    task.result()
            finally:
                for worker in workers:
                    worker.process.kill()


class _Worker:
    def __init__(self, generator, report):
        # CUDA does not survive a fork.
        context = multiprocessing.get_context("spawn")
        self.pipe, other_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(generator, other_end), daemon=True)
        self.process.start()
        other_end.close()
        self.report, self.is_over = report, False

    def advance(self, deadline):
        if self.is_over:
            return
        try:
            self.pipe.send("go")
            is_on_time = self.pipe.poll(max(deadline - time.monotonic(), 0))
            found = self.pipe.recv() if is_on_time else {"failure": "timed out"}
        except (EOFError, ConnectionError):
            found = {"failure": "crashed"}
        if found is not None:
            self.report(found)
        if found is None or "failure" in found:
            self._stop()

    def finish(self, deadline):
        self.advance(deadline)
        self._stop()

    def _stop(self):
        """Frees the device's memory."""
        self.is_over = True
        self.process.kill()
        self.process.join()


def _serve(generator, pipe):
    stages = generator()
    while pipe.recv():
        pipe.send(next(stages, None))
