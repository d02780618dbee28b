"""What the formats have in common."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ....model.spec.stream import Floats

FORMAT, VERSION = "multipulse events", 1

TEXT_COLUMNS = ("state",)

Columns = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Stored:
    """A file's content. Text columns are arrays of `str` objects."""

    columns: Columns
    good_times: Floats | None = None
    """Intervals × (start, stop), in seconds."""
    versions: list[Any] = field(default_factory=list)
    """Every format version that the file claims. Other programs may have dropped the claim."""


def to_arrow(columns: Columns) -> Any:
    return pa.table({name: pa.array(v, pa.string() if v.dtype == object else None) for name, v in columns.items()})


def from_arrow(table: Any) -> Columns:
    """Numbers stay numbers, with a missing one as nan, and anything else becomes text."""
    names = [name.strip() for name in table.column_names]
    repeated = [name for name in names if name and names.count(name) > 1]
    if repeated:
        raise ValueError(f"it has two columns named {repeated[0]!r}")
    columns = {}
    for name, values in zip(names, table.columns, strict=True):
        if not name:
            continue  # A spreadsheet's empty column, or a data frame's index.
        if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
            columns[name] = np.asarray(values.to_numpy())
        else:
            columns[name] = np.asarray(values.cast(pa.string()).fill_null("").to_numpy(), object)
    return columns
