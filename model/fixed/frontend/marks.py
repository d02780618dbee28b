"""What is known about a sample besides its value, as the bits of one byte."""

from typing import Any

import numpy as np

from ...spec.stream import Ints
from ..lib.compiled import compiled

BREAK, PULSE, CLIP = 1, 2, 4
"""`PULSE` is a firing before the delay, and an onset after it."""
NOISE_LEVEL = 3
"""From this bit up, a `PULSE` holds the trigger's noise_level."""

_RUN = 128


@compiled
def marked(marks: Any) -> Ints:
    """The indices of the samples that have any. They are rare, so whole runs are tested as vectors."""
    found, count = np.empty(len(marks), np.int64), 0
    for start in range(0, len(marks), _RUN):
        run, seen = marks[start : start + _RUN], np.uint8(0)
        for n in range(len(run)):
            seen = np.uint8(seen | run[n])
        if seen:
            for n in range(len(run)):
                found[count], count = start + n, count + (run[n] != 0)
    return found[:count]
