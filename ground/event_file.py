"""Event tables as CSV: a header line and plain numbers, which read back exactly."""

import csv
import io
import json
from pathlib import Path

import numpy as np

from ..model.errors import MultipulseError
from ..model.events import EVENTS, Table
from .output import Location, new_file

_VERSION = 1
_NAMES = EVENTS.names or ()


def check_event_path(path: Location) -> None:
    if Path(path).suffix.lower() in (".parquet", ".fits", ".json", ".h5", ".hdf5", ".xlsx", ".gz"):
        raise MultipulseError(f"{path}: events are written as CSV; give a name that ends in .csv")


def write_events(events: Table, path: Location) -> None:
    check_event_path(path)
    write_table(events, path)


def write_table(table: Table, path: Location) -> None:
    with new_file(path) as file, file.open("w", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow([*(table.dtype.names or ()), "format_version"])
        writer.writerows((*row.item(), _VERSION) for row in table)


def read_events(path: Location) -> Table:
    """The standard columns of an event table, in whatever order the file has them."""
    try:
        content = Path(path).read_bytes()
        reader = csv.DictReader(io.StringIO(content.decode(json.detect_encoding(content)), newline=""))
        missing = [name for name in _NAMES if name not in (reader.fieldnames or ())]
        if missing:
            raise ValueError(f"it has no column {missing[0]!r}")
        rows = []
        for row in reader:
            if float(row.get("format_version", _VERSION)) != _VERSION:
                raise ValueError(f"it has format version {row['format_version']}, but this release reads {_VERSION}")
            rows.append(tuple((int if EVENTS[name].kind == "i" else float)(row[name]) for name in _NAMES))
        return np.array(rows, EVENTS)
    except OSError as error:
        raise MultipulseError(f"{path}: {error.strerror}") from None
    except (ValueError, TypeError, OverflowError, csv.Error) as error:
        raise MultipulseError(f"{path}: not an event table ({error})") from None
