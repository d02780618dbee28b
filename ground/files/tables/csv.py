"""CSV: a header line and plain numbers, which read back exactly. It has no place for good-time intervals."""

import csv
import io
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from ..text_files import read_text
from .stored import TEXT_COLUMNS, VERSION, Stored, from_arrow, to_arrow

_MOST_MEGABYTES = 8000
_FORMULA = re.compile(r"'*[-=+@\t\r]")
"""Text that a spreadsheet would run. It is written behind an apostrophe."""
_NUMBER = r"[-+]?[0-9]+,[0-9]+(?:[eE][-+]?[0-9]+)?"


def _guard(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def _unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _on_text(change: Callable[[str], str], values: NDArray[Any]) -> NDArray[Any]:
    return np.array([change(text) for text in values], object) if values.dtype == object else values


def write(parts: Iterable[Stored], path: Path) -> None:
    with path.open("wb") as file:
        for index, stored in enumerate(parts):
            columns = {_guard(name): _on_text(_guard, values) for name, values in stored.columns.items()}
            columns["format_version"] = np.full(len(next(iter(columns.values()))), VERSION)
            if index == 0:
                header = io.StringIO()
                csv.writer(header, lineterminator="\n").writerow(columns)
                file.write(header.getvalue().encode())
            arrow_csv.write_csv(to_arrow(columns), file, arrow_csv.WriteOptions(include_header=False))


def read(path: Path) -> Stored:
    """Also as spreadsheets save it: in UTF-16, with semicolons or tabs, decimal commas, titles and empty rows."""
    text = read_text(path, _MOST_MEGABYTES)
    text = text if "\n" in text else text.replace("\r", "\n")
    header = re.search(
        r"^(?!#).*[,;\t][ \"]*height[ \"]*(?:[,;\t].*|\r?)$|^[ \"]*height[ \"]*[,;\t].*", text, re.I | re.M
    )
    if header is None:
        raise ValueError("it has no header line with a column 'height'")
    delimiter = max(",;\t", key=header[0].count)
    names = [name.strip() for name in next(csv.reader([header[0].strip("\r")], delimiter=delimiter))]
    body = text[header.end() :].rstrip("\x1a")
    if '"' not in body:
        body = re.sub(r"\n[,;\t ]+\r?(?=\n|$)", "", body)
    commas = delimiter != "," and re.search(f'(?:^|[{delimiter}\n])"?{_NUMBER}"?[{delimiter}\r\n]', body[:100_000])
    table = arrow_csv.read_csv(
        pa.BufferReader((delimiter * (len(names) - 1) + "\n" + body + "\n").encode()),
        arrow_csv.ReadOptions(column_names=names, skip_rows=1, use_threads=False),
        arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
        arrow_csv.ConvertOptions(
            column_types={name: pa.string() for name in names if name.lower() in TEXT_COLUMNS},
            null_values=[""],
            true_values=[],
            false_values=[],
            timestamp_parsers=["never"],
            decimal_point="," if commas else ".",
        ),
    )
    # A header with a blank after each delimiter shows that those in the rows are no part of the text.
    clean = (lambda text: _unguard(text.strip())) if header[0].count(f"{delimiter} ") == len(names) - 1 else _unguard
    columns = {_unguard(name): _on_text(clean, values) for name, values in from_arrow(table).items()}
    claims = [columns.pop(name) for name in list(columns) if name.lower() == "format_version"]
    return Stored(columns, versions=[version for claim in claims for version in np.unique(claim).tolist()])
