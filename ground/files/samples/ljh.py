"""LJH files of any version. The file's first byte tells version 3 from version 2, whatever its suffix."""

import logging
from pathlib import Path

from ....model.spec.errors import MultipulseError
from ..formats import SampleFile
from .joining import JoinedLjh
from .ljh2 import LjhFile
from .ljh3 import Ljh3File

_log = logging.getLogger("multipulse")


def read(path: Path, sample_period: float | None) -> list[SampleFile]:
    """Open the file's one channel. The header gives the sample period, so `sample_period` is not used."""
    with path.open("rb") as start:
        file = Ljh3File.open(path) if start.read(1) == b"{" else LjhFile.open(path)
    if file.records == 0:
        raise MultipulseError(f"{path}: there is no whole record after the header")
    if file.leftover:
        _log.warning("%s: ignoring a partial last record of %d bytes", path, file.leftover)
    return [JoinedLjh.of(file) if isinstance(file, LjhFile) else file]
