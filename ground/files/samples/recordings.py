"""From the paths that a user gives to one recording per channel."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ....model.spec.calibration import Calibration, ChannelCalibration
from ....model.spec.errors import Failures, MultipulseError, noting
from ....model.spec.stream import Block, Floats
from .joining import JoinedLjh
from .ljh import LjhFile
from .ljh3 import Ljh3File, is_json
from .npy import NpyColumn

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_log = logging.getLogger("multipulse")


@dataclass(frozen=True)
class FileRecording:
    """One channel's files, one after the other, with a break between them."""

    name: str
    channel: int
    sample_period: float
    numbered: bool
    """False if nothing names the channel, so that `channel` is only a column of a `.npy` file."""
    parts: tuple[JoinedLjh | Ljh3File | NpyColumn, ...]

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    @property
    def stored(self) -> int:
        """The samples in its files, repeated ones too. Unlike its length, this is known without reading them."""
        return sum(part.stored for part in self.parts)

    @property
    def paths(self) -> list[Path]:
        return [part.path for part in self.parts]

    def blocks(self) -> Iterator[Block]:
        for part in self.parts:
            yield from part.blocks()

    def locate(self, positions: Floats) -> tuple[Floats, Floats]:
        starts = np.cumsum([0, *map(len, self.parts)])
        which = np.searchsorted(starts[1:-1], positions, "right")
        samples, times, stored = np.zeros(len(positions)), np.zeros(len(positions)), 0
        for index, part in enumerate(self.parts):
            here = which == index
            samples[here], times[here] = part.locate(positions[here] - starts[index])
            samples[here] += stored
            if isinstance(part, NpyColumn):
                times[here] += stored * self.sample_period
            stored += part.stored
        return samples, times


def open_recordings(
    paths: Paths,
    sample_period: float | None = None,
    *,
    noise: bool = False,
    npy_period: float | None = None,
    failures: Failures | None = None,
) -> list[FileRecording]:
    """Open LJH and `.npy` files, or folders of them, sorted by channel.

    `.npy` files take `sample_period`, with which LJH files must agree, or else `npy_period`.
    A folder that holds `.noi` files beside others gives only those if `noise` is set, and only the others if not.
    Given `failures`, a file that cannot be opened is noted there, and its channel is left out.
    """
    if sample_period is not None and not 0 < sample_period < np.inf:
        raise MultipulseError(f"the sample period must be a positive time, not {sample_period}")
    found: dict[int, FileRecording] = {}
    spoiled = set()
    for path in _files(paths, noise):
        opened = None
        with noting(failures):
            try:
                opened = _open(path, sample_period or (npy_period if path.suffix.lower() == ".npy" else None))
            except OSError as error:
                raise MultipulseError(f"{path}: {error.strerror}") from None
        if opened is None:
            spoiled.add(_named_channel(path))
        for recording in opened or ():
            earlier = found.get(recording.channel)
            if earlier is not None:
                _check_period(recording, earlier.sample_period, f"{earlier.name}, of the same channel,")
                recording = replace(earlier, name=f"{earlier.name}, {path}", parts=earlier.parts + recording.parts)
            found[recording.channel] = recording
    return [found[channel] for channel in sorted(found) if channel not in spoiled]


def listed(paths: Paths, absolute: bool = False) -> list[Path]:
    """Another machine's worker needs them `absolute`."""
    given = map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths)
    return [path.absolute() if absolute else path for path in given]


def _files(paths: Paths, noise: bool) -> list[Path]:
    files: dict[Path, Path] = {}
    for path in listed(paths):
        inside = [path]
        if not path.exists():
            raise MultipulseError(f"{path}: No such file or directory")
        if path.is_dir():
            visible = sorted((p for p in path.iterdir() if p.is_file() and p.name[0] != "."), key=_natural)
            quiet = [p for p in visible if p.suffix.lower() == ".noi"]
            others = [p for p in visible if p.suffix.lower() in (".ljh", ".ljh3", ".npy")]
            inside = (quiet or others) if noise else (others or quiet)
            if not inside:
                raise MultipulseError(f"{path}: the folder holds no .ljh, .ljh3, .noi or .npy file")
        files |= {file.resolve(): file for file in inside}
    if not files:
        raise MultipulseError("no data files were given")
    return list(files.values())


