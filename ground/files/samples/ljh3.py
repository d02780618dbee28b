"""LJH 3 files, as Dastard writes them: a JSON header, then records of any length, each with its own prefix."""

import json
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....model.spec.errors import MultipulseError
from ....model.spec.stream import BLOCK_SAMPLES, Block, Floats, Ints
from ..formats import SampleFile
from .ljh2 import LONGEST_HEADER, LONGEST_RECORD, read_exactly

_PREFIX = struct.Struct("<iiqq")
"""A record's length, its trigger's place in it (from 1), and the trigger's frame and Unix time in microseconds."""
_PIECE = np.dtype([("position", "i8"), ("stored", "i8"), ("time", "f8"), ("is_break", "?")])
"""A piece starts at the first new sample of each record that overlaps the one before it, or follows a gap."""


class _Record(NamedTuple):
    length: int
    frame: int
    """The frame number of the record's first sample. `time` is that sample's too."""
    time: float


@dataclass(frozen=True)
class Ljh3File(SampleFile):
    """The file as a stream: every sample once, with a break at each gap. Records added after opening are left out."""

    data_start: int
    leftover: int
    """Bytes of a last record that is still being written."""

    @classmethod
    def open(cls, path: Path) -> "Ljh3File":
        with path.open("rb") as file:
            (period, start), size = _header(path, file.read(LONGEST_HEADER)), path.stat().st_size
            end, records, stored = start, 0, 0
            while end + _PREFIX.size <= size:
                file.seek(end)
                length = _prefix(path, file, records, period).length
                if end + _PREFIX.size + 2 * length > size:
                    break
                end, records, stored = end + _PREFIX.size + 2 * length, records + 1, stored + length
        return cls(path, period, stored, start, size - end, records=records)

    def _joined(self) -> Iterator[tuple[_Record, Ints, int]]:
        """Yield each record, its samples, and how many of those the record before also holds (-1 after a gap)."""
        before, end = np.zeros(0, np.uint16), None
        with self.path.open("rb") as file:
            file.seek(self.data_start)
            for index in range(self.records):
                record = _prefix(self.path, file, index, self.sample_period)
                samples = np.frombuffer(read_exactly(self.path, file, 2 * record.length), "<u2")
                shared = -1 if end is None else end - record.frame
                if shared and not (0 < shared <= len(before) and np.array_equal(before[-shared:], samples[:shared])):
                    shared = -1
                yield record, samples, shared
                before, end = samples, record.frame + record.length

    @cached_property
    def _pieces(self) -> NDArray[np.void]:
        """The start of every piece, and then one more entry for the position after the last sample."""
        return np.fromiter(self._find_pieces(), _PIECE)

    def _find_pieces(self) -> Iterator[tuple[int, int, float, bool]]:
        position, stored, zero = 0, 0, 0.0
        for record, _, shared in self._joined():
            # Timestamps jitter, so they are used only after a gap. From there on, time is counted in samples.
            zero = record.time - position * self.sample_period if shared < 0 else zero
            if shared:
                yield position, stored + max(shared, 0), zero + position * self.sample_period, shared < 0
            position, stored = position + record.length - max(shared, 0), stored + record.length
        yield position, stored, zero + position * self.sample_period, False

    def __len__(self) -> int:
        return int(self._pieces["position"][-1])

    def break_positions(self) -> Ints:
        return self._pieces["position"][self._pieces["is_break"]]

    def blocks(self) -> Iterator[Block]:
        parts, firsts, held = [], [], 0
        for count, (_, samples, shared) in enumerate(self._joined(), 1):
            firsts += [held] * (shared < 0)
            parts.append(samples[max(shared, 0) :])
            held += len(parts[-1])
            if held >= BLOCK_SAMPLES or (held and count == self.records):
                breaks = np.zeros(held, bool)
                breaks[firsts] = True
                yield Block(np.concatenate(parts, dtype=np.int32), breaks)
                parts, firsts, held = [], [], 0

    def locate(self, positions: Floats) -> tuple[Floats, Floats]:
        piece = self._pieces[np.maximum(np.searchsorted(self._pieces["position"], positions, "right") - 1, 0)]
        within = positions - piece["position"]
        return piece["stored"] + within, piece["time"] + within * self.sample_period


def _header(path: Path, start: bytes) -> tuple[float, int]:
    """Return the sample period, and the header's size in bytes with the line feed that follows it."""
    try:
        header, size = json.JSONDecoder().raw_decode(start.decode("latin-1"))
    except (ValueError, RecursionError):
        raise MultipulseError(f"{path}: starts like LJH 3, but its JSON header is damaged or cut off") from None
    kind, version, period = (header.get(key) for key in ("File Format", "File Format Version", "frameperiod"))
    if kind != "LJH3":
        raise MultipulseError(f"{path}: this is not an LJH file; its JSON header's 'File Format' is {str(kind)[:20]!r}")
    if not str(version).startswith("3.0."):
        raise MultipulseError(f"{path}: the LJH version is {str(version)[:20]!r}; only 2.0 to 2.2 and 3.0 can be read")
    if type(period) not in (int, float) or not 1e-12 <= period <= 1e3:
        raise MultipulseError(f"{path}: the header needs a 'frameperiod', the sample period in seconds")
    if start[size : size + 1] not in (b"\n", b""):
        raise MultipulseError(f"{path}: the JSON header is not followed by a line feed")
    return float(period), min(size + 1, len(start))


def _prefix(path: Path, file: BinaryIO, index: int, period: float) -> _Record:
    length, trigger, frame, microseconds = _PREFIX.unpack(read_exactly(path, file, _PREFIX.size))
    if not 1 <= length <= LONGEST_RECORD or not 0 <= trigger <= length + 1:
        raise MultipulseError(
            f"{path}: record {index} is damaged: it claims {length} samples, with its trigger at {trigger}"
        )
    return _Record(length, frame - (trigger - 1), microseconds / 1e6 - (trigger - 1) * period)
