"""NumPy's `.npz` files: a zip archive of arrays. Dastard's raw blocks have an array `chanN` for each channel."""

import math
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from zipfile import BadZipFile, ZipFile

import numpy as np

from ....model.spec.errors import MultipulseError
from ..formats import MOST_ARRAYS, Hints, SampleFile, Samples
from .arrays import READ_BYTES, Reader, Store, choose
from .npy import BAD_HEADER, NpyStore

_SKIP_BYTES = 1 << 20


@contextmanager
def _archive(path: Path) -> Iterator[ZipFile]:
    try:
        with ZipFile(path) as archive:
            yield archive
    except MultipulseError:
        raise
    except (*BAD_HEADER, BadZipFile, zlib.error, OSError, RuntimeError, KeyError) as error:
        raise MultipulseError(f"{path}: not a whole .npz file of arrays ({str(error)[:200]})") from None


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    return (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)


@dataclass(frozen=True)
class NpzStore(Store):
    """The array is unpacked as it is read, so reading forwards is quick, and going back starts again."""

    entry: str = ""
    """The name in the archive, which may or may not end in `.npy`."""
    sequential = True

    def unpacked(self, copy: Path) -> NpyStore:
        with _archive(self.path) as archive, archive.open(self.entry) as packed, copy.open("wb") as file:
            shutil.copyfileobj(packed, file)
        return NpyStore(copy, "", self.shape, self.dtype, self.by_column)

    @contextmanager
    def opened(self) -> Iterator[Reader]:
        with _archive(self.path) as archive, archive.open(self.entry) as file:
            _header(file)
            begin, size, width = file.tell(), self.dtype.itemsize, (*self.shape, 1)[0 if self.by_column else 1]

            def items(first: int, count: int) -> Samples:
                # Seeking would turn off the archive's check of its CRC, so what is skipped is read too.
                if file.tell() > begin + first * size:
                    file.seek(0)
                while (ahead := begin + first * size - file.tell()) and file.read(min(ahead, _SKIP_BYTES)):
                    pass
                return np.frombuffer(file.read(count * size), self.dtype, count)

            def stored(lines: slice, part: slice) -> Samples:
                count = lines.stop - lines.start
                if count * width * size <= READ_BYTES and count > 1:
                    return items(lines.start * width, count * width).reshape(count, width)[:, part]
                each = range(lines.start, lines.stop)
                return np.array([items(line * width + part.start, part.stop - part.start) for line in each])

            yield lambda rows, columns: stored(columns, rows).T if self.by_column else stored(rows, columns)
            # The CRC is checked at the array's end, which the first of several rows does not reach.
            while file.read(_SKIP_BYTES):
                pass


def read(path: Path, hints: Hints) -> list[SampleFile]:
    stores = []
    with _archive(path) as archive:
        members = [member for member in archive.infolist() if Path(member.filename).suffix in (".npy", "")]
        members = [member for member in members if not member.is_dir()]
        if len(members) > MOST_ARRAYS:
            raise MultipulseError(f"{path}: has over {MOST_ARRAYS} arrays, the most that can be read")
        for member in members:
            with archive.open(member) as file:
                shape, by_column, dtype = _header(file)
                if not dtype.hasobject and file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
                    raise ValueError(f"{member.filename} does not have the size of its shape, {shape}")
            stores.append(
                NpzStore(path, member.filename.removesuffix(".npy"), shape, dtype, by_column, member.filename)
            )
    return choose(path, stores, hints)
