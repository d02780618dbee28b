"""Checks the estimates of `size` against synthesis and simulation: 10 minutes an array."""

from dataclasses import asdict

from bench.evidence.results import Result, Run, Table
from multipulse import size
from multipulse.boards.catalogue import BOARDS
from multipulse.model import Calibration

from .arrays import describe
from .paced import PACED_SOURCES, detectors, sustain
from .synthesis import RESOURCES, SYNTHESIS_SOURCES, synthesised

SOURCES = (*PACED_SOURCES, *SYNTHESIS_SOURCES, "bench/hardware/arrays.py")
PARTS = ("12", "128", "180", "120", "3000")

ARRAYS = {
    12: (6.4e-6, 0.25e-3, 1000, "ulx3s-85f"),
    128: (5.12e-6, 0.7e-3, 300, "ulx3s-85f"),
    180: (10e-6, 0.19e-3, 300, "ecp5-5g-evn"),
    120: (6.4e-6, 1e-3, 100, "kcu105"),
    3000: (10e-6, 0.3e-3, 200, "xqrku060"),
}
"""For each number of channels: the sample period, decay time, rate and device. None is a core that `refit` uses."""
HEADINGS = ("Channels, sample period, decay time", "Device", *RESOURCES.values(), "Losses from")


def measure(run: Run) -> Result:
    channels = int(run.part)
    period, decay, rate, device = ARRAYS[channels]
    sizing = size(channels, period, decay, rate, device)
    core = sizing.parameters
    counts = synthesised(device, core.lane)
    errors = [sizing.resources[name] / (core.lanes * counts[name]) - 1 for name in RESOURCES]

    # A slow clock, at which the samples take 70 % of the cycles and the pulses are still the limit.
    clock = max(sizing.sample_load * BOARDS[device].clock / 0.7, 1e6)
    calibration = Calibration(channels=(detectors(period, decay, core.order)[0][1],))
    fixed = {name: value for name, value in asdict(core).items() if name != "channels"}
    limit = size(channels, period, calibration=calibration, clock=clock, **fixed).highest_rate
    photons = 2000 if run.quick else 20_000
    below, above = (sustain(core, period, decay, share * limit, clock, photons) for share in (0.85, 1.15))

    row = (
        describe(channels, period, decay),
        f"`{device}`",
        *(f"{round(100 * error):+} %".replace("+0", "0") for error in errors),
        f"{limit:,.0f} a second at {clock / 1e6:.0f} MHz",
    )
    return Result(
        "Each resource's column is the estimate by `size` relative to the count by Yosys. The last column is the rate "
        "in each channel at which `size` expects losses to begin. Verilator then runs 20,000 simulated pulses at 15 % "
        "below that rate, and again at 15 % above it.",
        {
            "Each resource is estimated within 15 %.": max(map(abs, errors)) <= 0.15,
            "No sample is lost at 15 % below the estimated rate.": not below.lost_samples,
            "Samples are lost at 15 % above it.": above.lost_samples > 0,
        },
        {"errors": Table(HEADINGS, [row])},
    )
