"""Turns the paths that a user gives into one recording a channel, and pairs those with noise or calibrations."""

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
from ..formats import SAMPLE_FORMATS, SampleFile, sample_reader

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_log = logging.getLogger("multipulse")


@dataclass(frozen=True)
class FileRecording:
    """One channel's files, one after the other, with a break between them."""

    name: str
    channel: int
    sample_period: float
    numbered: bool
    """Whether a file's name or header gives the channel. If not, `channel` is only the column in the file."""
    parts: tuple[SampleFile, ...]

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    @property
    def stored(self) -> int:
        """The number of samples in the files, repeats included. Unlike `len`, this needs no pass over the data."""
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
            if not part.timestamped:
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

    A `.npy` file stores no period, so it takes `sample_period` or else `npy_period`. An LJH file must agree with
    `sample_period`, if that is given.
    A folder that holds `.noi` files beside others gives only those if `noise` is set, and only the others if not.
    Given `failures`, a file that cannot be opened is noted there, and its channel is left out.
    """
    if sample_period is not None and not 0 < sample_period < np.inf:
        raise MultipulseError(f"the sample period must be a positive time, not {sample_period}")
    found: dict[int, FileRecording] = {}
    failed = set()
    for path in _files(paths, noise):
        opened = None
        with noting(failures):
            try:
                opened = _open(path, sample_period, npy_period)
            except OSError as error:
                raise MultipulseError(f"{path}: {error.strerror}") from None
        if opened is None:
            failed.add(_named_channel(path))
        for recording in opened or ():
            earlier = found.get(recording.channel)
            if earlier is not None:
                _check_period(recording, earlier.sample_period, f"{earlier.name}, of the same channel,")
                recording = replace(earlier, name=f"{earlier.name}, {path}", parts=earlier.parts + recording.parts)
            found[recording.channel] = recording
    return [found[channel] for channel in sorted(found) if channel not in failed]


def listed(paths: Paths, absolute: bool = False) -> list[Path]:
    """Return one path or several as a list. A worker on another machine needs them `absolute`."""
    given = map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths)
    return [path.absolute() if absolute else path for path in given]


def _files(paths: Paths, noise: bool) -> list[Path]:
    files: dict[Path, Path] = {}
    for path in listed(paths):
        inside = [path]
        if not path.exists():
            raise MultipulseError(f"{path}: No such file or directory")
        if path.is_dir():
            visible = sorted((p for p in path.iterdir() if p.is_file() and p.name[0] != "."), key=_numeric_order)
            noise_files = [p for p in visible if p.suffix.lower() == ".noi"]
            others = [p for p in visible if p.suffix.lower() in SAMPLE_FORMATS.keys() - {".noi"}]
            inside = (noise_files or others) if noise else (others or noise_files)
            if not inside:
                *suffixes, last = SAMPLE_FORMATS
                raise MultipulseError(f"{path}: the folder holds no {', '.join(suffixes)} or {last} file")
        files |= {file.resolve(): file for file in inside}
    if not files:
        raise MultipulseError("no data files were given")
    return list(files.values())


def _numeric_order(path: Path) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", path.name))]


def _named_channel(path: Path) -> int | None:
    named = re.search(r"chan([0-9]{1,9})$", path.stem, re.IGNORECASE)
    return int(named[1]) if named else None


def _open(path: Path, sample_period: float | None, default_period: float | None) -> list[FileRecording]:
    """Open one file. If it holds one channel, a number in its name overrides the one in its header."""
    parts = sample_reader(path.suffix)(path, sample_period or default_period)
    if len(parts) == 1:
        named = _named_channel(path)
        found = [(str(path), 0, parts[0].channel if named is None else named)]
    else:
        found = [(f"{path} column {column}", column, part.channel) for column, part in enumerate(parts)]
    recordings = [
        FileRecording(name, column if channel is None else channel, part.sample_period, channel is not None, (part,))
        for (name, column, channel), part in zip(found, parts, strict=True)
    ]
    if sample_period is not None:
        _check_period(recordings[0], sample_period, "--sample-period")
    return recordings


def _check_period(recording: FileRecording, period: float, source: str) -> None:
    if not np.isclose(recording.sample_period, period, rtol=1e-4, atol=0):
        raise MultipulseError(
            f"{recording.name}: sampled every {recording.sample_period:g} s, but {source} has {period:g} s"
        )


def match_noise(
    pulses: Sequence[FileRecording], noise: Sequence[FileRecording], failures: Failures | None = None
) -> list[tuple[FileRecording, FileRecording]]:
    """Pair each recording of pulses with its noise: by channel number, or in order where the numbers cannot tell."""
    by_channel = {recording.channel: recording for recording in noise}
    missing = [recording for recording in pulses if recording.channel not in by_channel]
    both_numbered = all(recording.numbered for recording in [*pulses, *noise])
    if not missing or failures or len(pulses) != len(noise) or (both_numbered and len(pulses) > 1):
        for recording in missing:
            with noting(failures):
                raise MultipulseError(
                    f"{recording.name}: no noise was given for channel {recording.channel}, "
                    f"only for {_numbers(by_channel)}"
                )
        return [(recording, by_channel[recording.channel]) for recording in pulses if recording.channel in by_channel]
    if both_numbered:
        _log.warning("%s is channel %d, but is used for channel %d", noise[0].name, noise[0].channel, pulses[0].channel)
    return list(zip(pulses, noise, strict=True))


def match_calibration(
    recordings: Sequence[FileRecording], calibration: Calibration, failures: Failures | None = None
) -> list[tuple[FileRecording, ChannelCalibration]]:
    """Pair each recording with its calibration. Unnumbered columns take the calibration's channels in order."""
    by_channel = {channel.channel: channel for channel in calibration.channels}
    if len(recordings) == len(by_channel) and not any(recording.numbered for recording in recordings):
        recordings = [replace(r, channel=channel) for r, channel in zip(recordings, sorted(by_channel), strict=True)]
    matched = []
    for recording in recordings:
        with noting(failures):
            if recording.channel not in by_channel:
                raise MultipulseError(
                    f"{recording.name}: the calibration has no channel {recording.channel}, only {_numbers(by_channel)}"
                )
            _check_period(recording, by_channel[recording.channel].sample_period, "its calibration")
            matched.append((recording, by_channel[recording.channel]))
    return matched


def _numbers(channels: dict[int, FileRecording] | dict[int, ChannelCalibration]) -> str:
    return ", ".join(map(str, sorted(channels)[:10])) + ("..." if len(channels) > 10 else "")
