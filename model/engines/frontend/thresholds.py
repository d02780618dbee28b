"""What the fast and the faint trigger both do with their thresholds, compiled."""

import numpy as np

from ...spec.stream import Ints
from ..lib.compiled import compiled


@compiled
def raised(threshold: int, noise_level: int) -> int:
    """Return the threshold times 1, 1½, 2, 3, 4, 6, 8 or 12, according to the noise level."""
    return threshold + (noise_level & 1) * (threshold >> 1) << (noise_level >> 1)


@compiled
def count_quiet(output: Ints, threshold: int) -> int:
    """Count the samples before the first output over the threshold. Whole runs are tested as vectors."""
    n, run, limit = 0, 64, np.int32(min(threshold, 0x7FFFFFFF))
    while n + run <= len(output):
        values, found = output[n : n + run], False
        for i in range(len(values)):
            found |= values[i] > limit
        if found:
            break
        n += run
    while n < len(output) and output[n] <= limit:
        n += 1
    return n
