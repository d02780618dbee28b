"""`fit`, as a function."""

import hashlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ..ground.files.calibration import as_calibration
from ..ground.files.events import check_event_path, write_event_parts
from ..ground.files.output import Location, new_file
from ..ground.files.samples.npy import NpyColumn, copy_by_column, is_interleaved
from ..ground.files.samples.recordings import FileRecording, Paths, listed, match_calibration, open_recordings
from ..ground.files.samples.states import Timeline, recorded_times
from ..ground.link import connect
from ..model.engines.streaming import Advance, stream_events
from ..model.spec.calibration import Calibration, ChannelCalibration
from ..model.spec.choices import Engine
from ..model.spec.errors import Failures, MultipulseError, SomeChannelsFailed
from ..model.spec.events import Table
from ..model.spec.link import BAUD
from ..model.spec.parameters import Parameters
from ..model.spec.stream import Floats, Recording
from ..sim.verilator.rtl import RtlRun, build_driver, fit_rtl
from .progress import SILENT, Progress
from .spreading import Spread, Task, conclude, file_identity, require_some, work_folder

Channels = Sequence[tuple[Recording, ChannelCalibration]]
_Files = list[tuple[FileRecording, ChannelCalibration]]


@dataclass
class Counts:
    """What went into an event table."""

    events: int = 0
    flagged: int = 0


def fit(data: Paths, calibration: Calibration | Location, output: Location | None = None, **options: Any) -> Table:
    """The events in the data, by channel and then by time, as a structured array. `output` gets a copy.

    The options are those of `fit_to_file`.
    """
    parts: list[Table] = []
    try:
        fit_to_file(data, calibration, output, watch=parts.append, **options)
    except SomeChannelsFailed as some:
        raise SomeChannelsFailed(some.failures, np.concatenate(parts)) from None
    return np.concatenate(parts)


def fit_to_file(
    data: Paths,
    calibration: Calibration | Location,
    output: Location | None,
    *,
    engine: Engine = "float",
    sample_period: float | None = None,
    parameters: Parameters | None = None,
    port: str | None = None,
    baud: int = BAUD,
    scheduler: str | None = None,
    workers: int | None = None,
    watch: Callable[[Table], None] | None = None,
    progress: Progress = SILENT,
) -> Counts:
    """Write the events in the data, without holding them all in memory. `watch` is shown each part on its way.

    `parameters` grow where the calibration needs a larger core. A `.npy` file's period defaults to the calibration's.
    The board engine resets the board on the serial `port`, and uses the parameters that it was built with.
    """
    counts = Counts()

    def count(part: Table) -> Table:
        counts.events += len(part)
        counts.flagged += int(np.count_nonzero(part["flags"]))
        if watch is not None:
            watch(part)
        return part

    if engine not in get_args(Engine):
        raise MultipulseError(f"there is no engine {engine!r}; choose float, fixed, rtl or board")
    if (engine == "board") != (port is not None):
        raise MultipulseError("--engine board and --port go together")
    if engine in ("rtl", "board") and (scheduler or workers):
        raise MultipulseError(f"the {engine} engine puts all channels through one core, so it has no workers")
    if output is not None:
        check_event_path(output)
    spread, failures, data = Spread(scheduler, workers), [], listed(data, scheduler is not None)
    inputs = data + ([] if isinstance(calibration, Calibration) else [Path(calibration)])
    with nullcontext() if output is None else new_file(output, inputs) as file, work_folder(output) as folder:
        channels = open_channels(data, calibration, sample_period, failures)
        require_some(channels, failures)
        p, timeline = (parameters or Parameters()).lane, None
        if port is not None:
            total = sum(len(recording) for recording, _ in channels)
            with connect(port, baud) as board, progress.step("Replaying through the board", total) as advance:
                parts = board.replay(channels, advance)
        elif engine == "rtl":
            parts = simulate_core(channels, p.grown_for([cal for _, cal in channels]), progress).events
        else:
            parts, timeline = _spread(channels, engine, p, spread, folder, progress, failures)
        timeline = timeline or Timeline.of([recording for recording, _ in channels])
        labelled = map(count, map(timeline.label, parts))
        if file is None:
            deque(labelled, maxlen=0)
        else:
            write_event_parts(labelled, file, timeline.good_times)
    return conclude(counts, failures)


def open_channels(
    data: Paths, calibration: Calibration | Location, sample_period: float | None, failures: Failures | None = None
) -> _Files:
    calibration = as_calibration(calibration)
    periods = {channel.sample_period for channel in calibration.channels}
    usual = periods.pop() if len(periods) == 1 else None
    return match_calibration(
        open_recordings(data, sample_period, npy_period=usual, failures=failures), calibration, failures
    )


def simulate_core(channels: Channels, parameters: Parameters, progress: Progress) -> RtlRun:
    with progress.step("Generating Verilog and building it in Verilator (once for each size of core)"):
        build_driver(parameters)
    with progress.step("Streaming through the Verilog", sum(len(r) for r, _ in channels)) as advance:
        return fit_rtl(channels, parameters, advance=advance)


def _spread(
    channels: _Files, engine: str, p: Parameters, spread: Spread, folder: Path, progress: Progress, failures: Failures
) -> tuple[Iterator[Table], Timeline]:
    tasks, copies = [], {}
    for path in dict.fromkeys(part.path for r, _ in channels for part in r.parts if isinstance(part, NpyColumn)):
        if is_interleaved(path):
            copies[path] = folder / f"columns-{len(copies)}.part"
            with progress.step(f"Sorting {path} by channel"):
                copy_by_column(path, copies[path])
    ahead = spread.scheduler is None and len(channels) < spread.cores
    for recording, cal in channels:
        identity = (
            recording,
            file_identity(recording.paths),
            hashlib.sha256(cal.model_dump_json().encode()).digest(),
            p,
            engine,
        )
        parts = (
            replace(part, copy=copies.get(part.path)) if isinstance(part, NpyColumn) else part
            for part in recording.parts
        )
        arguments = (replace(recording, parts=tuple(parts)), cal, p, engine == "fixed", ahead)
        tasks.append(Task(recording.name, _fit_one, arguments, identity, recording.stored))
    with progress.step(f"Fitting with the {engine} engine", sum(task.size for task in tasks)) as advance:
        paths = spread.run(tasks, folder, "threads", advance, failures)
    done = [(recording, path) for (recording, _), path in zip(channels, paths, strict=True) if path is not None]
    require_some(done, failures)
    times: list[Floats] = [next(_arrays(path)) for _, path in done]
    events = (part for _, path in done for index, part in enumerate(_arrays(path)) if index)
    return events, Timeline.of([recording for recording, _ in done], times)


def _fit_one(
    path: Path,
    advance: Advance,
    recording: FileRecording,
    cal: ChannelCalibration,
    p: Parameters,
    fixed: bool,
    ahead: bool,
) -> None:
    """The file gets the recorded times, and then the events in parts."""
    # A copy of its own keeps an LJH file's index no longer than it is needed.
    recording = replace(recording, parts=tuple(map(replace, recording.parts)))
    with path.open("wb") as file:
        np.save(file, recorded_times(recording))
        for events in stream_events(recording, cal, p, fixed=fixed, advance=advance, ahead=ahead):
            np.save(file, events)


def _arrays(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        while file.peek(1):
            yield np.load(file)
