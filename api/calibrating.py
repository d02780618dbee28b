"""Learning each channel's calibration from its files: `calibrate`."""

import logging
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from ..ground.files.calibration import write_calibration
from ..ground.files.output import Location, new_file
from ..ground.files.samples.recordings import FileRecording, Paths, listed, match_noise, open_recordings
from ..model.calibration.channel import calibrate_channel, check_options
from ..model.spec.calibration import Calibration, ChannelCalibration
from ..model.spec.errors import Failures
from ..model.spec.stream import Advance
from .support.progress import SILENT, Progress
from .support.workers import Task, Workers, conclude, file_identity, require_some, work_folder

_log = logging.getLogger("multipulse")


def calibrate(
    pulses: Paths,
    noise: Paths | None = None,
    output: Location | None = None,
    *,
    sample_period: float | None = None,
    order: int | None = None,
    trigger_length: int | None = None,
    basis: int = 2,
    close_pairs: bool = False,
    strict: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress = SILENT,
) -> Calibration:
    """Learn the template, noise model and trigger of every channel in the pulse files, and write them to `output`.

    Without `noise` files, the noise is measured on the samples before each trigger. The whitener's `order` and the
    `trigger_length` are chosen from the data unless they are given. Each pulse is fitted with `basis` vectors.
    With `close_pairs` the trigger also looks for a second pulse on a rising edge.

    Each channel checks itself, and gets a `verdict`. A doubtful one is kept, with a warning, unless `strict` fails it.
    """
    pool, failures = Workers(scheduler, workers), []
    check_options(order, trigger_length, basis)
    learn = partial(calibrate_channel, order=order, trigger_length=trigger_length, basis=basis, close_pairs=close_pairs)
    pulses, noise = listed(pulses, scheduler is not None), listed(noise or (), scheduler is not None)
    with (
        nullcontext() if output is None else new_file(output, [*pulses, *noise]) as file,
        work_folder(output) as folder,
    ):
        recordings = open_recordings(pulses, sample_period, failures=failures)
        pairs: Sequence[tuple[FileRecording, FileRecording | None]] = [(recording, None) for recording in recordings]
        if noise:
            quiet = open_recordings(noise, sample_period, noise=True, failures=failures)
            pairs = match_noise(recordings, quiet, failures)
        calibration = _calibrate_all(pairs, learn, strict, pool, folder, progress, failures)
        if file is not None:
            write_calibration(calibration, file)
    return conclude(calibration, failures)


def _calibrate_all(
    pairs: Sequence[tuple[FileRecording, FileRecording | None]],
    learn: partial[ChannelCalibration],
    strict: bool,
    pool: Workers,
    folder: Path,
    progress: Progress,
    failures: Failures,
) -> Calibration:
    tasks = []
    for pulses, noise in pairs:
        files = file_identity(pulses.paths + (noise.paths if noise else []))
        tasks.append(Task(pulses.name, _calibrate_one, (pulses, noise, learn), (pulses, noise, learn.keywords, files)))
    with progress.step("Calibrating", len(tasks)) as advance:
        paths = pool.run(tasks, folder, "processes", advance, failures)
    channels = []
    for task, path in zip(tasks, paths, strict=True):
        channel = path and ChannelCalibration.model_validate_json(path.read_bytes())
        if channel and channel.verdict == "doubtful":
            doubt = f"{task.name}: the calibration is doubtful. {' '.join(channel.reasons)}"
            if strict:
                failures.append(doubt)
                continue
            _log.warning("%s", doubt)
        channels += [channel] if channel else []
    require_some(channels, failures)
    return Calibration(channels=tuple(channels))


def _calibrate_one(
    path: Path, advance: Advance, pulses: FileRecording, noise: FileRecording | None, learn: partial[ChannelCalibration]
) -> None:
    path.write_text(learn(pulses, noise).model_dump_json())
    advance(1)
