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

LONGEST_HEADER = 1 << 20
LONGEST_RECORD = 1 << 24
_READ_BYTES = 2 * BLOCK_SAMPLES

_PREFIXES = {
    (2, 0): [("unused", "<u2"), ("milliseconds", "<u4")],
    (2, 1): [("ticks", "u1"), ("unused", "u1"), ("milliseconds", "<u4")],
    (2, 2): [("subframe", "<i8"), ("microseconds", "<i8")],
}
"""The fields that come before each record's samples, in each version."""


@dataclass(frozen=True)
class LjhFile:
    """What the header says, and where the records are."""

    path: Path
    version: tuple[int, int]
    sample_period: float
    record_length: int
    presamples: int
    channel: int | None
    divisions: int | None
    """How far the records' subframe counter advances in one sample, if the header says."""
    time_offset: float
    """Seconds to add to the records' timestamps."""
    data_start: int
    records: int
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
        divisions = header.number("Subframe divisions") or header.number("Number of rows")
        record_bytes = np.dtype(_PREFIXES[version]).itemsize + 2 * int(length)
        records, leftover = divmod(size - header.size, record_bytes)
        return cls(
            path=path,
            version=version,
            sample_period=period * max(header.number("Number of samples per point") or 1, 1),
            record_length=int(length),
            presamples=int(np.clip(header.number("Presamples") or 0, 0, length)),
            channel=int(channel) if channel is not None and 0 <= channel < 1 << 31 else None,
            divisions=int(divisions) if divisions and 1 <= divisions < 1 << 31 else None,
            time_offset=(header.number("Timestamp offset (s)") or 0.0) if version < (2, 2) else 0.0,
            data_start=header.size,
            records=records,
            leftover=leftover,
        )

    def read(self, start: int = 0, stop: int | None = None) -> Iterator[Table]:
        """Yield the records a few at a time, as structured arrays whose samples are in the field `samples`."""
        layout = np.dtype([*_PREFIXES[self.version], ("samples", "<u2", (self.record_length,))])
        step, stop = max(_READ_BYTES // layout.itemsize, 1), min(stop or self.records, self.records)
        with self.path.open("rb") as file:
            file.seek(self.data_start + start * layout.itemsize)
            for first in range(start, stop, step):
                size = min(step, stop - first) * layout.itemsize
                yield np.frombuffer(read_exactly(self.path, file, size), layout)

    def microseconds(self, records: Table) -> Ints:
        """Return each record's timestamp, without `time_offset`."""
        if self.version == (2, 2):
            return records["microseconds"].astype(np.int64)
        ticks = records["ticks"].astype(np.int64) if self.version == (2, 1) else 0
        return 1000 * records["milliseconds"].astype(np.int64) + 4 * ticks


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

    def number(self, key: str) -> float | None:
        try:
            value = float(self._values.get(key.lower(), ""))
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
