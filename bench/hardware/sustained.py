"""Whether the Verilog keeps up with a whole array's pulses, and equals the model: 2 to 5 minutes an array."""

import numpy as np

from bench.evidence.results import Result, Run, Table
from multipulse.model import Parameters, fit_fixed
from multipulse.model.engines.cost import grade

from .arrays import ARRAYS, Array, describe
from .paced import PACED_SOURCES, detectors, sustain

SOURCES = (*PACED_SOURCES, "boards", "api/sizing.py", "bench/hardware/arrays.py")
PARTS = ("large", "xifu-bright", "xifu-hardened")

EVENTS, HARDENED_EVENTS, _SPARE = 100_000, 5000, 1.06
"""A hardened core is slow to simulate. The spare photons make up for those that merge."""
HEADINGS = (
    *("Array", "Channels, sample period, decay time", "Pulses a second a channel", "In all", "Clock", "Lanes"),
    *("`steps`, `table_steps`, `pulses`", "Scatter, over the default core's", "More wrong", "Fewer right"),
)


def beside_default(core: Parameters, array: Array) -> tuple[float, float, float]:
    """Return the worst, over the array's detectors, of three figures against the default core's on the same pulses.

    They are the ratio of the scatters, and how much greater the share wrong is and how much smaller the share right.
    """
    found = []
    for detector, cal in detectors(array.period, array.decay, core.order, core.lineariser):
        truth = detector.observe(int(10_000 / array.rate / array.period), array.rate, 3)
        ours, usual = (
            grade(fit_fixed(truth.recording, cal, p), truth.arrivals, truth.heights, cal.resolution.sigma)[0]
            for p in (core.lane, Parameters())
        )
        found.append((ours.scatter / usual.scatter, ours.wrong - usual.wrong, usual.right - ours.right))
    return tuple(np.max(found, axis=0))


def measure(run: Run) -> Result:
    array = ARRAYS[run.part]
    core = array.sized().parameters
    events = HARDENED_EVENTS if core.harden else EVENTS
    photons = events // 50 if run.quick else int(_SPARE * events)
    outcome = sustain(core, array.period, array.decay, array.rate, array.clock, photons)
    claims = outcome.claims()
    if not run.quick:
        claims[f"There are over {events:,} events."] = outcome.events > events
    scatter, wrong, right = beside_default(core, array)
    claims["Its scatter is within 1.15 times the default core's, and its share wrong within 0.5 points."] = (
        scatter <= 1.15 and wrong <= 0.005
    )
    clock = f"{array.clock / 1e6:.0f} MHz"
    row = (
        array.title,
        describe(array.channels, array.period, array.decay),
        f"{array.rate:,.0f}",
        f"{array.rate * array.channels:,.0f}",
        clock,
        core.lanes,
        f"{core.steps}, {core.table_steps}, {core.pulses}",
        f"{scatter:.2f}",
        *(f"{100 * share:.2f} points" for share in (wrong, right)),
    )
    return Result(
        "Verilator runs one lane of the core that `size` chooses, on simulated pulses with Poisson arrivals. Samples "
        "come to the ADC port at a fixed pace and never wait. Each channel holds its own template and whitener. "
        "There are four kinds of channel, whose time constants vary by a fifth, and two of them rise in 2 samples. "
        "They are linear, but for the hardened core's, which are sensors with a lineariser under manganese's lines. "
        "Accuracy is that of the bit-accurate model against the truth of 10,000 photons, in the worst kind.",
        claims,
        {"rates": Table(HEADINGS, [row])},
        {"scatter": f"{scatter:.2f}", "fewer_right": f"{100 * right:.1f} points"},
    )
