"""What further basis vectors and close pairs take of an ECP5-85, placed and routed: 15 minutes a part."""

from dataclasses import replace

from bench.evidence.results import Result, Run, Table
from multipulse import build, size

from .synthesis import EASY_CLOCK, LEAN, RESOURCES, SYNTHESIS_SOURCES, resource_cells, routed_clock, tool_versions

SOURCES = SYNTHESIS_SOURCES
PARTS = ("3", "4-pairs")
"""The number of basis vectors, and whether the trigger is the one for close pairs."""

BOARD, PERIOD = "ulx3s-85f", 12.8e-6
HEADINGS = ("Core", "Pulses a window", *RESOURCES.values(), "Built for", "Routed clock", "Losses from")


def measure(run: Run) -> Result:
    vectors, close_pairs = int(run.part[0]), int(run.part.endswith("pairs"))
    sizing = size(16, PERIOD, device=BOARD, clock=60e6, basis_vectors=vectors, close_pairs=close_pairs)
    core = replace(LEAN, basis_vectors=vectors, close_pairs=close_pairs) if run.quick else sizing.parameters
    clock = EASY_CLOCK if run.quick else 60e6
    report = build(BOARD, run.folder, core, clock=clock)
    row = (
        f"{vectors} vectors" + ", close pairs" * close_pairs,
        core.pulses,
        *resource_cells(report["resources"], {}),
        f"{clock / 1e6:.0f} MHz",
        routed_clock(report["fmax_mhz"]),
        f"{sizing.highest_rate:,.0f}",
    )
    return Result(
        f"`build` makes the 16-channel core that `size` chooses for the `{BOARD}`, with its serial bridge, using "
        f"{tool_versions()}. The last column is the estimate by `size` of the rate at which samples begin to be lost, "
        "in pulses a second a channel, for the paper's detector at 60 MHz.",
        {
            f"The core meets timing at {clock / 1e6:.0f} MHz.": report["fmax_mhz"] >= clock / 1e6,
            "It takes under 25,000 LUTs.": report["resources"]["luts"] < 25_000,
        },
        {"cost": Table(HEADINGS, [row])},
    )
