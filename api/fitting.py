"""Finding and fitting the pulses in data files: `fit` and `fit_to_file`."""

import hashlib
import logging
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ..ground.files.events import check_event_path, write_event_parts
from ..ground.files.formats import Hints
from ..ground.files.output import Location, check_not_input, keeping_inputs, new_file
from ..ground.files.samples.arrays import ArrayFile
from ..ground.files.samples.names import Paths, listed
from ..ground.files.samples.npy import copy_by_column
from ..ground.files.samples.npz import NpzStore
from ..ground.files.samples.recordings import FileRecording
from ..ground.files.samples.states import Timeline, recorded_times
from ..ground.flight.coincidence import check_window, with_coincidences
from ..model.calibration.readout.changes import changes_in
from ..model.engines.streaming import stream_events
from ..model.reference.bands import FlagsByHeight
from ..model.spec.calibration import Calibration, ChannelCalibration
from ..model.spec.choices import Engine
from ..model.spec.errors import Failures, MultipulseError, SomeChannelsFailed
from ..model.spec.events import Flag, Table, in_file_units
from ..model.spec.link import BAUD
from ..model.spec.parameters import Parameters
from ..model.spec.stream import Advance, Floats, excerpt
from .support.accuracy import warn_if_too_coarse
from .support.channels import FileChannels, open_channels, simulate_core
from .support.progress import SILENT, Progress
from .support.workers import Task, Workers, conclude, file_identity, require_some, work_folder

_FEWEST_EVENTS, _MORE_MISFITS = 20, 0.3
"""Data no longer match their calibration if this share of the lone events that would pass the χ² test now fail it."""
_LONE = 0.02
"""An event is lone if its tail level is under this share of a typical pulse. At high rates the others hide pairs."""
_CLOSE = 2
"""Events within so many trigger delays of the last are about as common as misfits that unresolved pairs cause."""
_CHECKED_SAMPLES = 1 << 20

_log = logging.getLogger("multipulse")


@dataclass
class Counts:
    """How many events went into a table, and how many of those are flagged."""

    events: int = 0
    flagged: int = 0


def fit(data: Paths, calibration: Calibration | Location, output: Location | None = None, **options: Any) -> Table:
    """Fit every pulse in the data, and return the events as a structured array, by channel and then by time.

    The events are also written to `output`, if that is given. The options are those of `fit_to_file`.
    """
    parts: list[Table] = []
    try:
        fit_to_file(data, calibration, output, watch=parts.append, **options)
    except SomeChannelsFailed as some:
        raise SomeChannelsFailed(some.failures, np.concatenate(parts)) from None
    return np.concatenate(parts)


