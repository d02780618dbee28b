"""Joins the records of an LJH 2 file into a stream, by finding which follow on, overlap or leave a gap."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....model.spec.stream import Block, Floats, Ints, Marks
from ..formats import SampleFile
from .ljh2 import LjhFile

_STAMP_MICROSECONDS = {(2, 0): 1000, (2, 1): 4, (2, 2): 1}
"""The resolution of the timestamps in each version."""
_RECORDS_AT_ONCE = 1 << 16
"""The number of records whose timestamps are held in memory together."""


@dataclass(frozen=True)
class Pieces:
    """Arrays with one entry for each record that overlaps the one before it, or follows a gap."""

    records: Ints
    repeated: Ints
    """How many of the record's first samples the record before already holds."""
    breaks: Marks
    positions: Ints
    """The position in the stream of the record's first new sample."""
    times: Floats
    """The time of the record's first stored sample, in seconds."""


@dataclass(frozen=True)
class JoinedLjh(SampleFile):
    """An LJH file as a stream: every sample once, with a break at each gap."""

    file: LjhFile

    @classmethod
    def of(cls, file: LjhFile) -> "JoinedLjh":
        stored = file.records * file.record_length
        return cls(file.path, file.sample_period, stored, file, records=file.records, channel=file.channel)

    @cached_property
    def pieces(self) -> Pieces:
        """Find the gaps and overlaps. This reads the whole file, so it is left to the first worker that needs it."""
        file, found = self.file, []
        continuous, divisions = file.version != (2, 0) or _is_continuous(file), None
        for first, microseconds, subframes in _stamps(file):
            elapsed = np.diff(microseconds.astype(float)) * 1e-6 / file.sample_period
            counted = np.diff(subframes).astype(float)
            divisions = divisions or (_divisions(file, counted, elapsed) if np.any(counted) else None)
            repeated = _repeats(file, first, *_gaps(file, elapsed, counted, divisions, continuous))
            repeated[0] = 0 if first else -1
            irregular = np.flatnonzero(repeated)
            found.append((first + irregular, repeated[irregular].astype(np.int32), microseconds[irregular]))
        records, repeated, stamps = map(np.concatenate, zip(*found, strict=True))
        del found
        breaks, repeated = repeated < 0, np.maximum(repeated, 0)
        positions = records * file.record_length - (np.cumsum(repeated) - repeated)
        # Timestamps jitter, by milliseconds where a computer wrote them, so each unbroken run uses only its first.
        run = np.maximum.accumulate(np.where(breaks, np.arange(len(breaks)), 0))
        elapsed = (positions - repeated - positions[run] - file.presamples) * file.sample_period
        return Pieces(records, repeated, breaks, positions, file.time_offset + stamps[run] / 1e6 + elapsed)

    def __len__(self) -> int:
        return self.stored - int(self.pieces.repeated.sum())

    def break_positions(self) -> Ints:
        return self.pieces.positions[self.pieces.breaks]

    def blocks(self) -> Iterator[Block]:
        first, pieces = 0, self.pieces
        for records in self.file.read():
            samples, breaks = records["samples"].astype(np.uint16), np.zeros(records["samples"].shape, bool)
            part = slice(*np.searchsorted(pieces.records, [first, first + len(records)]))
            irregular, first = pieces.records[part] - first, first + len(records)
            breaks[irregular, 0] = pieces.breaks[part]
            if not pieces.repeated[part].any():
                yield Block(samples.ravel(), breaks.ravel())
                continue
            new = np.ones(samples.shape, bool)
            new[irregular] = np.arange(self.file.record_length) >= pieces.repeated[part, None]
            if new.any():
                yield Block(samples[new], breaks[new])

    def locate(self, positions: Floats) -> tuple[Floats, Floats]:
        pieces = self.pieces
        piece = np.maximum(np.searchsorted(pieces.positions, np.floor(positions).astype(np.int64), "right") - 1, 0)
        within = positions - pieces.positions[piece] + pieces.repeated[piece]
        stored = pieces.records[piece] * self.file.record_length + within
        return stored, pieces.times[piece] + within * self.file.sample_period


def _stamps(file: LjhFile) -> Iterator[tuple[int, Ints, Ints]]:
    """Yield the timestamps in batches: the first record's number, then each record's microseconds and subframes.

    Each batch starts with the last record of the one before, so that every pair of neighbours is in some batch.
    """
    for first in range(0, max(file.records - 1, 1), _RECORDS_AT_ONCE):
        stamps = [
            (file.microseconds(r), r["subframe"].copy() if file.version == (2, 2) else np.zeros(len(r), np.int64))
            for r in file.read(first, first + _RECORDS_AT_ONCE + 1)
        ]
        yield first, np.concatenate([pair[0] for pair in stamps]), np.concatenate([pair[1] for pair in stamps])


def _stamp_error(file: LjhFile) -> float:
    """Return how many samples a timestamp can be off by."""
    return max(_STAMP_MICROSECONDS[file.version] * 1e-6 / file.sample_period, 0.499) * (1 + 1e-9)


def _is_continuous(file: LjhFile) -> bool:
    """Whether every timestamp is where it would be in a file with no gaps.

    Millisecond stamps are too coarse to show a small gap between two records, so only the whole file can be tested.
    """
    start = None
    for first, microseconds, _ in _stamps(file):
        start = microseconds[0] if start is None else start
        due = (first + np.arange(len(microseconds))) * file.record_length
        if np.any(np.abs((microseconds - start) * 1e-6 / file.sample_period - due) > _stamp_error(file)):
            return False
    return True


def _gaps(
    file: LjhFile, elapsed: Floats, counted: Floats, divisions: int | None, continuous: bool
) -> tuple[Floats, Floats]:
    """Return the fewest and the most samples that can lie between each record and the next. An overlap is negative.

    `elapsed` is the time from each record to the next in samples, by the timestamps. `counted` is the same in
    subframes, which is exact, and is used if `divisions` gives the subframes in a sample.
    """
    if divisions:
        gaps = counted / divisions - file.record_length
        return np.ceil(gaps - 0.499), np.floor(gaps + 0.499)
    gaps = elapsed - file.record_length
    least, most = np.ceil(gaps - _stamp_error(file)), np.floor(gaps + _stamp_error(file))
    return least, most if continuous else np.minimum(most, -8)


def _divisions(file: LjhFile, counted: Floats, elapsed: Floats) -> int:
    """Return the subframes in a sample.

    The timestamps decide this if the header does not say, and show whether the counter counts whole samples instead.
    """
    timed = (elapsed > 0) & (counted > 0)
    if not timed.any():
        return file.divisions or 1
    measured = float(np.median(counted[timed] / elapsed[timed]))
    if file.divisions is None:
        return max(round(measured), 1)
    return min(file.divisions, 1, key=lambda divisions: abs(np.log(measured / divisions)))


def _repeats(file: LjhFile, start: int, least: Floats, most: Floats) -> Ints:
    """For each record from `start`, return how many samples it shares with the one before, or -1 after a gap.

    `least` and `most` are from `_gaps`. An overlap counts only if the samples in it are really equal.
    """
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
