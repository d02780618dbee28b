"""LJH 2.0 to 2.2 files: a text header, then records of equal length."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ....model.spec.errors import MultipulseError
from ....model.spec.events import Table
from ....model.spec.stream import BLOCK_SAMPLES, Ints
from ..formats import LONGEST_RECORD, Samples
from .joining import RecordFile
from .names import is_error_signal
from .stamps import Stamps

LONGEST_HEADER = 1 << 20
_READ_BYTES = 2 * BLOCK_SAMPLES

_PREFIXES = {
    (2, 0): [("unused", "<u2"), ("milliseconds", "<u4")],
    (2, 1): [("ticks", "u1"), ("unused", "u1"), ("milliseconds", "<u4")],
    (2, 2): [("subframe", "<i8"), ("microseconds", "<i8")],
}
"""The fields that come before each record's samples, in each version."""
_RESOLUTIONS = {(2, 0): 1000, (2, 1): 4, (2, 2): 1}
"""The step of the timestamps in each version, in microseconds."""
_RESONATOR_DIVISIONS = 64
"""Dastard counts a microwave readout's frames in this many parts, and its older headers do not say so."""


@dataclass(frozen=True, kw_only=True)
class LjhFile(RecordFile):
    """What the header says, and where the records are."""

    version: tuple[int, int]
    record_length: int
    presamples: int
    data_start: int
    leftover: int
    """Bytes of a last record that is still being written."""

    @classmethod
    def open(cls, path: Path) -> "LjhFile":
        with path.open("rb") as file:
            start, size = file.read(LONGEST_HEADER), path.stat().st_size
        header = _Header(path, start)
        version, length = header.version(), header.number("Total Samples")
        if length is None or not 1 <= length <= LONGEST_RECORD or length != int(length):
            raise MultipulseError(f"{path}: the header needs 'Total Samples' from 1 to {LONGEST_RECORD}")
        period = header.number("Timebase")
        if period is None or not 1e-12 <= period <= 1e3:
            raise MultipulseError(f"{path}: the header needs a 'Timebase', the sample period in seconds")
        if header.number("Digitized Word Size in Bytes") not in (None, 2):
            raise MultipulseError(f"{path}: only 2-byte samples can be read")
        # Read as a timestamp, such bytes would lie tens of thousands of years ahead.
        if version == (2, 2) and re.match(rb"[ -~\r\n]{16}", start[header.size :]):
            raise MultipulseError(f"{path}: the header is followed by text, not by records")
        channel = header.number("Channel")
        frames = int(np.clip(header.number("Number of samples per point") or 1, 1, 1 << 16))
        # The counter is in subframes or, from early versions of Dastard, in frames.
        stated = (header.number(key) for key in ("Subframe divisions", "Number of rows"))
        divisions = [*(int(n) for n in stated if n and 1 <= n < 1 << 31), _RESONATOR_DIVISIONS, 1]
        record_bytes = np.dtype(_PREFIXES[version]).itemsize + 2 * int(length)
        records, leftover = divmod(size - header.size, record_bytes)
        return cls(
            path,
            period * frames,
            records * int(length),
            records=records,
            channel=int(channel) if channel is not None and 0 <= channel < 1 << 31 else None,
            is_error=is_error_signal(header.text("Channel name")),
            ticks=tuple(n * frames for n in divisions),
            resolution=_RESOLUTIONS[version],
            decimation=frames,
            epoch=(header.number("Timestamp offset (s)") or 0.0) if version < (2, 2) else 0.0,
            version=version,
            record_length=int(length),
            presamples=int(np.clip(header.number("Presamples") or 0, 0, length)),
            data_start=header.size,
            leftover=leftover,
        )

    def _records(self, start: int, stop: int) -> Iterator[Table]:
        layout = np.dtype([*_PREFIXES[self.version], ("samples", "<u2", (self.record_length,))])
        step = max(_READ_BYTES // layout.itemsize, 1)
        with self.path.open("rb") as file:
            file.seek(self.data_start + start * layout.itemsize)
            for first in range(start, stop, step):
                size = min(step, stop - first) * layout.itemsize
                yield np.frombuffer(read_exactly(self.path, file, size), layout)

    def read(self, start: int, stop: int) -> Iterator[tuple[Samples, Ints]]:
        for records in self._records(start, stop):
            yield records["samples"].astype(np.uint16).ravel(), np.full(len(records), self.record_length)

    def stamps(self, start: int, stop: int) -> Stamps:
        names = [name for name, _ in _PREFIXES[self.version]]
        parts = [[records[name].astype(float) for name in names] for records in self._records(start, stop)]
        fields = dict(zip(names, np.concatenate(parts, axis=1), strict=True))
        if self.version < (2, 2):
            fields["microseconds"] = 1000 * fields["milliseconds"] + 4 * fields.get("ticks", 0)
        lengths, leads = (np.full(stop - start, n) for n in (self.record_length, self.presamples))
        return Stamps(lengths, leads, fields["microseconds"], fields.get("subframe"))


def read_exactly(path: Path, file: BinaryIO, size: int) -> bytes:
    data = file.read(size)
    if len(data) < size:
        raise MultipulseError(f"{path}: the file shrank while it was being read")
    return data


class _Header:
    def __init__(self, path: Path, start: bytes) -> None:
        self._path = path
        if not start:
            raise MultipulseError(f"{path}: the file is empty")
        end = re.search(rb"(?:^|(\r\n|\r|\n))#End of Header(\r\n|\r|\n)", start, re.IGNORECASE)
        if end is None:
            cause = "the header is cut off" if b"#LJH" in start[:16].upper() else "this is not an LJH file"
            raise MultipulseError(f"{path}: {cause} (no '#End of Header' line)")
        # In a file whose lines end in a bare CR, an LF after the last one is the first byte of data.
        self.size = end.end() - (end[1] == b"\r" and end[2] == b"\r\n")
        self._values: dict[str, str] = {}
        in_description = False
        for line in re.split(r"\r\n|\r|\n", start[: end.start()].decode("latin-1")):
            key, _, value = (part.strip() for part in line.partition(":"))
            if key.lower().startswith("#end of description"):
                in_description = False
            elif value and not (in_description and key.lower() in self._values):
                self._values[key.lower()] = value
            in_description |= key.lower().startswith("user description")

    def text(self, key: str) -> str:
        return self._values.get(key.lower(), "")

    def number(self, key: str) -> float | None:
        try:
            value = float(self.text(key))
        except ValueError:
            return None
        return value if np.isfinite(value) else None

    def version(self) -> tuple[int, int]:
        text = self._values.get("save file format version", "missing")
        match = re.match(r"2\.([012])(\.|$)", text)
        if match is None:
            raise MultipulseError(
                f"{self._path}: the LJH version is {text[:20]!r}; only 2.0 to 2.2 and 3.0 can be read"
            )
        return 2, int(match[1])