@keeping_inputs()
def fit_to_file(
    data: Paths,
    calibration: Calibration | Location,
    output: Location | None,
    *,
    engine: Engine = "float",
    sample_period: float | None = None,
    records: bool = False,
    channel_axis: int | None = None,
    join: bool | None = None,
    parameters: Parameters | None = None,
    coincidence: float | None = None,
    port: str | None = None,
    baud: int = BAUD,
    scheduler: str | None = None,
    workers: int | None = None,
    watch: Callable[[Table], None] | None = None,
    progress: Progress = SILENT,
) -> Counts:
    """Fit every pulse in the data and write the events to `output`, without holding them all in memory.

    `watch` is called with each part of the table before it is written. `parameters` describe the core, and are enlarged
    where the calibration needs more. The sample period of an array is by default that of the calibration.
    `records`, `channel_axis` and `join` say how to read arrays, as for `open_recordings`.
    Events that come in many channels within `coincidence` seconds are flagged. By default that is half a rise time.
    The `board` engine resets the board on the serial `port`, and uses the parameters that the board was built with.
    """
    counts, tallies = Counts(), defaultdict[int, Counter[str]](Counter)
    bands: dict[int, FlagsByHeight] = {}
    known: dict[int, ChannelCalibration] = {}

    def count(part: Table) -> Table:
        counts.events += len(part)
        counts.flagged += int(np.count_nonzero(part["flags"]))
        for channel in np.unique(part["channel"]).tolist():
            own = part[["sample", "height", "flags", "prior_level"]][part["channel"] == channel]
            bands[channel].add(own)
            misfits = own["flags"] & (Flag.MISFIT | Flag.CLIPPED) == Flag.MISFIT
            cal = known[channel]
            lone = np.abs(own["prior_level"]) < _LONE * cal.typical_height * cal.step
            close = np.diff(own["sample"]) < _CLOSE * cal.trigger.fast_delay
            tallies[channel].update(events=len(own), misfits=int(misfits.sum()), close=int(close.sum()))
            tallies[channel].update(lone=int(lone.sum()), lone_misfits=int(misfits[lone].sum()))
        if watch is not None:
            watch(part)
        return part

    if engine not in get_args(Engine):
        raise MultipulseError(f"there is no engine {engine!r}; choose float, fixed, rtl or board")
    check_window(coincidence)
    if (engine == "board") != (port is not None):
        raise MultipulseError("--engine board and --port go together")
    if engine in ("rtl", "board") and (scheduler or workers):
        raise MultipulseError(f"the {engine} engine puts all channels through one core, so it has no workers")
    if output is not None:
        check_event_path(output)
    pool, failures, data = Workers(scheduler, workers), [], listed(data, scheduler is not None)
    inputs = data + ([] if isinstance(calibration, Calibration) else [Path(calibration)])
    with nullcontext() if output is None else new_file(output, inputs) as file, work_folder(output) as folder:
        channels = open_channels(data, calibration, Hints(sample_period, records, channel_axis, join), failures)
        require_some(channels, failures)
        if output is not None:
            check_not_input(output, [path for recording, _ in channels for path in recording.paths])
        core, timeline = (parameters or Parameters()).lane, None
        if port is not None:
            from ..ground.link import connect

            total = sum(len(recording) for recording, _ in channels)
            with connect(port, baud) as board, progress.step("Replaying through the board", total) as advance:
                parts, parameters = board.replay(channels, advance), board.parameters
        elif engine == "rtl":
            parts = simulate_core(channels, core.grown_for([cal for _, cal in channels]), progress).events
        else:
            parts, timeline = _fit_all(channels, engine, core, pool, folder, progress, failures)
        timeline = timeline or Timeline.of([recording for recording, _ in channels])
        calibrations = [cal for _, cal in channels]
        bands |= {recording.channel: FlagsByHeight(cal.typical_height * cal.step) for recording, cal in channels}
        known |= {recording.channel: cal for recording, cal in channels}
        if parameters is not None and engine != "float":
            warn_if_too_coarse(parameters, calibrations)
        flagged = with_coincidences(parts, calibrations, coincidence)
        labelled = (count(timeline.label(in_file_units(part, calibrations))) for part in flagged)
        if file is None:
            deque(labelled, maxlen=0)
        else:
            write_event_parts(labelled, file, timeline.good_times)
    for recording, cal in channels:
        _warn_of_mismatch(recording.name, cal, tallies[recording.channel])
        if band := bands[recording.channel].warning():
            _log.warning("%s: %s", recording.name, band)
    return conclude(counts, failures)


