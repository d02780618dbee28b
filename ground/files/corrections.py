"""The file that carries corrections to other data."""

from ..analysis.corrections import Corrections
from .json_files import JsonFormat
from .output import Location

_FORMAT = JsonFormat("multipulse correction", 1, Corrections, "correct --save")


def write_corrections(corrections: Corrections, path: Location) -> None:
    _FORMAT.write(corrections, path)


def read_corrections(path: Location) -> Corrections:
    return _FORMAT.read(path)
