"""Arrays of samples in any container: which of a file's arrays are channels, and along which axis time runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from ....model.spec.errors import MultipulseError
from ....model.spec.stream import BLOCK_SAMPLES, Block, Floats, Ints
from ..formats import LONGEST_RECORD, MOST_CHANNELS, Hints, SampleFile, Samples
from .names import is_error_signal, named_channel

READ_BYTES = 1 << 25
_FEW_CHANNELS = 8

Reader = Callable[[slice, slice], Samples]
"""Returns those rows and columns of an array. One with a single dimension is a column."""


@dataclass(frozen=True)
class Store(ABC):
    """Where an array is kept. It holds no open file."""

    path: Path
    member: str
    """The array's name, if the file can hold several."""
    shape: tuple[int, ...]
    dtype: np.dtype
    by_column: bool = False
    """Whether each column can be read without passing over the others."""
    sequential: ClassVar[bool] = False
    """Whether no part can be read without passing over all before it."""

    @abstractmethod
    def opened(self) -> AbstractContextManager[Reader]:
        """Open the file. A fault in it raises `MultipulseError`."""

    @property
    def name(self) -> str:
        return f"{self.path}:{self.member}" if self.member else str(self.path)


@dataclass(frozen=True, kw_only=True)
class ArrayFile(SampleFile):
    """One channel of an array, starting at time 0: a column, a row, or all the rows as records."""

    store: Store
    axis: int | None
    """The axis that counts channels, or None if each row is a record."""
    index: int = 0
    timestamped = False

    def __len__(self) -> int:
        return self.stored

    @property
    def is_interleaved(self) -> bool:
        """Whether reading each channel in turn would pass over the file many times."""
        if self.axis is None or (*self.store.shape, 1)[self.axis] <= _FEW_CHANNELS:
            return False
        return self.store.sequential or (self.axis == 1 and not self.store.by_column)

    def break_positions(self) -> Ints:
        return np.arange(self.records) * (self.stored // self.records)

    def blocks(self) -> Iterator[Block]:
        (rows, columns, *_), own = (*self.store.shape, 1), slice(self.index, self.index + 1)
        if self.axis is None:
            step = max(BLOCK_SAMPLES // columns, 1)
            parts = ((slice(n, min(n + step, rows)), slice(0, columns)) for n in range(0, rows, step))
        else:
            across = columns if self.axis == 1 and not self.store.by_column else 1
            step = min(BLOCK_SAMPLES, READ_BYTES // across // self.store.dtype.itemsize)
            spans = (slice(n, min(n + step, self.stored)) for n in range(0, self.stored, step))
            parts = ((span, own) if self.axis == 1 else (own, span) for span in spans)
        with self.store.opened() as read:
            for count, part in enumerate(parts):
                samples = read(*part).astype(self.store.dtype.newbyteorder("="), order="C").ravel()
                breaks = np.zeros(len(samples), bool)
                breaks[:: columns if self.axis is None else len(samples)] = self.axis is None or count == 0
                yield Block(samples, breaks)

    def locate(self, positions: Floats) -> tuple[Floats, Floats]:
        return positions, positions * self.sample_period


def choose(path: Path, stores: Sequence[Store], hints: Hints) -> list[SampleFile]:
    """Open the arrays that are named like channels, or else the only one. A group of arrays can be named in `hints`."""
    member = hints.member.strip("/")
    inside = [s for s in stores if not member or f"{s.member.strip('/')}/".startswith(f"{member}/")]
    signals = [s for s in inside if s.dtype.kind in "iuf" and s.shape and max(s.shape) > 1] or inside
    signals = [s for s in signals if not is_error_signal(s.member)] or signals
    named = {s: number for s in signals if (number := named_channel(s.member)) is not None}
    if len(signals) == 1 and not named:
        return channels_of(signals[0], hints)
    if not named or len(set(named.values())) < len(named):
        names = [s.member for s in (named or signals or stores)]
        listed = ", ".join(map(repr, names[:8])) + ", ..." * (len(names) > 8)
        problem = "holds several arrays" if signals else f"has no array {hints.member!r}" if member else "has no array"
        raise MultipulseError(
            f"{path}: {problem}" + (f"; name one of {listed}, as in {path}:{names[0]}" if names else "")
        )
    if len(named) > MOST_CHANNELS:
        raise MultipulseError(f"{path}: has {len(named)} channels, and at most {MOST_CHANNELS} can be read")
    return [file for store, number in named.items() for file in channels_of(store, hints, number)]


def channels_of(store: Store, hints: Hints, channel: int | None = None) -> list[SampleFile]:
    """Open each channel of one array. `channel` is the number in the array's name, if it has one."""
    if store.dtype.kind not in "iuf":
        raise MultipulseError(f"{store.name}: holds {store.dtype}, not samples as integers or floats")
    if len(store.shape) not in (1, 2) or min(store.shape) < 1:
        raise MultipulseError(
            f"{store.name}: has shape {store.shape}; give one channel, samples × channels, channels × samples, or "
            "records × samples with --records"
        )
    period = hints.sample_period or hints.usual_period
    if period is None:
        raise MultipulseError(f"{store.path}: an array does not say how fast it was sampled; give --sample-period")
    shape = (*store.shape, 1)[:2]
    if hints.records and shape[1] > 1:
        if shape[1] > LONGEST_RECORD:
            raise MultipulseError(
                f"{store.name}: has records of {shape[1]} samples; at most {LONGEST_RECORD} can be read"
            )
        size = shape[0] * shape[1]
        return [ArrayFile(store.path, period, size, records=shape[0], channel=channel, store=store, axis=None)]
    axis = _channel_axis(store, hints, channel)
    if shape[axis] > MOST_CHANNELS:
        raise MultipulseError(
            f"{store.name}: has {shape[axis]} channels, and at most {MOST_CHANNELS} can be read; if its rows are "
            "records, give --records"
        )
    number, where = channel if shape[axis] == 1 else None, ("row", "column")[axis]
    return [
        ArrayFile(
            store.path, period, shape[1 - axis], channel=number, label=f"{where} {n}", store=store, axis=axis, index=n
        )
        for n in range(shape[axis])
    ]


def _channel_axis(store: Store, hints: Hints, channel: int | None) -> int:
    """Time runs along the longer axis, unless the array has the proportions of a pile of records."""
    rows, columns = (*store.shape, 1)[:2]
    axis, short = int(columns <= rows), min(rows, columns)
    if short == 1 or (hints.channel_axis is None and short == hints.channels):
        return axis
    if hints.channel_axis is not None and channel is None:
        return hints.channel_axis
    like_records = columns >= 128 and rows < 32 * columns if axis else rows >= 16 and columns <= 16384
    if like_records or channel is not None:
        raise MultipulseError(
            f"{store.name}: has shape {store.shape}, which could be records × samples or hold {short} channels; give "
            f"--records or --channel-axis {axis}"
        )
    return axis
