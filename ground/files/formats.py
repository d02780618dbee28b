"""The list of file formats, for samples and for event tables. A format's module is imported when it is first needed.

To add a format for samples, write a module in `samples/` and list it in `SAMPLE_FORMATS`. `samples/npy.py` is a
short example. The module provides:

- `read(path, sample_period)`, which returns one `SampleFile` for each channel in the file. `sample_period` is in
  seconds, or None if nobody gave one, and is for formats that do not store their own. A bad file raises
  `MultipulseError` with the path, the cause and what to try.

To add a format for event tables, write a module in `tables/` and list it in `TABLE_FORMATS`. `tables/parquet.py` is
a short example. The module provides:

- `read(path)`, which returns a `StoredTable`, and raises `ValueError` with the cause if the file is bad. The caller
  adds the path, and checks the version and the columns.
- `write(parts, path)`, which stores `TABLE_VERSION` and one table. `parts` is an iterator of `StoredTable`, each
  with the next rows and the same columns.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ...model.spec.stream import Block, Floats, Ints

SAMPLE_FORMATS = {".ljh": "ljh", ".ljh3": "ljh", ".noi": "ljh", ".npy": "npy"}
"""The module in `samples/` that reads each suffix. A file with any other suffix is read as LJH."""

TABLE_FORMATS = {
    ".csv": "csv",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".fits": "fits",
    ".fit": "fits",
    ".evt": "fits",
}
"""The module in `tables/` that reads and writes each suffix. A file with any other suffix is taken to be CSV."""

TABLE_NAME, TABLE_VERSION = "multipulse events", 1

Column = NDArray[Any]
"""One column of a table, of whatever type the file gives it. Text is an array of `str` objects."""


@dataclass(frozen=True)
class SampleFile(ABC):
    """One channel's samples in one file. It is sent to worker processes, so it must hold no open file.

    A *position* counts the samples that `blocks` yields, from 0. A *break* is a sample that does not continue the
    one before it; the first sample is always one.
    """

    path: Path
    sample_period: float
    stored: int
    """The number of samples in the file, including any that overlapping records repeat."""
    _: KW_ONLY
    records: int = 1
    channel: int | None = None
    """The channel number, if the file's header gives one."""
    timestamped: ClassVar[bool] = True
    """Whether `locate` gives times by the calendar. If not, it gives them from the start of the file."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of samples that `blocks` yields."""

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """Yield every sample once, in ADC counts and in order, about `BLOCK_SAMPLES` at a time."""

    @abstractmethod
    def locate(self, positions: Floats) -> tuple[Floats, Floats]:
        """For each position, which may be fractional, return its number among the stored samples and its time in s."""

    def break_positions(self) -> Ints:
        """The positions of the breaks. A format that can have gaps overrides this."""
        return np.zeros(1, np.int64)


@dataclass(frozen=True)
class StoredTable:
    """The content of an event table's file, in any format."""

    columns: dict[str, Column]
    good_times: Floats | None = None
    """The intervals in which data were taken, as rows of (start, stop) in seconds."""
    versions: Sequence[object] = ()
    """Every format version that the file claims. There may be none if another program has saved it."""


def sample_reader(suffix: str) -> Callable[[Path, float | None], Sequence[SampleFile]]:
    return import_module(f".samples.{SAMPLE_FORMATS.get(suffix.lower(), 'ljh')}", __package__).read


def table_reader(suffix: str) -> Callable[[Path], StoredTable]:
    return import_module(f".tables.{TABLE_FORMATS.get(suffix.lower(), 'csv')}", __package__).read


def table_writer(suffix: str) -> Callable[[Iterator[StoredTable], Path], None]:
    return import_module(f".tables.{TABLE_FORMATS.get(suffix.lower(), 'csv')}", __package__).write
