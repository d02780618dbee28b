"""HDF5 files, through h5py. MATLAB's files of version 7.3 and netCDF 4 are HDF5 too."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path

import h5py

from ....model.spec.errors import MultipulseError
from ..formats import MOST_ARRAYS, Hints, SampleFile
from .arrays import Reader, Store, choose

_LARGEST_CHUNK = 1 << 28
"""In bytes. A chunk is unpacked whole, so this bounds the memory."""
_MOST_COMPRESSION = 2000
"""Gzip packs nothing tighter than 1,032 to 1. A dataset this many times the size of its file is mostly unwritten."""


@contextmanager
def _file(path: Path) -> Iterator[h5py.File]:
    try:
        # Many network file systems have no locks, and nothing is written here.
        with h5py.File(path, "r", locking=False, rdcc_nbytes=_LARGEST_CHUNK // 4) as file:
            yield file
    except MultipulseError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        raise MultipulseError(f"{path}: not a whole HDF5 file ({' '.join(str(error).split())[:200]})") from None


@dataclass(frozen=True)
class Hdf5Store(Store):
    @contextmanager
    def opened(self) -> Iterator[Reader]:
        with _file(self.path) as file:
            data = file[self.member]
            if prod(data.chunks or (1,)) * self.dtype.itemsize > _LARGEST_CHUNK:
                raise MultipulseError(f"{self.name}: has chunks of over {_LARGEST_CHUNK >> 20} MiB; make them smaller")
            if data.nbytes > _MOST_COMPRESSION * self.path.stat().st_size and not (data.is_virtual or data.external):
                raise MultipulseError(f"{self.name}: has shape {self.shape}, but hardly any of it has been written")
            yield lambda rows, columns: data[rows][:, None] if data.ndim == 1 else data[rows, columns]


def read(path: Path, hints: Hints) -> list[SampleFile]:
    stores = []

    def note(name: str, item: h5py.Dataset | h5py.Group) -> None:
        if len(stores) > MOST_ARRAYS:
            raise MultipulseError(f"{path}: has over {MOST_ARRAYS} arrays; name one, as in {path}:/run/samples")
        if isinstance(item, h5py.Dataset):
            stores.append(Hdf5Store(path, name, item.shape or (), item.dtype, (item.chunks or ())[1:] == (1,)))

    with _file(path) as file:
        top = "/" + hints.member.strip("/")
        top = top if top in file else "/"
        if isinstance(file[top], h5py.Group):
            file[top].visititems(lambda name, item: note(f"{top.rstrip('/')}/{name}", item))
        note(top, file[top])
    return choose(path, stores, hints)
