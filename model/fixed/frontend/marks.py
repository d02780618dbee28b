"""What is known about a sample besides its value, as the bits of one byte."""

import numpy as np

from ...spec.stream import Ints
from ..lib.compiled import compiled

BREAK, PULSE, CLIP = 1, 2, 4
"""Before the delay, `PULSE` marks the sample on which the trigger fired. After it, it marks the pulse's onset."""
NOISE_LEVEL = 3
"""From this bit up, a mark with `PULSE` holds the trigger's noise level."""

_RUN = 128


@compiled
def marked(marks: Ints) -> Ints:
    """Return the indices of the samples that have any mark. They are rare, so whole runs are tested as vectors."""
    found, count = np.empty(len(marks), np.int64), 0
    for start in range(0, len(marks), _RUN):
        run, seen = marks[start : start + _RUN], np.uint8(0)
        for n in range(len(run)):
            seen = np.uint8(seen | run[n])
        if seen:
            for n in range(len(run)):
                found[count], count = start + n, count + (run[n] != 0)
    return found[:count]
