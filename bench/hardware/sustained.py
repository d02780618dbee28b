"""Whether the Verilog keeps up with a whole array's pulses, and equals the model: 5 to 15 minutes an array."""

import numpy as np

from bench.evidence.results import Result, Run, Table
from multipulse.model import Parameters, fit_fixed, fit_float

from .arrays import ARRAYS, Array, describe
from .paced import PACED_SOURCES, detectors, sustain
from .work import multiplies

SOURCES = (*PACED_SOURCES, "boards", "api/sizing.py", "bench/hardware/arrays.py", "bench/hardware/work.py")
PARTS = ("paper", "large", "xifu", "xifu-bright")

PHOTONS = 106_000
"""Enough for 100,000 events to be left once some pulses have merged."""
HEADINGS = (
    *("Array", "Channels, sample period, decay time", "Pulses a second a channel", "In all", "Clock", "Lanes"),
    *("`steps`, `table_steps`, `pulses`", "Fixed minus float, rms", "Multiplies over the least"),
)


def rounding_error(core: Parameters, array: Array) -> float:
    """Return fixed minus float, in σ rms, for the worst of the array's detectors."""
    errors = []
    for detector, calibration in detectors(array.period, array.decay, core.order):
        recording = detector.observe(int(1500 / array.rate / array.period), array.rate, 3).recording
        fixed, floating = fit_fixed(recording, calibration, core.lane), fit_float(recording, calibration, core.lane)
        errors.append(
            np.sqrt(np.mean(((fixed["height"] - floating["height"]) / floating["sigma"])[fixed["flags"] == 0] ** 2))
        )
    return max(errors)


def extra_work(core: Parameters, array: Array) -> float:
    """Return the multiplies that the core does, over the least that the same bins need."""
    detector, calibration = detectors(array.period, array.decay, core.order)[0]
    recording = detector.observe(int(500 / array.rate / array.period), array.rate, 3).recording
    done, least = multiplies(recording, calibration, core.lane)
    return done / least


def measure(run: Run) -> Result:
    array = ARRAYS[run.part]
    core = array.sized().parameters
    outcome = sustain(core, array.period, array.decay, array.rate, array.clock, 2000 if run.quick else PHOTONS)
    claims = outcome.claims()
    if not run.quick:
        claims["There are over 100,000 events."] = outcome.events > 100_000
    error = rounding_error(core, array)
    claims["Fixed minus float is under 0.1 σ rms."] = error < 0.1
    clock = f"{array.clock / 1e6:.0f} MHz"
    row = (
        array.title,
        describe(array.channels, array.period, array.decay),
        f"{array.rate:,.0f}",
        f"{array.rate * array.channels:,.0f}",
        clock,
        core.lanes,
        f"{core.steps}, {core.table_steps}, {core.pulses}",
        f"{error:.3f} σ",
        f"{extra_work(core, array):.1f}",
    )
    return Result(
        "Verilator runs one lane of the core that `size` chooses, on simulated pulses with Poisson arrivals. Samples "
        "come to the ADC port at a fixed pace and never wait. Each channel holds its own template and whitener. "
        "Fixed minus float is from the models, at the same rate, for the worst of the four kinds of channel. "
        "Multiplies are counted as for the work for each sample, below.",
        claims,
        {"rates": Table(HEADINGS, [row])},
        {"clock": clock},
    )
