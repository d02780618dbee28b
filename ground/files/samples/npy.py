"""`.npy` arrays of samples: one channel, or samples × channels."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.typing import NDArray

from ....model.spec.errors import MultipulseError
from ....model.spec.stream import BLOCK_SAMPLES, Block, Floats
from ..formats import SampleFile

_MOST_CHANNELS = 4096
_READ_BYTES = 1 << 25
_FEW_CHANNELS = 8


def _map(path: Path) -> NDArray[np.float64 | np.int64]:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, SyntaxError, TokenError, OverflowError) as error:
        raise MultipulseError(f"{path}: not a whole .npy array of numbers ({error})") from None
    return array[:, None] if array.ndim == 1 else array


@dataclass(frozen=True)
class NpyColumn(SampleFile):
    """One channel of a `.npy` file, unbroken, starting at time 0. Fractions of a count are rounded."""

    column: int
    copy: Path | None = None
    """A file made by `copy_by_column`, which is read in place of `path` because that is faster."""
    timestamped = False

    def __len__(self) -> int:
        return self.stored

    def blocks(self) -> Iterator[Block]:
        source = self.copy or self.path
        step = min(BLOCK_SAMPLES, _READ_BYTES // abs(_map(source).strides[0]))
        for start in range(0, self.stored, step):
            # A mapping keeps every page that it has touched, so each block gets its own.
            values = np.asarray(_map(source)[start : start + step, self.column])
            if values.dtype.kind == "f" or values.itemsize > 2:
                with np.errstate(invalid="ignore"):
                    values = np.rint(values.astype(float)) if values.dtype.kind == "f" else values
                if not -32768 <= values.min() <= values.max() <= 65535:
                    wrong = np.argmin((values >= -32768) & (values <= 65535))
                    raise MultipulseError(
                        f"{self.path}: sample {start + wrong} of column {self.column} is {values[wrong]:g}; "
                        "samples must be the counts of a 16-bit ADC, signed or unsigned"
                    )
            breaks = np.zeros(len(values), bool)
            breaks[0] = start == 0
            yield Block(values.astype(np.int32), breaks)

    def locate(self, positions: Floats) -> tuple[Floats, Floats]:
        return positions, positions * self.sample_period


def read(path: Path, sample_period: float | None) -> list[NpyColumn]:
    """Open each column of the array as a channel."""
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
    if sample_period is None:
        raise MultipulseError(f"{path}: a .npy file does not say how fast it was sampled; give --sample-period")
    return [NpyColumn(path, sample_period, len(array), column) for column in range(array.shape[1])]


def is_interleaved(path: Path) -> bool:
    """Whether reading each column in turn would pass over the file many times."""
    array = _map(path)
    return array.shape[1] > _FEW_CHANNELS and not array.flags.f_contiguous


def copy_by_column(path: Path, copy: Path) -> None:
    """Write the same array with each column in one piece, in one pass and a fixed amount of memory."""
    (samples, channels), kind = _map(path).shape, _map(path).dtype
    step = _READ_BYTES // channels // kind.itemsize
    with copy.open("wb") as file:
        header = {"descr": np.lib.format.dtype_to_descr(kind), "fortran_order": True, "shape": (samples, channels)}
        np.lib.format.write_array_header_1_0(file, header)
        begin = file.tell()
        for start in range(0, samples, step):
            rows = np.asarray(_map(path)[start : start + step])
            columns = np.empty(rows.shape[::-1], kind)
            for tile in range(0, len(rows), 256):  # Each tile stays in the cache while it is transposed.
                columns[:, tile : tile + 256] = rows[tile : tile + 256].T
            for channel, column in enumerate(columns):
                file.seek(begin + (channel * samples + start) * kind.itemsize)
                file.write(column.data)
