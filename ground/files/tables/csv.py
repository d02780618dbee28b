"""CSV: a header line and plain numbers, which read back exactly. It has no place for good-time intervals."""

import csv
import io
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from ..formats import TABLE_VERSION, Column, StoredTable
from ..text_files import text_chunks
from .arrow import from_arrow, to_arrow

_MOST_MEGABYTES = 8000
_AT_ONCE = 2
_PIECE = 1 << 24
"""About so many characters are parsed at a time."""
_TEXT_COLUMNS = ("state",)
_MEASURED = ("time", "height", "sigma", "baseline")
_UNITS = {"time": ("s", "sec", "second", "seconds", "unix s", "unix seconds"), "energy": ("eV",)}
_FORMULA = re.compile(r"'*[-=+@\t\r]")
"""The start of text that a spreadsheet would run as a formula. Such text is written behind an apostrophe."""
_DECIMAL_COMMA = r"[-+]?[0-9]+,[0-9]+(?:[eE][-+]?[0-9]+)?"


def _escape(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def _unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _on_text(change: Callable[[str], str], values: Column) -> Column:
    return np.array(list(map(cache(change), values)), object) if values.dtype == object else values


def write(parts: Iterable[StoredTable], path: Path) -> None:
    """Turning numbers into text takes most of the time, so two pieces are turned while the next is made."""
    with path.open("wb") as file, ThreadPoolExecutor(_AT_ONCE) as threads:
        coming = deque[Future[pa.Buffer]]()
        for index, piece in enumerate(piece for stored in parts for piece in stored.pieces()):
            columns = {_escape(name): _on_text(_escape, values) for name, values in piece.items()}
            columns["format_version"] = np.full(len(next(iter(columns.values()))), TABLE_VERSION)
            if index == 0:
                header = io.StringIO()
                csv.writer(header, lineterminator="\n").writerow(columns)
                file.write(header.getvalue().encode())
            coming.append(threads.submit(_as_text, to_arrow(columns)))
            if len(coming) > _AT_ONCE:
                file.write(coming.popleft().result())
        file.writelines(text.result() for text in coming)


def _as_text(table: pa.Table) -> pa.Buffer:
    text = pa.BufferOutputStream()
    arrow_csv.write_csv(table, text, arrow_csv.WriteOptions(include_header=False))
    return text.getvalue()


def _without_units(body: str, names: list[str], delimiter: str) -> str:
    """Drop the first row if it has words and no numbers. Units other than the table's own are refused."""
    row = re.match(r"\s*\n([^\n]*)", body)
    cells = [cell.strip(" \r#[]()") for cell in next(csv.reader([row[1]], delimiter=delimiter), [])] if row else []
    units = {name.lower(): cell for name, cell in zip(names, cells, strict=False)}
    if row is None or not any(cells) or any(re.match(r"[-+.]*[0-9]", units.get(name, "")) for name in _MEASURED):
        return body
    for name, known in _UNITS.items():
        if units.get(name, "").lower().strip("-") not in ("", *map(str.lower, known)):
            raise ValueError(f"its row of units gives {name} in {units[name][:20]!r}; convert it to {known[0]}")
    return body[row.end() :]


def _pieces(path: Path) -> Iterator[str]:
    """Yield the file's text, cut just before the end of a line that is not inside quotes."""
    chunks, size, newline = list[str](), 0, None
    for chunk in text_chunks(path, _MOST_MEGABYTES):
        newline = newline or ("\n" if "\n" in chunk else "\r" if "\r" in chunk else None)
        chunks.append(chunk.replace("\r", "\n") if newline == "\r" else chunk)
        if (size := size + len(chunk)) > _PIECE:
            text = "".join(chunks)
            end = text.rfind("\n")
            end = end if end > 0 and text.count('"', 0, end) % 2 == 0 else 0
            chunks, size = [text[end:]], 0
            yield from [text[:end]] * bool(end)
    yield "".join(chunks)


def read(path: Path) -> Iterator[StoredTable]:
    """Read CSV, even as a spreadsheet saves it: in UTF-16, with semicolons or tabs, decimal commas and titles.

    Empty rows are skipped, and so is a row of units under the header.
    """
    pieces = _pieces(path)
    text = next(pieces)
    header = re.search(
        r"^(?!#).*[,;\t][ \"]*height[ \"]*(?:[,;\t].*|\r?)$|^[ \"]*height[ \"]*[,;\t].*", text, re.I | re.M
    )
    if header is None:
        raise ValueError("it has no header line with a column 'height'")
    delimiter = max(",;\t", key=header[0].count)
    names = [name.strip() for name in next(csv.reader([header[0].strip("\r")], delimiter=delimiter))]
    first = _without_units(text[header.end() :], names, delimiter)
    comma = f'(?:^|[{delimiter}\n])"?{_DECIMAL_COMMA}"?[{delimiter}\r\n]'
    point = "," if delimiter != "," and re.search(comma, first[:100_000]) else "."
    # If the header has a space after each delimiter, such spaces in the rows are padding too, and are stripped.
    clean = (lambda text: _unescape(text.strip())) if header[0].count(f"{delimiter} ") == len(names) - 1 else _unescape
    for body in chain([first], pieces):
        table = _parse(body.rstrip("\x1a"), names, delimiter, point)
        columns = {_unescape(name): _on_text(clean, values) for name, values in from_arrow(table).items()}
        claims = [columns.pop(name) for name in list(columns) if name.lower() == "format_version"]
        yield StoredTable(columns, versions=[version for claim in claims for version in np.unique(claim).tolist()])


def _parse(body: str, names: list[str], delimiter: str, decimal_point: str) -> pa.Table:
    if '"' not in body:
        body = re.sub(r"\n[,;\t ]+\r?(?=\n|$)", "", body)
    return arrow_csv.read_csv(
        pa.BufferReader((delimiter * (len(names) - 1) + "\n" + body + "\n").encode()),
        arrow_csv.ReadOptions(column_names=names, skip_rows=1, use_threads=False),
        arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
        arrow_csv.ConvertOptions(
            column_types={name: pa.string() for name in names if name.lower() in _TEXT_COLUMNS},
            null_values=[""],
            true_values=[],
            false_values=[],
            timestamp_parsers=["never"],
            decimal_point=decimal_point,
        ),
    )
