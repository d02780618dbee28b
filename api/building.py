"""Making hardware: `generate` writes Verilog for the user's design, and `build` makes a whole board."""

import json
from pathlib import Path
from typing import Any

from ..boards.event_rate import event_cost
from ..boards.flow import build_board, find_board
from ..ground.files.calibration import as_calibration
from ..ground.files.output import Location, new_files
from ..hdl.export.delivery import delivery
from ..hdl.export.verilog import TOP
from ..hdl.timing import check_rate, slowest_clock
from ..model.fixed.io.image import load_sequence
from ..model.spec import link
from ..model.spec.calibration import Calibration
from ..model.spec.errors import MultipulseError
from ..model.spec.parameters import Parameters
from .sizing import DELIVERED_CLOCK, demands_of, size
from .support.progress import SILENT, Progress

_USUAL_CLOCK, _FASTEST_CLOCK = 50e6, 200e6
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

    The core runs at the slowest frequency that the board's PLL can make at or above `clock`. By default `clock` is
    50 MHz, or more if `sample_period` needs it. A design that does not fit or misses timing is refused.
    """
    parameters = parameters or size(sample_period=sample_period, device=board, clock=clock).parameters
    find_board(board)
    if clock is not None and not 10e6 <= clock <= _FASTEST_CLOCK:
        raise MultipulseError(f"the clock must be from 10 to {_FASTEST_CLOCK / 1e6:g} MHz, not {clock:g} Hz")
    if sample_period is not None:
        check_rate(parameters, sample_period, clock or _FASTEST_CLOCK)
    clock = clock or max(_USUAL_CLOCK, slowest_clock(parameters, sample_period) if sample_period else 0)
    with new_files(output) as folder:
        report = build_board(board, parameters, clock, baud, seed, folder, progress.step)
        report["sample_period"] = sample_period
        (folder / "report.json").write_text(json.dumps(report, indent=1) + "\n")
    return report
