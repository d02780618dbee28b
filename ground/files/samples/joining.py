"""Which LJH records follow on from each other, and which overlap."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ....model.spec.stream import Block, Floats, Ints, Marks
from .ljh import LjhFile

_STAMP_MICROSECONDS = {(2, 0): 1000, (2, 1): 4, (2, 2): 1}
_JUDGED_AT_ONCE = 1 << 16
"""Records whose stamps are in memory together."""


@dataclass(frozen=True)
class Pieces:
    """One entry for each record that does not simply follow the one before."""

    records: Ints
    repeated: Ints
    """How many of its first samples the record before already holds."""
    breaks: Marks
    positions: Ints
    """Of its first new sample."""
    times: Floats
    """Of its first stored sample."""


@dataclass(frozen=True)
class JoinedLjh:
    """An LJH file as a stream: every sample once, with a break at each gap."""

    file: LjhFile

    @cached_property
    def pieces(self) -> Pieces:
        """This reads the whole file, so it is left to whichever worker first needs it."""
        file, found = self.file, []
        continuous, divisions = file.version != (2, 0) or _keeps_time(file), None
        for first, microseconds, subframes in _stamps(file):
            elapsed, counted = (
                np.diff(microseconds.astype(float)) * 1e-6 / file.sample_period,
                np.diff(subframes).astype(float),
            )
            divisions = divisions or (_divisions(file, counted, elapsed) if np.any(counted) else None)
            repeated = _repeats(file, first, *_gaps(file, elapsed, counted, divisions, continuous))
            repeated[0] = 0 if first else -1
            odd = np.flatnonzero(repeated)
            found.append((first + odd, repeated[odd].astype(np.int32), microseconds[odd]))
        records, repeated, stamps = map(np.concatenate, zip(*found, strict=True))
        del found
        breaks, repeated = repeated < 0, np.maximum(repeated, 0)
        positions = records * file.record_length - (np.cumsum(repeated) - repeated)
        # Stamps jitter, by milliseconds where a computer wrote them, so within a run the sample clock keeps time.
        run = np.maximum.accumulate(np.where(breaks, np.arange(len(breaks)), 0))
        elapsed = (positions - repeated - positions[run] - file.presamples) * file.sample_period
        return Pieces(records, repeated, breaks, positions, file.time_offset + stamps[run] / 1e6 + elapsed)

    def __len__(self) -> int:
        return self.stored - int(self.pieces.repeated.sum())

    @property
    def path(self) -> Path:
        return self.file.path

    @property
    def records(self) -> int:
        return self.file.records

    @property
    def stored(self) -> int:
        return self.file.records * self.file.record_length

    def break_positions(self) -> Ints:
        return self.pieces.positions[self.pieces.breaks]

    def blocks(self) -> Iterator[Block]:
        first, pieces = 0, self.pieces
        for records in self.file.read():
            samples, breaks = records["samples"].astype(np.uint16), np.zeros(records["samples"].shape, bool)
            part = slice(*np.searchsorted(pieces.records, [first, first + len(records)]))
            odd, first = pieces.records[part] - first, first + len(records)
            breaks[odd, 0] = pieces.breaks[part]
            if not pieces.repeated[part].any():
                yield Block(samples.ravel(), breaks.ravel())
                continue
            new = np.ones(samples.shape, bool)
            new[odd] = np.arange(self.file.record_length) >= pieces.repeated[part, None]
            if new.any():
                yield Block(samples[new], breaks[new])

    def locate(self, positions: Floats) -> tuple[Floats, Floats]:
        pieces = self.pieces
        piece = np.maximum(np.searchsorted(pieces.positions, np.floor(positions).astype(np.int64), "right") - 1, 0)
        within = positions - pieces.positions[piece] + pieces.repeated[piece]
        stored = pieces.records[piece] * self.file.record_length + within
        return stored, pieces.times[piece] + within * self.file.sample_period


def _stamps(file: LjhFile) -> Iterator[tuple[int, Ints, Ints]]:
    """A record's number, and microseconds and subframes from there on. Each lot repeats the last record before it."""
    for first in range(0, max(file.records - 1, 1), _JUDGED_AT_ONCE):
        stamps = [
            (file.microseconds(r), r["subframe"].copy() if file.version == (2, 2) else np.zeros(len(r), np.int64))
            for r in file.read(first, first + _JUDGED_AT_ONCE + 1)
        ]
        yield first, np.concatenate([pair[0] for pair in stamps]), np.concatenate([pair[1] for pair in stamps])


def _doubt(file: LjhFile) -> float:
    """How many samples a stamp can be off by."""
    return max(_STAMP_MICROSECONDS[file.version] * 1e-6 / file.sample_period, 0.499) * (1 + 1e-9)


def _keeps_time(file: LjhFile) -> bool:
    """Millisecond stamps cannot tell one pair from a near miss, so they show only that a whole file is continuous."""
    start = None
    for first, microseconds, _ in _stamps(file):
        start = microseconds[0] if start is None else start
        due = (first + np.arange(len(microseconds))) * file.record_length
        if np.any(np.abs((microseconds - start) * 1e-6 / file.sample_period - due) > _doubt(file)):
            return False
    return True


def _gaps(
    file: LjhFile, elapsed: Floats, counted: Floats, divisions: int | None, continuous: bool
) -> tuple[Floats, Floats]:
    """The fewest and the most samples that can lie between each record and the next. An overlap is negative."""
    if divisions:
        gaps = counted / divisions - file.record_length
        return np.ceil(gaps - 0.499), np.floor(gaps + 0.499)
    gaps = elapsed - file.record_length
    least, most = np.ceil(gaps - _doubt(file)), np.floor(gaps + _doubt(file))
    return least, most if continuous else np.minimum(most, -8)


def _divisions(file: LjhFile, counted: Floats, elapsed: Floats) -> int:
    """Subframes per sample. The clock settles it where the header is silent, or the counter holds whole frames."""
    timed = (elapsed > 0) & (counted > 0)
    if not timed.any():
        return file.divisions or 1
    measured = float(np.median(counted[timed] / elapsed[timed]))
    if file.divisions is None:
        return max(round(measured), 1)
    return min(file.divisions, 1, key=lambda divisions: abs(np.log(measured / divisions)))


def _repeats(file: LjhFile, start: int, least: Floats, most: Floats) -> Ints:
    """Per record from `start`, the samples shared with the one before, or -1 for a gap. Overlaps are checked."""
    repeated = np.concatenate([[-1], np.where((least <= 0) & (most >= 0), 0, -1)])
    suspects = np.flatnonzero((least < 0) & (most >= -file.record_length)) + 1
    if len(suspects) == 0:
        return repeated
    first, previous = 0, np.zeros(0)
    for records in file.read(start, start + len(repeated)):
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
