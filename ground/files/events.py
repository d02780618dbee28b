"""Event tables as CSV, Parquet or FITS, chosen by the file's suffix."""

import csv
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model.spec.errors import MultipulseError
from ...model.spec.events import EVENTS, EXTRAS, Table, with_columns
from ...model.spec.stream import Floats
from .output import Location, new_file

_FORMATS = {".parquet": "parquet", ".pq": "parquet", ".fits": "fits", ".fit": "fits", ".evt": "fits"}
_OTHER_FORMATS = (".json", ".h5", ".hdf5", ".xlsx", ".xls", ".gz", ".zip", ".npz", ".root", ".feather", ".arrow")
_STANDARD = EVENTS.names or ()
_KNOWN = {name: EVENTS[name] for name in _STANDARD} | dict.fromkeys((*EXTRAS, "corrected", "energy"), np.dtype(float))
_MAY_BE_UNKNOWN = ("time", "corrected", "energy")


def _format(name: str) -> Any:
    """Arrow and Astropy are slow to import, and many commands need neither."""
    return import_module(f"{__package__}.tables.{name}")


def check_event_path(path: Location) -> None:
    if Path(path).suffix.lower() in _OTHER_FORMATS:
        raise MultipulseError(f"{path}: give a name that ends in .csv, .parquet or .fits")


def write_events(events: Table, path: Location, good_times: Floats | None = None) -> None:
    """Write every column. `good_times` (intervals × start, stop) go into Parquet and FITS."""
    write_event_parts([events], path, good_times)


def write_event_parts(parts: Iterable[Table], path: Location, good_times: Floats | None = None) -> None:
    """The same for a table in one or more parts. Only FITS, which is sorted by time, holds them all in memory."""
    check_event_path(path)
    _write(parts, path, _FORMATS.get(Path(path).suffix.lower(), "csv"), good_times)


def write_table(table: Table, path: Location) -> None:
    """Any structured array, as CSV."""
    _write([table], path, "csv", None)


def _write(parts: Iterable[Table], path: Location, kind: str, good_times: Floats | None) -> None:
    def stored(table: Table) -> Any:
        columns = {name: table[name] for name in table.dtype.names or ()}
        plain = {n: v.astype(object) if v.dtype.kind == "U" else np.ascontiguousarray(v) for n, v in columns.items()}
        return _format("stored").Stored(plain, good_times)

    with new_file(path) as file:
        _format(kind).write(map(stored, [np.concatenate(list(parts))] if kind == "fits" else parts), file)


def read_events(path: Location) -> Table:
    """An event table: the standard columns first, then whatever others the file has."""
    return read_event_file(path)[0]


def read_event_file(path: Location) -> tuple[Table, Floats | None]:
    """The events, and the good-time intervals if the file has them."""
    from pyarrow import ArrowException

    try:
        stored = _format(_FORMATS.get(Path(path).suffix.lower(), "csv")).read(Path(path))
        for version in stored.versions:
            if version != (ours := _format("stored").VERSION):
                raise ValueError(f"it has format version {version}, but this release reads {ours}")
        columns = {n.lower() if n.lower() in (*_KNOWN, "state") else n: v for n, v in stored.columns.items()}
        missing = [name for name in _STANDARD if name not in columns]
        if missing:
            raise ValueError(f"it has no column {missing[0]!r}")
        for name, values in columns.items():
            if values.ndim != 1:
                raise ValueError(f"the column {name!r} has more than one value a row")
            columns[name] = _numbers(name, values) if name in _KNOWN else values.astype(values.dtype.newbyteorder("="))
        return with_columns(np.zeros(len(columns["height"]), EVENTS), **columns), stored.good_times
    except MultipulseError:
        raise
    except (ValueError, TypeError, KeyError, OSError, OverflowError, csv.Error, ArrowException) as error:
        if isinstance(error, OSError) and error.strerror:
            raise MultipulseError(f"{path}: {error.strerror}") from None
        raise MultipulseError(f"{path}: not an event table ({' '.join(str(error).split())[:200]})") from None


def _numbers(name: str, values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype == object:
        for row, text in enumerate(values):
            try:
                float(text or "nan")
            except ValueError:
                raise ValueError(f"{name} is {text[:40]!r} in event {row + 1}, which is not a plain number") from None
        values = np.array([float(text or "nan") for text in values])
    whole = _KNOWN[name].kind == "i"
    bad = np.isinf(values) if name in _MAY_BE_UNKNOWN else ~np.isfinite(values)
    if whole:
        bad |= (values != np.rint(values)) | (values < 0) | (values >= 2**62)
    for row in np.flatnonzero(bad)[:1]:
        raise ValueError(f"{name} is {values[row]} in event {row + 1}, but must be a {'whole ' * whole}number")
    return values.astype(_KNOWN[name])
