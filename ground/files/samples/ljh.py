"""LJH files of any version. The file's first byte tells version 3 from version 2, whatever its suffix."""

import logging
from pathlib import Path

from ....model.spec.errors import MultipulseError
from ..formats import Hints, SampleFile
from .ljh2 import LjhFile
from .ljh3 import Ljh3File

_log = logging.getLogger("multipulse")


def read(path: Path, hints: Hints) -> list[SampleFile]:
    """Open the file's one channel."""
    with path.open("rb") as start:
        file = Ljh3File.open(path, hints.sample_period) if start.read(1) == b"{" else LjhFile.open(path)
    if file.records == 0:
        raise MultipulseError(f"{path}: there is no whole record after the header")
    if file.leftover:
        _log.warning("%s: ignoring a partial last record of %d bytes", path, file.leftover)
    return [file]
