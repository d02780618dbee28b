"""The last `tails` pulses that a channel reported, each in row `serial % tails` of an array."""

from typing import Any

from ..lib.compiled import compiled

GAP, FAILED, AMPLITUDES = 0, 1, 2
"""The array's columns: the distance from the pulse before, whether its fit failed, and from there on its amplitudes."""


@compiled
def remember(history: Any, serial: int, gap: int, failed: bool, amplitudes: Any) -> None:
    row = serial & (len(history) - 1)
    history[row, GAP], history[row, FAILED] = gap, failed
    for k in range(len(amplitudes)):
        history[row, AMPLITUDES + k] = amplitudes[k]


@compiled
def recall(history: Any, serial: int, distance: int, limit: int, near: int, found: Any) -> tuple[int, bool]:
    """List in `found` the row and distance of each pulse before `serial` that is less than `limit` before a point.

    `distance` is that of the newest. Returns their number, and whether one within `near` had failed or one more
    was forgotten.
    """
    count, doubtful = 0, False
    while distance < limit and count < len(history):
        row = (serial - 1 - count) & (len(history) - 1)
        found[count, 0], found[count, 1] = row, distance
        doubtful |= history[row, FAILED] != 0 and distance < near
        distance, count = distance + int(history[row, GAP]), count + 1
    return count, doubtful or distance < limit
