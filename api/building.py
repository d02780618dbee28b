"""What the commands that make or talk to hardware do, as functions."""

import json
import time
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from ..boards.bridge import Bridge
from ..boards.event_rate import event_cost
from ..boards.flow import build_board, find_board
from ..ground.files.calibration import as_calibration
from ..ground.files.output import Location, new_files
from ..ground.link import PATIENCE, connect
from ..hdl.export.delivery import delivery
from ..hdl.export.verilog import TOP, to_verilog
from ..hdl.timing import check_rate, slowest_clock
from ..model.calibration.channel import calibrate_channel
from ..model.engines.streaming import fit_fixed
from ..model.fixed.io.image import load_sequence
from ..model.spec import link
from ..model.spec.calibration import Calibration
from ..model.spec.errors import MultipulseError
from ..model.spec.parameters import Parameters
from ..model.spec.sources import source_digest
from ..model.spec.stream import ArrayRecording
from ..sim.verilator.board import DIVISOR, simulated_board
from ..sim.verilator.toolchain import design_key
from .progress import SILENT, Progress
from .sizing import DELIVERED_CLOCK, demands_of, size

_USUAL_CLOCK, _FASTEST_CLOCK = 50e6, 200e6
_SELF_TEST_INTERVAL = 64
_PILE_UP = 0.3
"""Pulses per decay time, at which the manifest gives an event's cost."""


def generate(
    output: Location,
    parameters: Parameters | None = None,
    *,
    calibration: Calibration | Location | None = None,
    sample_period: float | None = None,
    decay_time: float | None = None,
    clock: float | None = None,
    progress: Progress = SILENT,
) -> Path:
    """Write the Verilog and all that goes with it into the folder `output`, and return the Verilog's path.

    A core that is too slow for `sample_period` at `clock` hertz (100 MHz by default), or too small for `calibration`,
    is refused. Without `parameters`, the core is the one that `size` chooses.
    """
    clock, calibration = clock or DELIVERED_CLOCK, None if calibration is None else as_calibration(calibration)
    parameters = parameters or size(None, sample_period, decay_time, calibration=calibration, clock=clock).parameters
    if calibration is not None and sample_period is None:
        sample_period = min(channel.sample_period for channel in calibration.channels)
    if sample_period is not None:
        check_rate(parameters, sample_period, clock)
    with new_files(output) as folder, progress.step("Generating Verilog"):
        demands = demands_of(calibration and calibration.channels, sample_period, decay_time)
        cycles = round(event_cost(parameters.lane, demands, _PILE_UP).needed)
        numbers = calibration and [channel.channel for channel in calibration.channels]
        lanes = range(parameters.lanes)
        writes = [load_sequence(calibration.channels, parameters, lane) for lane in lanes] if calibration else []
        for name, text in delivery(parameters, clock, sample_period, numbers, writes, cycles).items():
            (folder / name).write_bytes(text.encode())
    return Path(output) / f"{TOP}.v"


def build(
    board: str,
    output: Location,
    parameters: Parameters | None = None,
    *,
    sample_period: float | None = None,
    clock: float | None = None,
    baud: int = link.BAUD,
    seed: int = 1,
    progress: Progress = SILENT,
) -> dict[str, Any]:
    """Build for a board or a device into the folder `output`, and return what `report.json` there holds.

    The clock is the slowest that the board's PLL makes from `clock` up; by default from 50 MHz, or from what
    `sample_period` needs. A design that does not fit or misses timing is refused.
    """
    parameters = parameters or size(sample_period=sample_period, device=board, clock=clock).parameters
    find_board(board)
    if clock is not None and not 10e6 <= clock <= _FASTEST_CLOCK:
        raise MultipulseError(f"the clock must be from 10 to {_FASTEST_CLOCK / 1e6:g} MHz, not {clock:g} Hz")
    if sample_period is not None:
        check_rate(parameters, sample_period, clock or _FASTEST_CLOCK)
    clock = clock or max(_USUAL_CLOCK, slowest_clock(parameters, sample_period) if sample_period else 0)
    with new_files(output) as folder:
        report = build_board(board, parameters, clock, baud, seed, folder, progress.step) | {
            "sample_period": sample_period
        }
        (folder / "report.json").write_text(json.dumps(report, indent=1) + "\n")
    return report


def emulate(parameters: Parameters | None = None) -> AbstractContextManager[str]:
    """A board top in Verilator. Entering the context starts it, and gives the name of its serial port."""
    sizes, top = (parameters or Parameters()).lane, "multipulse_bridge"
    return simulated_board(
        top, design_key(sizes, DIVISOR, source_digest("boards")), lambda: to_verilog(Bridge(sizes, DIVISOR), top)
    )


def self_test(port: str, *, baud: int = link.BAUD, frames: int = 20_000, progress: Progress = SILENT) -> int:
    """Run a board's built-in source through all its channels, and return the number of events, all as the model's."""
    with connect(port, baud) as board:
        with progress.step("Calibrating on the model of the built-in source"):
            p, samples = board.parameters, link.source_samples(max(frames, 100_000))
            calibration = calibrate_channel(ArrayRecording(samples, 1.0, name="the built-in source"), order=1)
            recordings = [ArrayRecording(samples[:frames] + n, 1.0, n, name=f"channel {n}") for n in range(p.channels)]
        with progress.step("Running the built-in source"):
            board.load([calibration] * p.channels)
            board.write("use_adc", 1)
            board.send(link.Command.PULSES, _SELF_TEST_INTERVAL, frames)
            seen, last_moved = 0, time.monotonic()
            while seen <= frames and time.monotonic() < last_moved + PATIENCE:
                if (now := board.read("live") + board.read("lost")) != seen:
                    seen, last_moved = now, time.monotonic()
            tables = board.collect(recordings)
    for recording, events in zip(recordings, tables, strict=True):
        if len(events) == 0 or not np.array_equal(events, fit_fixed(recording, calibration, p)):
            raise MultipulseError(f"{port}: the self-test failed: {recording.name} differs from the model or is silent")
    return sum(map(len, tables))
