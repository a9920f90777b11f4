"""Jobs that go wrong. They import next to nothing, so that their processes start at once."""

import os
import time


def stages(fault):
    """Yields the time of each stage. `fault` is what happens, and in which stage."""
    for stage in range(3):
        if fault == ("crash", stage):
            os._exit(1)
        if fault == ("hang", stage):
            time.sleep(600)
        if fault == ("raise", stage):
            raise MemoryError
        yield {stage: time.time()}
