"""From events to science: `spectrum` and `tradeoff`, as functions."""

import logging
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ..ground.analysis.lines import Line
from ..ground.analysis.spectrum import Spectrum, make_spectrum, parse_lines
from ..ground.analysis.tradeoff import Tradeoff, weigh_methods
from ..ground.files.events import write_events, write_table
from ..ground.files.json_files import write_json
from ..ground.files.output import Location, new_files
from ..ground.files.samples.recordings import Paths
from ..model.engines.streaming import fit_fixed
from ..model.spec.calibration import Calibration
from ..model.spec.choices import Cut
from ..model.spec.errors import MultipulseError
from ..model.spec.events import Table
from ..sim.detectors.presets import find_preset
from .correcting import opened
from .fitting import Channels, open_channels
from .progress import SILENT, Progress

Lines = Sequence[str | float] | str | float

_log = logging.getLogger("multipulse")


def spectrum(
    events: Table | Location,
    output: Location | None = None,
    *,
    lines: Lines = (),
    cut: Cut = "time",
    decay_time: float | None = None,
    states: Sequence[str] | str = (),
) -> Spectrum:
    """Cut the events, draw each channel's energy scale through `lines`, and fit those lines or else the strongest.

    The folder `output` gets the results, the plots and, if there is a scale, the events with their energies.
    """
    parsed = parse_lines(lines)
    if decay_time is not None and not 0 < decay_time < np.inf:
        raise MultipulseError(f"the decay time must be a positive time, not {decay_time}")
    with opened(events) as (table, good_times), threadpool_limits(1):
        result = make_spectrum(table, parsed, cut, decay_time, [states] if isinstance(states, str) else states)
    for note in result.notes:
        _log.warning("%s", note)
    if output is not None:
        with new_files(output) as folder:
            write_spectrum(result, folder)
            if parsed:
                suffix = ".csv" if isinstance(events, np.ndarray) else Path(events).suffix
                write_events(result.events, folder / f"energies{suffix}", good_times)
    return result


def write_spectrum(result: Spectrum, folder: Path) -> None:
    from ..ground.report import spectrum_plots  # Matplotlib is slow to import, and most commands do not need it.

    write_json(result.summary(), folder / "spectrum.json")
    write_table(result.histogram(), folder / "spectrum.csv")
    spectrum_plots.write_spectrum_plots(result, folder)


def tradeoff(
    data: Paths,
    calibration: Calibration | Location,
    output: Location | None = None,
    *,
    lines: Lines = (),
    lengths: Sequence[float] = (),
    sample_period: float | None = None,
    paper_only: bool = False,
    progress: Progress = SILENT,
) -> list[Tradeoff]:
    """For each channel, what the bit-accurate model and each optimal filter make of the same stream.

    Resolution is that of the first of `lines`, or else of the strongest. Filter `lengths` are in seconds.
    """
    channels = open_channels(data, calibration, sample_period)
    return _tradeoff(channels, output, parse_lines(lines), lengths, None, paper_only, progress)


def simulated_tradeoff(
    preset: str,
    rate: float,
    output: Location | None = None,
    *,
    photons: int = 5000,
    seed: int = 0,
    lines: Lines = (),
    lengths: Sequence[float] = (),
    sample_period: float | None = None,
    paper_only: bool = False,
    basis: int = 2,
    close_pairs: bool = False,
    progress: Progress = SILENT,
) -> list[Tradeoff]:
    """`tradeoff` on a simulated sensor, calibrated at a low rate and then run at `rate` photons a second."""
    chosen = find_preset(preset)
    if sample_period is not None:
        chosen = replace(chosen, sensor=replace(chosen.sensor, sample_period=sample_period))
    parsed = parse_lines(lines or chosen.lines)
    with progress.step("Simulating the sensor"):
        recording = chosen.expose(photons, rate, seed).recording
    with progress.step("Calibrating"):
        calibration = chosen.calibrate(seed, basis=basis, close_pairs=close_pairs)
    return _tradeoff([(recording, calibration)], output, parsed, lengths, chosen.cut_decay, paper_only, progress)


def _tradeoff(
    channels: Channels,
    output: Location | None,
    lines: Sequence[Line],
    lengths: Sequence[float],
    decay_time: float | None,
    paper_only: bool,
    progress: Progress,
) -> list[Tradeoff]:
    results = []
    with nullcontext() if output is None else new_files(output) as folder:
        with progress.step("Running each method", sum(len(recording) for recording, _ in channels)) as advance:
            for recording, cal in channels:
                events = fit_fixed(recording, cal, advance=advance)
                results.append(weigh_methods(recording, cal, events, lines, lengths, decay_time, paper_only))
        if folder is not None:
            write_tradeoffs(results, folder)
    return results


def write_tradeoffs(results: Sequence[Tradeoff], folder: Path) -> None:
    from ..ground.report import spectrum_plots

    content = {"format": "multipulse tradeoff", "version": 1, "channels": [result.summary() for result in results]}
    write_json(content, folder / "tradeoff.json")
    for result in results:
        name = "tradeoff" if len(results) == 1 else f"tradeoff-chan{result.channel}"
        spectrum_plots.write_tradeoff_plot(result, folder / f"{name}.png")
