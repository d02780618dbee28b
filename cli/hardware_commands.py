"""The commands that make, test or talk to hardware."""

import sys
import threading
from pathlib import Path
from typing import Annotated, Any

import typer

from ..api import benches, decoding, hardware, sizing
from ..api.progress import TERMINAL
from ..boards.catalogue import BOARDS
from ..boards.flow import find_board
from ..ground.files.events import check_event_path, write_events, write_table
from ..ground.files.json_files import write_json
from ..ground.files.output import new_file
from ..model.spec.choices import BENCHES
from ..model.spec.errors import MultipulseError
from ..model.spec.link import BAUD
from ..model.spec.parameters import Parameters
from . import options as o
from .summaries import changes, show_sizing

app = typer.Typer()
_SLOWEST_CLOCK = 25e6
_Device = Annotated[str | None, typer.Option("--device", help="A board or device that 'boards' lists, to fit into.")]


@app.command()
def size(
    channels: o.Channels = None,
    sample_period: o.SamplePeriod = None,
    decay: o.Decay = None,
    rate: o.Rate = None,
    device: _Device = None,
    calibration: o.OptionalCalibration = None,
    clock: o.Clock = None,
    fill: Annotated[
        float | None, typer.Option(help="The share of the device that may be used. By default 0.7.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Also write the answer to this JSON file.")
    ] = None,
    lanes: o.Lanes = None,
    pulses: o.WindowPulses = None,
    order: o.MaxOrder = None,
    template_length: o.TemplateLength = None,
    basis: o.CoreBasis = None,
    close_pairs: o.CoreClosePairs = None,
    harden: o.Harden = None,
) -> None:
    """Say whether an array fits a device, with which core and what margin. Fails if it does not."""
    fixed = o.given(lanes=lanes, pulses=pulses, order=order, template_length=template_length, harden=harden)
    fixed |= o.given(basis_vectors=basis, close_pairs=close_pairs)
    result = sizing.size(
        channels, sample_period, decay, rate, device, calibration=calibration, clock=clock, fill=fill, **fixed
    )
    if output is not None:
        with new_file(output, [calibration] if calibration else []) as file:
            write_json(result.summary(), file)
    show_sizing(result)
    if not result.fits:
        raise typer.Exit(1)


def _sized(
    core: Path | None, array: tuple[Any, ...], calibration: Path | None, clock: float | None, **options: int | None
) -> tuple[Parameters, float | None]:
    """A file's core, or else the one that `size` chooses. `array` is its first five arguments.

    Also `clock` or, for a stated rate, one that is enough.
    """
    if core is not None:
        return o.core(core, channels=array[0], **options), clock
    result = sizing.size(*array, calibration=calibration, clock=clock, **o.given(**options))
    if array[3] is not None and result.sample_load <= 1 and not result.keeps_up:
        raise MultipulseError(
            f"losses would begin at {result.highest_rate:.0f} pulses a second, below --rate; see 'multipulse size'"
        )
    print(
        f"Core: {changes(result.parameters)}; good for {result.highest_rate:.0f} pulses a second a channel",
        file=sys.stderr,
    )
    return result.parameters, clock or (max(result.ample_clock, _SLOWEST_CLOCK) if array[3] else None)


@app.command()
def generate(
    output: o.OutputFolder,
    calibration: o.OptionalCalibration = None,
    sample_period: o.SamplePeriod = None,
    decay: o.Decay = None,
    rate: o.Rate = None,
    device: _Device = None,
    clock: o.Clock = None,
    core: o.Core = None,
    channels: o.Channels = None,
    lanes: o.Lanes = None,
    pulses: o.WindowPulses = None,
    order: o.MaxOrder = None,
    template_length: o.TemplateLength = None,
    basis: o.CoreBasis = None,
    close_pairs: o.CoreClosePairs = None,
    harden: o.Harden = None,
) -> None:
    """Write the Verilog, its register map and manifest, and the writes that load a calibration. The core is the one
    that 'size' chooses, and the clock the device's or 100 MHz, unless given."""
    clock = clock or (find_board(device).clock if device else None)
    options = {"lanes": lanes, "pulses": pulses, "order": order, "template_length": template_length, "harden": harden}
    options |= {"basis_vectors": basis, "close_pairs": close_pairs}
    parameters = _sized(core, (channels, sample_period, decay, rate, device), calibration, clock, **options)[0]
    verilog = hardware.generate(
        output,
        parameters,
        calibration=calibration,
        sample_period=sample_period,
        decay_time=decay,
        clock=clock,
        progress=TERMINAL,
    )
    print(f"Wrote {verilog}; manifest.json beside it lists the rest.")


