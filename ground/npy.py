"""`.npy` streams: one channel, or samples × channels."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError

import numpy as np

from ..model.errors import MultipulseError
from ..model.stream import BLOCK_SAMPLES, Block, Floats

_MOST_CHANNELS = 4096
_READ_VALUES = 1 << 22


def _map(path: Path) -> np.ndarray:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, SyntaxError, TokenError, OverflowError) as error:
        raise MultipulseError(f"{path}: not a whole .npy array of numbers ({error})") from None
    return array[:, None] if array.ndim == 1 else array


@dataclass(frozen=True)
class NpyColumn:
    """One channel of a `.npy` file, unbroken, starting at time 0. Fractions of a count are rounded."""

    path: Path
    column: int
    stored: int
    sample_period: float

    @classmethod
    def all_of(cls, path: Path, sample_period: float) -> list["NpyColumn"]:
        array = _map(path)
        if array.dtype.kind not in "iuf":
            raise MultipulseError(f"{path}: holds {array.dtype}, not ADC counts as integers or floats")
        if array.ndim != 2 or array.size == 0:
            raise MultipulseError(f"{path}: has shape {array.shape}; give one channel, or samples × channels")
        if array.shape[1] > min(len(array), _MOST_CHANNELS):
            raise MultipulseError(
                f"{path}: has {len(array)} samples of {array.shape[1]} channels; if it is channels × samples, "
                "save its transpose"
            )
        return [cls(path, column, len(array), sample_period) for column in range(array.shape[1])]

    def __len__(self) -> int:
        return self.stored

    def blocks(self) -> Iterator[Block]:
        step = min(BLOCK_SAMPLES, _READ_VALUES // _map(self.path).shape[1])
        for start in range(0, self.stored, step):
            # A mapping keeps every page that it has touched, so each block gets its own.
            values = np.rint(np.array(_map(self.path)[start : start + step, self.column], float))
            wrong = np.flatnonzero(~((values >= -32768) & (values <= 65535)))
            if len(wrong):
                raise MultipulseError(
                    f"{self.path}: sample {start + wrong[0]} of column {self.column} is {values[wrong[0]]:g}; "
                    "samples must be the counts of a 16-bit ADC, signed or unsigned"
                )
            yield Block(values.astype(np.int64), np.arange(start, start + len(values)) == 0)

    def locate(self, positions: Floats) -> tuple[Floats, Floats]:
        return positions, positions * self.sample_period
