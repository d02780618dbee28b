"""What the fast and the faint trigger both do with their thresholds, compiled."""

import numpy as np

from ...spec.constants import LISTEN_EVERY, NOISE_COUNT_RISE
from ...spec.parameters import Parameters
from ...spec.stream import Ints
from ..lib.compiled import compiled

CHUNK = 2048
"""So many samples and their outputs stay in the processor's first cache."""
_LEVELS = 1 << Parameters.loudness_bits


@compiled
def raised(threshold: int, noise_level: int) -> int:
    """Return the threshold times 1, 1½, 2, 3, 4, 6, 8 or 12, according to the noise level."""
    return threshold + (noise_level & 1) * (threshold >> 1) << (noise_level >> 1)


@compiled
def count_noise(
    output: Ints, age: int, threshold: int, shadow: int, count: int, fraction: int, step: int, drop: int
) -> int:
    """Return the noise counter after these outputs, whose low `drop` bits do not count.

    The first comes `age` samples into the cycle of listening. The counter moves by `step`s, and its bits above the
    `fraction` are the noise level.
    """
    level, loud, most = -1, 0, (_LEVELS << fraction) - 1
    for n in range(~age & LISTEN_EVERY - 1, len(output), LISTEN_EVERY):
        if count >> fraction != level:
            level = count >> fraction
            loud = (raised(threshold, level) >> 2) + shadow
        count = max(min(count + (NOISE_COUNT_RISE * step if output[np.uint64(n)] >> drop > loud else -step), most), 0)
    return count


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
