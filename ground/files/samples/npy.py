"""NumPy's `.npy` files, which hold one array."""

import logging
import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError

import numpy as np

from ....model.spec.errors import MultipulseError
from ..formats import Hints, SampleFile, Samples
from .arrays import READ_BYTES, Reader, Store, channels_of

BAD_HEADER = (ValueError, EOFError, SyntaxError, TokenError, OverflowError, TypeError)
"""What NumPy raises for a damaged header."""
_BLANK_BYTES = 1 << 14
"""No detector with any noise gives so many bytes of zero."""

_log = logging.getLogger("multipulse")


def _map(path: Path) -> Samples:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except BAD_HEADER as error:
        raise MultipulseError(f"{path}: not a whole .npy array of numbers ({error})") from None


@dataclass(frozen=True)
class NpyStore(Store):
    @contextmanager
    def opened(self) -> Iterator[Reader]:
        whole, shrank = _map(self.path), MultipulseError(f"{self.path}: the file shrank while it was being read")
        if whole.shape[1:] != self.shape[1:] or len(whole) < self.shape[0]:
            raise shrank
        start = getattr(whole, "offset", 0)

        def read(rows: slice, columns: slice) -> Samples:
            if os.fstat(file.fileno()).st_size < start + whole.nbytes:
                raise shrank
            # A mapping keeps every page that it has touched, so each read gets its own.
            pages = mmap.mmap(file.fileno(), start + whole.nbytes, access=mmap.ACCESS_READ)
            array = np.ndarray(whole.shape, whole.dtype, pages, start, whole.strides)
            return (array[:, None] if array.ndim == 1 else array)[rows, columns]

        with self.path.open("rb") as file:
            yield read


def read(path: Path, hints: Hints) -> list[SampleFile]:
    array = _map(path)
    channels = channels_of(NpyStore(path, "", array.shape, array.dtype, array.flags.f_contiguous), hints)
    extra = path.stat().st_size - array.nbytes - getattr(array, "offset", 0)
    if extra > 0:
        _log.warning("%s: has %d more bytes than its header says, and they are not read", path, extra)
    stored = array.ravel("K").view(np.uint8)
    if len(stored) > 2 * _BLANK_BYTES and stored[:_BLANK_BYTES].any() and not stored[-_BLANK_BYTES:].any():
        _log.warning("%s: ends in zeros, as if it was made too long and never filled; cut them off", path)
    return channels


def copy_by_column(store: Store, copy: Path) -> NpyStore:
    """Write the same array with each column in one piece, in one pass and a fixed amount of memory."""
    (samples, channels), kind = store.shape, store.dtype
    step = READ_BYTES // channels // kind.itemsize
    with copy.open("wb") as file, store.opened() as read:
        header = {"descr": np.lib.format.dtype_to_descr(kind), "fortran_order": True, "shape": (samples, channels)}
        np.lib.format.write_array_header_1_0(file, header)
        begin = file.tell()
        for start in range(0, samples, step):
            rows = read(slice(start, min(start + step, samples)), slice(0, channels))
            columns = np.empty(rows.shape[::-1], kind)
            for tile in range(0, len(rows), 256):  # Each tile stays in the cache while it is transposed.
                columns[:, tile : tile + 256] = rows[tile : tile + 256].T
            for channel, column in enumerate(columns):
                file.seek(begin + (channel * samples + start) * kind.itemsize)
                file.write(column.data)
    return NpyStore(copy, "", store.shape, kind, by_column=True)
