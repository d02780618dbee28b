"""Which LJH records follow on from each other, and which overlap."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..model.stream import Block, Floats, Ints, Marks
from .ljh import LjhFile

_STAMP_MICROSECONDS = {(2, 0): 1000, (2, 1): 4, (2, 2): 1}


@dataclass(frozen=True)
class JoinedLjh:
    """An LJH file as a stream: every sample once, with a break at each gap."""

    file: LjhFile
    repeated: Ints
    """Per record, how many of its first samples the record before already holds."""
    breaks: Marks
    positions: Ints
    """Per record, the position of its first new sample."""
    times: Floats
    """Per record, the time of its first stored sample."""

    @classmethod
    def of(cls, file: LjhFile) -> "JoinedLjh":
        stamps, subframes = [], []
        for records in file.read():
            stamps.append(file.microseconds(records))
            subframes.append(records["subframe"].copy() if file.version == (2, 2) else np.zeros(len(records), np.int64))
        microseconds = np.concatenate(stamps)
        least, most = _gaps(file, microseconds, np.concatenate(subframes))
        repeated = _repeats(file, least, most)
        breaks = repeated < 0
        repeated = np.maximum(repeated, 0)
        new = file.record_length - repeated
        positions = np.cumsum(new) - new
        # Stamps jitter, by milliseconds where a computer wrote them, so within a run the sample clock keeps time.
        run = np.maximum.accumulate(np.where(breaks, np.arange(len(breaks)), 0))
        elapsed = (positions - repeated - positions[run] - file.presamples) * file.sample_period
        return cls(file, repeated, breaks, positions, file.time_offset + microseconds[run] / 1e6 + elapsed)

    def __len__(self) -> int:
        return self.stored - int(self.repeated.sum())

    @property
    def stored(self) -> int:
        return self.file.records * self.file.record_length

    def blocks(self) -> Iterator[Block]:
        first, index = 0, np.arange(self.file.record_length)
        for records in self.file.read():
            part = slice(first, first + len(records))
            first += len(records)
            new = index >= self.repeated[part, None]
            if new.any():
                yield Block(records["samples"][new].astype(np.int64), (self.breaks[part, None] & (index == 0))[new])

    def locate(self, positions: Floats) -> tuple[Floats, Floats]:
        record = np.maximum(np.searchsorted(self.positions, positions, "right") - 1, 0)
        within = positions - self.positions[record] + self.repeated[record]
        return record * self.file.record_length + within, self.times[record] + within * self.file.sample_period


def _gaps(file: LjhFile, microseconds: Ints, subframes: Ints) -> tuple[Floats, Floats]:
    """The fewest and the most samples that can lie between each record and the next. An overlap is negative."""
    elapsed = np.diff(microseconds.astype(float)) * 1e-6 / file.sample_period
    counted = np.diff(subframes).astype(float)
    if np.any(counted):
        gaps = counted / _divisions(file, counted, elapsed) - file.record_length
        return np.ceil(gaps - 0.499), np.floor(gaps + 0.499)
    gaps = elapsed - file.record_length
    doubt = max(_STAMP_MICROSECONDS[file.version] * 1e-6 / file.sample_period, 0.499) * (1 + 1e-9)
    least, most = np.ceil(gaps - doubt), np.floor(gaps + doubt)
    # Millisecond stamps cannot tell one pair from a near miss, so they show only that a whole file is continuous.
    if file.version == (2, 0) and np.any(np.abs(np.cumsum(gaps)) > doubt):
        most = np.minimum(most, -8)
    return least, most


def _divisions(file: LjhFile, counted: Floats, elapsed: Floats) -> int:
    """Subframes per sample. The clock settles it where the header is silent, or the counter holds whole frames."""
    timed = (elapsed > 0) & (counted > 0)
    if not timed.any():
        return file.divisions or 1
    measured = float(np.median(counted[timed] / elapsed[timed]))
    if file.divisions is None:
        return max(round(measured), 1)
    return min(file.divisions, 1, key=lambda divisions: abs(np.log(measured / divisions)))


def _repeats(file: LjhFile, least: Floats, most: Floats) -> Ints:
    """Per record, the samples shared with the one before, or -1 for a gap. The samples must bear an overlap out."""
    repeated = np.concatenate([[-1], np.where((least <= 0) & (most >= 0), 0, -1)])
    suspects = np.flatnonzero((least < 0) & (most >= -file.record_length)) + 1
    if len(suspects) == 0:
        return repeated
    first, previous = 0, np.zeros(0)
    for records in file.read():
        samples = records["samples"]
        for record in suspects[slice(*np.searchsorted(suspects, [first, first + len(records)]))]:
            before = samples[record - first - 1] if record > first else previous
            # Where the stamps also allow no overlap at all, a sample or two can match by chance.
            shortest = 4 if repeated[record] == 0 else max(int(-most[record - 1]), 1)
            for shared in range(min(int(-least[record - 1]), file.record_length), shortest - 1, -1):
                if np.array_equal(before[-shared:], samples[record - first, :shared]):
                    repeated[record] = shared
                    break
        first, previous = first + len(records), samples[-1]
    return repeated
