"""Finding the files that a user means, and what their names say about them."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

from ....model.spec.errors import MultipulseError
from ..formats import SAMPLE_FORMATS

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_CHANNEL = r"(?:chan|(?<![a-z])(?:channel|ch|pixel|pix|px|detector|det|m?kid|tes))[-_ ]?([0-9]{1,9})(?![0-9])"
_SEQUENCE = r"(?<![a-z])(?:part|run|seg|segment|block|chunk|take|scan|day|half)[-_ ]?[0-9]+|[0-9]{8}[-_t][0-9]{4,6}"
_RANKS = {"npz": 1, "hdf5": 1, "fits": 2}
"""A folder gives only its files of the lowest rank, which is 0 by default. Higher ones are often results."""

_log = logging.getLogger("multipulse")


def listed(paths: Paths, absolute: bool = False) -> list[Path]:
    """Return one path or several as a list. A worker on another machine needs them `absolute`."""
    given = map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths)
    return [path.absolute() if absolute else path for path in given]


def find_files(paths: Paths, noise: bool) -> list[tuple[Path, str]]:
    """Return each file once, with the name of an array in it if the path was like `FILE.h5:/run/samples`."""
    files: dict[tuple[Path, str], tuple[Path, str]] = {}
    for path in listed(paths):
        inside = [(file, "") for file in _in_folder(path, noise)] if path.is_dir() else [_split(path)]
        files |= {(file.resolve(), member): (file, member) for file, member in inside}
    if not files:
        raise MultipulseError("no data files were given")
    return list(files.values())


def _split(path: Path) -> tuple[Path, str]:
    text = str(path)
    for end in [len(text), *(colon.start() for colon in re.finditer(":", text))]:
        if os.path.exists(text[:end]) and not os.path.isdir(text[:end]):  # noqa: PTH110, PTH112
            return Path(text[:end]), text[end + 1 :]
    raise MultipulseError(f"{path}: No such file or directory")


def _in_folder(folder: Path, noise: bool) -> list[Path]:
    known = (p for p in folder.iterdir() if p.is_file() and p.name[0] != "." and p.suffix.lower() in SAMPLE_FORMATS)
    files = sorted(known, key=lambda p: [int(s) if n % 2 else s for n, s in enumerate(re.split(r"([0-9]+)", p.name))])
    if not files:
        *suffixes, last = SAMPLE_FORMATS
        raise MultipulseError(f"{folder}: the folder holds no {', '.join(suffixes)} or {last} file")
    ranks = [_RANKS.get(SAMPLE_FORMATS[path.suffix.lower()], 0) for path in files]
    lowest = min(ranks)
    kept = [path for path, rank in zip(files, ranks, strict=True) if rank == lowest]
    if others := sorted(set(files) - set(kept)):
        _log.warning("%s: left out, as the folder has %s files; to read it, name it", others[0], kept[0].suffix)
    return [path for path in kept if (path.suffix.lower() == ".noi") == noise] or kept


def named_channel(name: str) -> int | None:
    """Return the number in a name like `run_chan7` or `pixel_07_cold`."""
    found = re.findall(r"chan([0-9]{1,9})$", name.lower()) or re.findall(_CHANNEL, name.lower())
    return int(found[-1]) if found else None


def ends_in_channel(path: Path) -> bool:
    """Whether a file is named as Dastard names a channel's. That outranks what its header says."""
    return bool(re.search(r"chan[0-9]{1,9}$", path.stem.lower()))


def is_error_signal(name: str) -> bool:
    """Whether this is the name that Dastard gives the error signal of a time-division channel."""
    return bool(re.search(r"(?:^|[_/])err[0-9]+$", name.lower()))


def is_sequence(paths: Sequence[Path]) -> bool:
    """Whether the names differ only as those of consecutive files do, as in `part1` and `part2`."""
    return len({re.sub(_SEQUENCE, "", str(path).lower()) for path in paths}) == 1


def varying_numbers(paths: Sequence[Path]) -> list[int] | None:
    """If the names differ in one number and nothing else, return that number of each."""
    parts = [re.split(r"([0-9]{1,9})", path.stem) for path in paths]
    varying = [n for n, column in enumerate(zip(*parts, strict=False)) if len(set(column)) > 1]
    if len(set(map(len, parts))) > 1 or len(varying) != 1 or varying[0] % 2 == 0:
        return None
    numbers = [int(part[varying[0]]) for part in parts]
    return numbers if len(set(numbers)) == len(numbers) else None