def _natural(path: Path) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", path.name))]


def _named_channel(path: Path) -> int | None:
    named = re.search(r"chan([0-9]{1,9})$", path.stem, re.IGNORECASE)
    return int(named[1]) if named else None


def _open(path: Path, sample_period: float | None) -> list[FileRecording]:
    named = _named_channel(path)
    if path.suffix.lower() == ".npy":
        columns = NpyColumn.all_of(path, sample_period or 0.0)
        if sample_period is None:
            raise MultipulseError(f"{path}: a .npy file does not say how fast it was sampled; give --sample-period")
        if len(columns) == 1:
            return [FileRecording(str(path), named or 0, sample_period, named is not None, (columns[0],))]
        return [FileRecording(f"{path} column {c.column}", c.column, sample_period, False, (c,)) for c in columns]
    file = Ljh3File.open(path) if is_json(path) else LjhFile.open(path)
    if file.records == 0:
        raise MultipulseError(f"{path}: there is no whole record after the header")
    if file.leftover:
        _log.warning("%s: ignoring a partial last record of %d bytes", path, file.leftover)
    part, claimed = (JoinedLjh(file), file.channel) if isinstance(file, LjhFile) else (file, None)
    channel = claimed if named is None else named
    recording = FileRecording(str(path), channel or 0, file.sample_period, channel is not None, (part,))
    if sample_period is not None:
        _check_period(recording, sample_period, "--sample-period")
    return [recording]


def _check_period(recording: FileRecording, period: float, source: str) -> None:
    if not np.isclose(recording.sample_period, period, rtol=1e-4, atol=0):
        raise MultipulseError(
            f"{recording.name}: sampled every {recording.sample_period:g} s, but {source} has {period:g} s"
        )


def match_noise(
    pulses: Sequence[FileRecording], noise: Sequence[FileRecording], failures: Failures | None = None
) -> list[tuple[FileRecording, FileRecording]]:
    """Each pulse recording with its noise: by channel number, or in order where there is no other choice."""
    by_channel = {recording.channel: recording for recording in noise}
    missing = [recording for recording in pulses if recording.channel not in by_channel]
    both_numbered = all(recording.numbered for recording in [*pulses, *noise])
    if not missing or failures or len(pulses) != len(noise) or (both_numbered and len(pulses) > 1):
        for recording in missing:
            with noting(failures):
                raise MultipulseError(
                    f"{recording.name}: no noise was given for channel {recording.channel}, "
                    f"only for {_some(by_channel)}"
                )
        return [(recording, by_channel[recording.channel]) for recording in pulses if recording.channel in by_channel]
    if both_numbered:
        _log.warning("%s is channel %d, but is used for channel %d", noise[0].name, noise[0].channel, pulses[0].channel)
    return list(zip(pulses, noise, strict=True))


def match_calibration(
    recordings: Sequence[FileRecording], calibration: Calibration, failures: Failures | None = None
) -> list[tuple[FileRecording, ChannelCalibration]]:
    """Each recording with its calibration. Columns with no number of their own take the calibration's, in order."""
    by_channel = {channel.channel: channel for channel in calibration.channels}
    if len(recordings) == len(by_channel) and not any(recording.numbered for recording in recordings):
        recordings = [replace(r, channel=channel) for r, channel in zip(recordings, sorted(by_channel), strict=True)]
    matched = []
    for recording in recordings:
        with noting(failures):
            if recording.channel not in by_channel:
                raise MultipulseError(
                    f"{recording.name}: the calibration has no channel {recording.channel}, only {_some(by_channel)}"
                )
            _check_period(recording, by_channel[recording.channel].sample_period, "its calibration")
            matched.append((recording, by_channel[recording.channel]))
    return matched


def _some(channels: dict[int, FileRecording] | dict[int, ChannelCalibration]) -> str:
    return ", ".join(map(str, sorted(channels)[:10])) + ("..." if len(channels) > 10 else "")