@app.command()
def simulate(
    block: Annotated[str | None, typer.Argument(help=f"One of {', '.join(BENCHES)}. By default all.")] = None,
    output: o.OptionalFolder = None,
    waves: Annotated[bool, typer.Option("--waves", help="Dump BLOCK.vcd, into --output or else here.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the stimulus and the stalls.")] = 0,
    core: o.Core = None,
    channels: o.Channels = None,
    pulses: o.WindowPulses = None,
    order: o.MaxOrder = None,
    template_length: o.TemplateLength = None,
    basis: o.CoreBasis = None,
    close_pairs: o.CoreClosePairs = None,
    harden: o.Harden = None,
) -> None:
    """Run the cocotb benches, which check the Verilog against the bit-accurate model."""
    options = {"channels": channels, "pulses": pulses, "order": order, "template_length": template_length}
    parameters = o.core(core, **options, basis_vectors=basis, close_pairs=close_pairs, harden=harden)
    failures = benches.simulate(block, output, waves=waves, seed=seed, parameters=parameters, progress=TERMINAL)
    for name, failure in failures.items():
        print(f"{name}: {'passed' if failure is None else f'FAILED: {failure}'}")
    if any(failures.values()):
        raise typer.Exit(1)


@app.command()
def boards() -> None:
    """List what 'build' can build for."""
    for name, board in BOARDS.items():
        print(f"{name:13}{board.product:18}{board.description}")


@app.command()
def build(
    board: Annotated[str, typer.Option("--board", help="One of those that 'boards' lists.")],
    output: o.OutputFolder,
    calibration: o.OptionalCalibration = None,
    sample_period: o.SamplePeriod = None,
    decay: o.Decay = None,
    rate: o.Rate = None,
    clock: o.Clock = None,
    baud: o.Baud = BAUD,
    seed: Annotated[int, typer.Option(min=1, max=1 << 30, help="Chooses the placement.")] = 1,
    core: o.Core = None,
    channels: o.Channels = None,
    lanes: o.Lanes = None,
    pulses: o.WindowPulses = None,
    order: o.MaxOrder = None,
    template_length: o.TemplateLength = None,
    basis: o.CoreBasis = None,
    close_pairs: o.CoreClosePairs = None,
    harden: o.Harden = None,
) -> None:
    """Make a bitstream, a Vivado project or a synthesis report, of the core that 'size' chooses. The clock is 50 MHz
    or more if needed, or with --rate just ample, unless given."""
    options = {"lanes": lanes, "pulses": pulses, "order": order, "template_length": template_length, "harden": harden}
    options |= {"basis_vectors": basis, "close_pairs": close_pairs}
    parameters, clock = _sized(core, (channels, sample_period, decay, rate, board), calibration, clock, **options)
    report = hardware.build(
        board, output, parameters, sample_period=sample_period, clock=clock, baud=baud, seed=seed, progress=TERMINAL
    )
    for resource, used in report["resources"].items():
        print(f"{resource:12}{used:8}" + (f" of {report['capacity'][resource]}" if report["capacity"] else ""))
    if report["routed"]:
        print(f"Routed: clocked at {report['clock_mhz']:g} MHz, and meets timing up to {report['fmax_mhz']} MHz.")
    else:
        print("Synthesised only: timing is not known.")
    print(f"The {BOARDS[board].product} is in {output}")


@app.command()
def decode(
    packets: Annotated[Path, typer.Argument(help="A file of packets as they left the core.")],
    output: o.OutputFile,
    calibration: o.OptionalCalibration = None,
    sample_period: o.SamplePeriod = None,
    housekeeping: Annotated[Path | None, typer.Option(help="Also write the counters to this CSV file.")] = None,
) -> None:
    """Turn telemetry into an event table. Damaged packets are skipped and counted."""
    check_event_path(output)
    inputs = [packets, *([calibration] if calibration else [])]
    with new_file(output, inputs) as file:
        telemetry = decoding.decode(packets, calibration, sample_period=sample_period)
        write_events(telemetry.events, file)
        if housekeeping is not None:
            with new_file(housekeeping, [*inputs, output]) as counts:
                write_table(telemetry.housekeeping, counts)
    print(f"{len(telemetry.events)} events from {telemetry.packets} packets are in {output}", file=sys.stderr)


@app.command("self-test")
def self_test(
    port: Annotated[str, typer.Option("--port", help="The board's serial port.")], baud: o.Baud = BAUD
) -> None:
    """Run a board's built-in pulse source, and check every event against the bit-accurate model."""
    print(f"Passed: all {hardware.self_test(port, baud=baud, progress=TERMINAL)} events equal the model's.")


@app.command()
def emulate(
    core: o.Core = None,
    channels: o.Channels = None,
    pulses: o.WindowPulses = None,
    order: o.MaxOrder = None,
    template_length: o.TemplateLength = None,
    basis: o.CoreBasis = None,
    close_pairs: o.CoreClosePairs = None,
    harden: o.Harden = None,
) -> None:
    """Run a board top in Verilator until interrupted, and print the name of its serial port."""
    options = {"channels": channels, "pulses": pulses, "order": order, "template_length": template_length}
    parameters = o.core(core, **options, basis_vectors=basis, close_pairs=close_pairs, harden=harden)
    print("Building the simulated board (once for each size of core)...", file=sys.stderr)
    with hardware.emulate(parameters) as port:
        print(port, flush=True)
        threading.Event().wait()
