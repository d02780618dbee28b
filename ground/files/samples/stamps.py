"""What the stamps of a file's records say about the gaps between them, once their usual faults are mended.

A record may have a *counter*, which the readout advances by a fixed number of *ticks* in each sample, and a time from
the computer's clock. The counter is exact, but its unit is often not what the header says. The clock gives the date,
but jitters by tens of milliseconds. Either can be zero where the writer had no value.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....model.spec.stream import Floats, Ints, Marks

MOST_JITTER = 0.25
"""The seconds by which a computer's stamp may be off. A larger difference is a real step."""


@dataclass(frozen=True)
class Stamps:
    """Consecutive records. Each is stamped at its trigger, which is `leads` samples after its first sample."""

    lengths: Ints
    leads: Ints
    microseconds: Floats
    counters: Floats | None = None

    @property
    def due(self) -> Ints:
        """Each trigger's sample number, if there are no gaps."""
        return np.cumsum(self.lengths) - self.lengths + self.leads


@dataclass(frozen=True)
class Timing:
    """The fewest and the most samples that can lie between each record and the next. An overlap is negative."""

    least: Floats
    most: Floats
    microseconds: Floats
    """The mended time of each trigger."""
    guessed: Marks
    """The records whose time is only a guess from their neighbours'."""


def find_ticks(stamps: Stamps, period: float, likely: Sequence[float]) -> float | None:
    """Return the ticks in a sample: of the values that the clock allows, that which joins most records."""
    if stamps.counters is None or not np.any(np.diff(stamps.counters)):
        return None
    known = (stamps.counters != 0) & (stamps.microseconds != 0)
    counters, samples = stamps.counters[known], stamps.microseconds[known] * 1e-6 / period
    # Records half a file apart are compared, because the jitter can be far longer than a record.
    half = max(len(counters) // 2, 1)
    counted, elapsed = counters[half:] - counters[:-half], samples[half:] - samples[:-half]
    steps = np.diff(stamps.counters) / np.maximum(np.diff(stamps.due), 1)
    if np.any(counted > 0) and np.median(elapsed) > 0:
        low, middle, high = np.quantile(elapsed[counted > 0] / counted[counted > 0], [0.1, 0.5, 0.9]).tolist()
        tried = [*likely, max(float(np.rint(np.median(steps))), 1)]
        allowed = [ticks for ticks in tried if 0.99 * low <= 1 / ticks <= 1.01 * high]
        likely = allowed or [max(round(1 / middle), 1) if middle > 0 else likely[0]]
    return max(likely, key=lambda ticks: np.count_nonzero(steps == ticks))


def find_timing(stamps: Stamps, period: float, ticks: float | None, resolution: float, decimation: int = 1) -> Timing:
    """Find the gaps by the counter where there is one, and else by the clock, whose `resolution` is in microseconds."""
    due, each = stamps.due, period * 1e6
    error = max(resolution / each, 0.499) * (1 + 1e-9)
    counted, has_count = due.astype(float), np.zeros(len(due), bool)
    if ticks and stamps.counters is not None:
        counted, has_count = _filled((stamps.counters - stamps.counters[0]) / ticks, stamps.counters == 0, due, 0.499)
    origin = stamps.microseconds[np.argmax(stamps.microseconds != 0)]
    # A coarse clock that counts from the start of the run can truly read zero.
    blank = (stamps.microseconds == 0) & (resolution <= 1 or origin > 1e6)
    clocked, has_time = _filled((stamps.microseconds - origin) / each, blank, due, error)

    gaps, by_count = np.diff(clocked - due), has_count[1:] & has_count[:-1]
    least, most = np.ceil(gaps - error), np.floor(gaps + error)
    # Where the clock is missing or runs backwards it says nothing, and only the samples can show an overlap.
    erratic = np.any(np.diff(clocked)[~by_count] < -error) & (np.abs(gaps) < MOST_JITTER / period)
    unknown = ~has_time[1:] | ~has_time[:-1] | erratic
    least[unknown], most[unknown] = -stamps.lengths[:-1][unknown], -8
    exact = np.rint(np.diff(counted - due))
    if decimation > 1:
        # Within a block of data, Dastard advances the counter by one frame for each sample, however many it spans.
        short = np.abs(np.diff(counted) * decimation - np.diff(due)) < 0.499
        joined = (by_count & ((exact == 0) | short)) | ((least <= 0) & (most >= 0))
        least, most = np.where(joined, 0, -stamps.lengths[:-1]), np.where(joined, 0, -4)
    else:
        least, most = np.where(by_count, exact, least), np.where(by_count, exact, most)

    both = has_count & ~blank
    if decimation == 1 and both.sum() > 1 and (steady := _steady(counted, clocked - counted, both, period)) is not None:
        clocked = np.where(has_count, counted + steady, clocked)
        has_time = has_time | has_count
    return Timing(least, most, origin + clocked * each, ~has_time)


def _filled(values: Floats, blank: Marks, due: Ints, error: float) -> tuple[Floats, Marks]:
    """Fill the `blank` values from their neighbours, and mark those that are sure: the neighbours leave no gap."""
    good, index = np.flatnonzero(~blank), np.arange(len(values))
    if len(good) == 0:
        return due.astype(float), ~blank
    ahead = values - due
    filled = np.interp(index, good, ahead[good])
    after = np.searchsorted(good, index)
    between = (after > 0) & (after < len(good))
    closed = np.abs(ahead[good[after.clip(max=len(good) - 1)]] - ahead[good[after - 1]]) <= error
    return filled + due, ~blank | (between & closed) | (np.abs(filled - ahead) <= error)


def _steady(counted: Floats, offsets: Floats, known: Marks, period: float) -> Floats | None:
    """Return the clock's offset from the counter without its jitter, or None if the two do not keep step."""
    place, seen = counted - counted[known].mean(), offsets[known]
    spread = float(place[known] @ place[known])
    slope = float(place[known] @ seen) / spread if spread else 0.0
    left = seen - seen.mean() - slope * place[known]
    if np.abs(left).max() > MOST_JITTER / period:
        return None
    if np.abs(left).max() <= max(1, 1e-6 / period) and known.sum() > 2:
        return np.where(known, offsets, seen.mean() + slope * place)
    return seen.mean() + slope * place * (slope**2 * spread > 16 * left.var())
