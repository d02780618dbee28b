"""The default core's clock cycles and multiplies for each sample, and the simulator's speed: 3 minutes."""

import time

import numpy as np

from bench.evidence.results import Result, Run, Table
from multipulse.model import ChannelCalibration, Parameters
from multipulse.model.engines.fixed import FixedChannel
from multipulse.model.engines.streaming import feed
from multipulse.model.spec.stream import Recording
from multipulse.sim.verilator.rtl import build_driver, fit_rtl

from .paced import PACED_SOURCES, detectors

SOURCES = PACED_SOURCES

PERIOD, DECAY = 12.8e-6, 1.1e-3
RATES = (0.05, 0.3, 1)
"""In pulses per decay time."""


def multiplies(recording: Recording, calibration: ChannelCalibration, core: Parameters) -> tuple[float, float]:
    """Count the products that the core uses, and the least for the same bins with exact tables and symmetric sums."""
    vectors, order, reported = core.basis_vectors, calibration.whitener.order, np.zeros(0)
    model = FixedChannel(calibration, core)
    done, least = len(recording) * (4 + 2 * order), len(recording) * (3 + 2 * order)
    for block in feed(recording, calibration):
        delayed = model.mark(block)
        windows = model.windower.push(delayed, model.whiten(delayed))
        for window in windows.headers:
            ends = window["start"] + np.cumsum(windows.rows[window["first"] :, 1][: window["rows"]])
            onsets = window["start"] + window["offsets"][: window["count"]]
            # For each bin: the window's pulses that have begun, the earlier tails under it, and its columns.
            pulses = np.searchsorted(onsets, ends)
            tails = (ends[:, None] - reported[-core.tails :] < calibration.length).sum(1)
            columns, unknowns = 1 + vectors * pulses, 1 + vectors * len(onsets)
            done += np.sum(5 + 3 * vectors * (pulses + tails) + vectors * tails + columns * (columns + 3) / 2)
            done += unknowns**2 * (unknowns + 1)
            least += np.sum(columns + vectors * tails + columns * (columns + 3) / 2) + unknowns**3 / 2 + unknowns**2
            reported = np.append(reported, onsets[: window["report"]])
    return done, least


def measure(run: Run) -> Result:
    core, (detector, calibration) = Parameters(), detectors(PERIOD, DECAY, 3)[0]
    frames = 4000 if run.quick else 40_000
    samples, rows, claims, speeds = frames * core.channels, [], {}, []
    build_driver(core)
    for per_decay in RATES:
        recordings = [detector.observe(frames, per_decay / DECAY, 3, n).recording for n in range(core.channels)]
        start = time.perf_counter()
        fitted = fit_rtl([(recording, calibration) for recording in recordings], core)
        speeds.append(fitted.cycles / (time.perf_counter() - start))
        done, least = np.sum([multiplies(recording, calibration, core) for recording in recordings], axis=0) / samples
        cycles, cycles_per_event = fitted.cycles / samples, fitted.cycles / sum(map(len, fitted.events))
        rows.append((per_decay, f"{cycles:.1f}", f"{done:.1f}", f"{least:.1f}"))
        if not run.quick:  # In a short run, loading the calibrations takes a large share of the cycles.
            claims[f"At {per_decay} pulses per decay time it keeps up with 16 channels at 25 MHz."] = cycles < 20
    return Result(
        "Verilator runs the default core on 16 simulated channels with whiteners of order 3, and offers samples as "
        "fast as the core takes them. Multiplies are counted from the model's windows, and leave out the χ² test. The "
        "least possible is for the same bins, with exact tables and with each symmetric product formed once.",
        claims,
        {"work": Table(("Pulses per decay time", "Cycles a sample", "Multiplies a sample", "Least possible"), rows)},
        {"cycles_per_event": f"{cycles_per_event:,.0f}", "simulator_speed": f"{min(speeds) / 1e6:.1f} million"},
    )