def _warn_of_mismatch(name: str, cal: ChannelCalibration, tally: Counter[str]) -> None:
    usual = cal.misfit_share or 0
    most = usual + _MORE_MISFITS * (1 - usual)
    overall, lone = tally["misfits"] / max(tally["events"], 1), tally["lone_misfits"] / max(tally["lone"], 1)
    most_lone = most + (1 - most) * tally["close"] / max(tally["events"], 1)
    if overall > most and tally["lone"] >= _FEWEST_EVENTS and lone > most_lone + tally["lone"] ** -0.5:
        _log.warning(
            "%s: %.0f%% of the events fail the χ² test, and lone pulses do too, so these data no longer match their "
            "calibration. The detector or its noise has changed: calibrate again, on these data",
            *(name, 100 * overall),
        )
    elif cal.verdict == "doubtful":
        _log.warning("%s: its calibration is doubtful. %s", name, " ".join((*cal.reasons, cal.advice)).strip())
    elif overall > most and tally["events"] >= _FEWEST_EVENTS:
        _log.warning(
            "%s: %.0f%% of the events fail the χ² test, and are flagged. At this rate many pulses come too close to "
            "tell apart, or do not add. If the rate is low, the detector has changed",
            *(name, 100 * overall),
        )


def _fit_all(
    channels: FileChannels,
    engine: str,
    core: Parameters,
    pool: Workers,
    folder: Path,
    progress: Progress,
    failures: Failures,
) -> tuple[Iterable[Table], Timeline]:
    """Run a software engine with one task for each channel. The events are read back from `folder` in parts."""
    tasks, copies = [], {}
    arrays = (part for recording, _ in channels for part in recording.parts if isinstance(part, ArrayFile))
    for store, axis in dict.fromkeys((array.store, array.axis) for array in arrays if array.is_interleaved):
        with progress.step(f"Sorting {store.name} by channel"):
            copy, in_order = folder / f"columns-{len(copies)}.part", axis == 0 or store.by_column
            copies[store] = (
                store.unpacked(copy) if in_order and isinstance(store, NpzStore) else copy_by_column(store, copy)
            )
    ahead = pool.scheduler is None and len(channels) < pool.cores
    for recording, cal in channels:
        identity = (
            recording,
            file_identity(recording.paths),
            hashlib.sha256(cal.model_dump_json().encode()).digest(),
            core,
            engine,
        )
        parts = (
            replace(part, store=copies.get(part.store, part.store)) if isinstance(part, ArrayFile) else part
            for part in recording.parts
        )
        arguments = (replace(recording, parts=tuple(parts)), cal, core, engine == "fixed", ahead)
        tasks.append(Task(recording.name, _fit_one, arguments, identity, recording.stored))
    with progress.step(f"Fitting with the {engine} engine", sum(task.size for task in tasks)) as advance:
        paths = pool.run(tasks, folder, "threads", advance, failures)
    done = [(recording, path) for (recording, _), path in zip(channels, paths, strict=True) if path is not None]
    require_some(done, failures)
    times: list[Floats] = []
    for recording, path in done:
        covered, change = islice(_arrays(path), 2)
        times.append(covered)
        if str(change):
            _log.warning("%s: %s", recording.name, change)
    return _Parts([path for _, path in done]), Timeline.of([recording for recording, _ in done], times)


@dataclass(frozen=True)
class _Parts:
    """The events that `_fit_one` wrote. They can be read more than once."""

    paths: list[Path]

    def __iter__(self) -> Iterator[Table]:
        return (part for path in self.paths for part in islice(_arrays(path), 2, None))


def _fit_one(
    path: Path,
    advance: Advance,
    recording: FileRecording,
    cal: ChannelCalibration,
    core: Parameters,
    fixed: bool,
    ahead: bool,
) -> None:
    """Write to `path` the times that the recording covers, any warning about its samples, and its events in parts."""
    # The recording is copied so that the index of an LJH file is freed as soon as this channel is done.
    recording = replace(recording, parts=tuple(map(replace, recording.parts)))
    with path.open("wb") as file:
        np.save(file, recorded_times(recording))
        np.save(file, changes_in(cal, excerpt(recording, 0, _CHECKED_SAMPLES)))
        for events in stream_events(recording, cal, core, fixed=fixed, advance=advance, ahead=ahead):
            np.save(file, events)


def _arrays(path: Path) -> Iterator[np.ndarray]:
    with path.open("rb") as file:
        while file.peek(1):
            yield np.load(file)
