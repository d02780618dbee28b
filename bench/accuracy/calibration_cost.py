"""The time and memory that calibration takes, as pulses and decay time grow (3 minutes, on Linux)."""

import re
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from bench.evidence.results import Result, Run, Table
from bench.support.random_detectors import PERIOD, RandomDetector
from multipulse.model import ArrayRecording, calibrate_channel

SOURCES = ("model", "bench/support/random_detectors.py")
METHOD = (
    "A simulated linear detector at 0.3 pulses per decay time, with a noise file. Each case runs in a process of "
    "its own, on one core, after the engines have been loaded. The time is the processor's, and the first row is "
    "the baseline. Calibration reads at most the first 4 million samples, which is 360 pulses in the last case."
)
CASES = ((400, 35), (4000, 35), (4000, 350), (4000, 3500))
"""Pulses, and the decay time in samples."""


def _calibrate(folder: Path) -> tuple[float, int]:
    RandomDetector(pulses=30).calibrate(order=1)
    recordings = [ArrayRecording(np.load(folder / f"{name}.npy", "r"), PERIOD) for name in ("pulses", "noise")]
    start = time.process_time()
    calibrate_channel(*recordings)
    peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return time.process_time() - start, peak


def measure(run: Run) -> Result:
    costs = []
    for pulses, decay in CASES:
        detector = RandomDetector(decay=decay, rise=decay / 20, rate=0.3, pulses=pulses)
        detector = replace(detector, pulses=100, decay=35, rise=2) if run.quick else detector
        for name, recording in (("pulses", detector.recording), ("noise", detector.quiet)):
            np.save(run.folder / f"{name}.npy", recording.samples.astype(np.uint16))
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            costs.append(process.submit(_calibrate, run.folder).result())
    seconds, peaks = np.array(costs).T
    rows = [
        (f"{pulses:,}", f"{decay:,}", f"{took:.1f} s", f"{took / seconds[0]:.1f}", f"{peak / 1e6:.0f} MB")
        for (pulses, decay), took, peak in zip(CASES, seconds, peaks, strict=True)
    ]
    return Result(
        METHOD,
        claims={
            "A channel calibrates in under 1 GB.": peaks.max() < 1e9,
            "Ten times the pulses or the decay time takes at most twelve times as long.": all(
                seconds[1:] <= 12 * seconds[:-1]
            ),
        },
        tables={"cost": Table(("Pulses", "Decay time, samples", "Time", "Over the baseline", "Peak memory"), rows)},
    )
