"""FITS, as X-ray astronomy's tools expect it: an `EVENTS` extension in order of time, and a `GTI` extension."""

import re
import string
import warnings
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np
from astropy.io import fits

from ....model.spec.errors import MultipulseError
from ..formats import TABLE_NAME, TABLE_VERSION, Column, StoredTable

_PI_STEP = 0.5
"""The width in eV of a channel of the `PI` (pulse invariant) column."""
_DERIVED = ("PHA", "PI", "ROW")
"""Columns that writing adds and reading drops. `ROW` is each event's place before the table was sorted by time."""
_UNITS = {"time": "s", "energy": "eV"} | dict.fromkeys(
    ("height", "sigma", "baseline", "prior_level", "corrected"), "adu"
)
_UNIX_EPOCH_MJD = 40587
_LEAST_UNIX_TIME = 1e8
"""Times beyond this are taken as Unix times, and smaller ones as counted from the start of the run."""
_PLAIN = string.punctuation.replace("%", "") + " "


def _to_ascii(text: str) -> str:
    """Percent-encode text, because FITS holds only printable ASCII and drops trailing spaces."""
    return re.sub(" $", "%20", quote(text, _PLAIN))


def _channels(name: str, values: Column) -> fits.Column:
    """Make a column of whole channel numbers, in which -1 stands for an unknown or negative value."""
    whole = np.rint(np.nan_to_num(values, nan=-1)).clip(-1, 2**31 - 1).astype(np.int32)
    return fits.Column(name, "J", unit="chan", null=-1, array=whole)


def write(tables: Iterable[StoredTable], path: Path) -> None:
    tables = list(tables)
    stored = tables[0]
    unsorted = {name: np.concatenate([table.columns[name] for table in tables]) for name in stored.columns}
    names = [name.upper() for name in stored.columns]
    for name in names:
        if name in _DERIVED or names.count(name) > 1 or not re.fullmatch(r"[A-Z0-9_]{1,68}", name):
            raise MultipulseError(f"the column {name.lower()!r} cannot go into FITS; rename it, or write Parquet")
    order = np.argsort(unsorted["time"], kind="stable")
    columns = {name: values[order] for name, values in unsorted.items()}
    time = columns.pop("time")
    invariant = columns["energy"] / _PI_STEP if "energy" in columns else columns.get("corrected", columns["height"])
    parts = [fits.Column("TIME", "D", unit="s", array=time)]
    parts += [_channels("PHA", columns["height"]), _channels("PI", invariant)]
    for name, values in columns.items():
        if values.dtype == object:
            values = np.array([_to_ascii(text) for text in values], "S")
        form = {"S": f"{max(values.itemsize, 1)}A", "f": "D"}.get(values.dtype.kind, "K")
        parts.append(fits.Column(name.upper(), form, unit=_UNITS.get(name), array=values))
    events = fits.BinTableHDU.from_columns([*parts, fits.Column("ROW", "K", array=order)], name="EVENTS")
    events.header.update(FORMAT=TABLE_NAME, FORMATV=TABLE_VERSION, HDUCLAS1="EVENTS")
    for number in (2, 3):
        events.header.update({f"TLMIN{number}": 0, f"TLMAX{number}": int(parts[number - 1].array.max(initial=0))})
    if "energy" in columns:
        events.header["PISTEP"] = (_PI_STEP, "[eV] width of a PI channel")

    good, known = stored.good_times, time[np.isfinite(time)]
    if good is None:
        good = known[[0, -1]][None] if len(known) else np.zeros((0, 2))
    edges = [fits.Column(name, "D", unit="s", array=good[:, side]) for side, name in enumerate(("START", "STOP"))]
    intervals = fits.BinTableHDU.from_columns(edges, name="GTI")
    intervals.header.update(HDUCLAS1="GTI", HDUCLAS2="STANDARD")
    for header in (events.header, intervals.header):
        header.update(HDUCLASS="OGIP", TIMEUNIT="s", ONTIME=float(np.diff(good).sum()))
        if len(good):
            header.update(TSTART=float(good.min()), TSTOP=float(good.max()))
        if len(good) and good.min() > _LEAST_UNIX_TIME:
            header.update(TIMESYS="UTC", MJDREFI=_UNIX_EPOCH_MJD, MJDREFF=0.0)
    with path.open("wb") as file:
        fits.HDUList([fits.PrimaryHDU(), events, intervals]).writeto(file)


def read(path: Path) -> StoredTable:
    # Astropy only warns of a file that is cut short.
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("error", "File may have been truncated|Error validating header")
        try:
            with fits.open(file, memmap=False, lazy_load_hdus=False) as units:
                return _content(units)
        except (Warning, OSError, fits.VerifyError) as error:
            raise ValueError(str(error).partition("\n")[0].partition(". If")[0]) from None
        except (AttributeError, AssertionError, IndexError):
            raise ValueError("its header is damaged") from None


def _content(units: fits.HDUList) -> StoredTable:
    if "EVENTS" not in units or not isinstance(units["EVENTS"], fits.BinTableHDU):
        raise ValueError("it has no EVENTS table")
    data, header = units["EVENTS"].data, units["EVENTS"].header
    order = np.argsort(data["ROW"], kind="stable") if "ROW" in data.names else np.arange(len(data))
    columns = {}
    for name in data.names:
        values = np.asarray(data[name])[order]
        if values.dtype.kind in "SU":
            values = np.array([unquote(text.rstrip(" ")) for text in values.astype(str)], object)
        if name.upper() not in _DERIVED:
            columns[name.lower()] = values
    good = np.column_stack([units["GTI"].data[side] for side in ("START", "STOP")]) if "GTI" in units else None
    return StoredTable(columns, None if good is None else good.astype(float), [header.get("FORMATV", TABLE_VERSION)])
