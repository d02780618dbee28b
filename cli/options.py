"""The arguments and options that commands share, and how their text is read."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from ..ground.files.core import read_parameters
from ..model.spec.parameters import Parameters

_SECONDS = {"": 0, "s": 0, "ms": -3, "us": -6, "µs": -6, "μs": -6, "ns": -9}
_HERTZ = {"": 0, "hz": 0, "khz": 3, "mhz": 6, "ghz": 9}


def _quantity(text: str, units: dict[str, int], examples: str) -> float:
    match = re.fullmatch(r"\s*\+?([0-9]+\.?[0-9]*|\.[0-9]+)(?:e([-+]?[0-9]{1,2}))?\s*(\S*)\s*", str(text).lower())
    if match is None or match[3] not in units or float(match[1]) == 0:
        raise typer.BadParameter(f"{text!r} is not a positive value like {examples}")
    return float(f"{match[1]}e{int(match[2] or 0) + units[match[3]]}")


def parse_time(text: str) -> float:
    return _quantity(text, _SECONDS, "5.12e-6 (seconds) or 5.12us")


def parse_frequency(text: str) -> float:
    return _quantity(text, _HERTZ, "50e6 (hertz) or 50MHz")


def spread_noise(arguments: Sequence[str]) -> list[str]:
    """Lets `--noise` take every path up to the next option, as a shell pattern supplies them."""
    spread: list[str] = []
    collecting = False
    for argument in arguments:
        if argument.startswith("-"):
            collecting = argument.partition("=")[0] == "--noise"
        elif collecting and spread[-1] != "--noise":
            spread.append("--noise")
        spread.append(argument)
    return spread


_CORE, _SPREAD = "Size of the core", "Many channels"

Pulses = Annotated[list[Path], typer.Argument(help="LJH or .npy files with pulses, or folders of them.")]
Data = Annotated[list[Path], typer.Argument(help="LJH or .npy files, or folders of them.")]
Noise = Annotated[
    list[Path] | None,
    typer.Option("--noise", help="Noise files or folders. Without any, the samples before each trigger serve."),
]
CalibrationPath = Annotated[Path, typer.Option("--calibration", "-c", help="The file that 'calibrate' wrote.")]
OptionalCalibration = Annotated[
    Path | None, typer.Option("--calibration", "-c", help="The calibration to load, or loaded.")
]
Lines = Annotated[
    list[str] | None,
    typer.Option("--line", help="A line in the data, like MnKa, 573 or 5.9keV, or LINE@HEIGHT in counts. Repeatable."),
]
Baud = Annotated[int, typer.Option("--baud", min=1200, help="The serial link's speed.")]
OutputFile = Annotated[Path, typer.Option("--output", "-o", help="The file to write.")]
OutputFolder = Annotated[Path, typer.Option("--output", "-o", help="The folder to write into.")]
OptionalFolder = Annotated[Path | None, typer.Option("--output", "-o", help="The folder to write into.")]
SamplePeriod = Annotated[
    float | None,
    typer.Option("--sample-period", parser=parse_time, metavar="TIME", help="In seconds, or like 5.12us."),
]
Clock = Annotated[
    float | None, typer.Option("--clock", parser=parse_frequency, metavar="FREQUENCY", help="In hertz, or like 50MHz.")
]
Order = Annotated[
    int | None, typer.Option("--order", help="The whitener's order. By default the lowest that does well.")
]
TriggerLength = Annotated[
    int | None,
    typer.Option(
        "--trigger-length",
        help="Samples that the trigger extrapolates from. By default the paper's 5, or more for slow pulses.",
    ),
]
Basis = Annotated[
    int, typer.Option("--basis", help="Vectors fitted to each pulse, from 2 to 4. More follow a shape that changes.")
]
ClosePairs = Annotated[bool, typer.Option("--close-pairs", help="Also trigger on another pulse's rising edge.")]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler", metavar="ADDRESS", help="Of a Dask cluster that sees the same files.", rich_help_panel=_SPREAD
    ),
]
Workers = Annotated[
    int | None, typer.Option("--workers", min=1, help="Local cores to use. By default all.", rich_help_panel=_SPREAD)
]
Decay = Annotated[
    float | None,
    typer.Option("--decay", parser=parse_time, metavar="TIME", help="The pulses' decay time. By default 86 samples."),
]
Rate = Annotated[
    float | None, typer.Option("--rate", help="Pulses a second in each channel. By default 0.3 a decay time.")
]
Core = Annotated[
    Path | None,
    typer.Option(
        "--core",
        help="A manifest.json or report.json, whose core is used in place of the default.",
        rich_help_panel=_CORE,
    ),
]
Channels = Annotated[
    int | None, typer.Option("--channels", help="Channels that share the core.", rich_help_panel=_CORE)
]
Lanes = Annotated[int | None, typer.Option("--lanes", help="Processors side by side.", rich_help_panel=_CORE)]
WindowPulses = Annotated[
    int | None, typer.Option("--pulses", help="Pulses in a window, which sizes the solver.", rich_help_panel=_CORE)
]
MaxOrder = Annotated[int | None, typer.Option("--order", help="Highest whitener order.", rich_help_panel=_CORE)]
TemplateLength = Annotated[
    int | None, typer.Option("--template-length", help="Longest template, in samples.", rich_help_panel=_CORE)
]
Harden = Annotated[
    bool | None,
    typer.Option("--harden", help="Protect every register and memory against radiation.", rich_help_panel=_CORE),
]
CoreBasis = Annotated[
    int | None, typer.Option("--basis", help="Vectors fitted to each pulse, as calibrated.", rich_help_panel=_CORE)
]
CoreClosePairs = Annotated[
    bool | None, typer.Option("--close-pairs", help="Include the trigger for close pairs.", rich_help_panel=_CORE)
]


def given(**values: int | None) -> dict[str, Any]:
    return {name: int(value) for name, value in values.items() if value is not None}


def core(path: Path | None, **values: int | None) -> Parameters:
    """The default core or a file's, with the options that were given."""
    known, changes = read_parameters(path) if path else Parameters(), given(**values)
    if "template_length" in changes:
        changes["table_steps"] = min(known.table_steps, 1 << max(changes["template_length"] // 4, 8).bit_length() - 1)
    return replace(known, **changes)
