"""Parquet. The version and the good-time intervals are in the schema's metadata."""

import json
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
from pyarrow import parquet

from ..formats import TABLE_NAME, TABLE_VERSION, StoredTable
from .arrow import from_arrow, to_arrow

_KEY = b"multipulse"


def write(parts: Iterator[StoredTable], path: Path) -> None:
    first = next(parts)
    good_times = None if first.good_times is None else first.good_times.tolist()
    metadata = {_KEY: json.dumps({"format": TABLE_NAME, "version": TABLE_VERSION, "good_times": good_times})}
    schema = to_arrow(first.columns).schema.with_metadata(metadata)
    with path.open("wb") as file, parquet.ParquetWriter(file, schema, use_dictionary=False) as writer:
        for stored in chain([first], parts):
            writer.write_table(to_arrow(stored.columns))


def read(path: Path) -> StoredTable:
    with path.open("rb") as file:
        table = parquet.ParquetFile(file).read(use_threads=False)
    if _KEY not in (table.schema.metadata or {}):
        return StoredTable(from_arrow(table))
    ours = json.loads(table.schema.metadata[_KEY])
    good_times = None if ours.get("good_times") is None else np.array(ours["good_times"], float).reshape(-1, 2)
    return StoredTable(from_arrow(table), good_times, [ours["version"]])
