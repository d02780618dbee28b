"""Whether the Verilog keeps up with a whole array's pulses, and equals the model: 5 to 15 minutes an array."""

from bench.evidence.results import Result, Run, Table

from .arrays import ARRAYS, describe
from .paced import PACED_SOURCES, sustain

SOURCES = (*PACED_SOURCES, "boards", "api/sizing.py", "bench/hardware/arrays.py")
PARTS = ("paper", "large", "xifu", "xifu-bright")

PHOTONS = 106_000
"""Enough for 100,000 events to be left once some pulses have merged."""
HEADINGS = (
    *("Array", "Channels, sample period, decay time", "Pulses a second a channel", "In all", "Clock", "Lanes"),
    "`steps`, `table_steps`, `pulses`",
)


def measure(run: Run) -> Result:
    array = ARRAYS[run.part]
    core = array.sized().parameters
    outcome = sustain(core, array.period, array.decay, array.rate, array.clock, 2000 if run.quick else PHOTONS)
    claims = outcome.claims()
    if not run.quick:
        claims["There are over 100,000 events."] = outcome.events > 100_000
    clock = f"{array.clock / 1e6:.0f} MHz"
    row = (
        array.title,
        describe(array.channels, array.period, array.decay),
        f"{array.rate:,.0f}",
        f"{array.rate * array.channels:,.0f}",
        clock,
        core.lanes,
        f"{core.steps}, {core.table_steps}, {core.pulses}",
    )
    return Result(
        "Verilator runs one lane of the core that `size` chooses, on simulated pulses with Poisson arrivals. Samples "
        "come to the ADC port at a fixed pace and never wait. Each channel holds its own template and whitener.",
        claims,
        {"rates": Table(HEADINGS, [row])},
        {"clock": clock},
    )
