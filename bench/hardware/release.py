"""Each engine's speed beside that of the last release, which is taken from git: 4 minutes on an idle machine."""

import io
import json
import os
import subprocess
import sys
import tarfile
from dataclasses import replace
from pathlib import Path
from unittest import SkipTest

import numpy as np

from bench.evidence.results import ROOT, Result, Run, Table

from .software import DETECTOR, PER_DECAY

SOURCES = ("api", "ground", "hdl", "model", "sim/verilator", "sim/detectors/linear.py")

RELEASE, TURNS = "b3dadf8", 3
LEAST = {"float": 0.9, "fixed": 0.9, "rtl": 1.0}
DETECTORS = {"Ringing noise": DETECTOR, "Plain noise": replace(DETECTOR, ringing_noise=0.0)}
_TIMING = """
import json, sys, timeit, multipulse

calibration = multipulse.calibrate("short.npy", "noise.npy", sample_period=1e-5)
seconds = {}
for engine in sys.argv[1:]:
    data, runs = ("short.npy", 2) if engine == "rtl" else ("long.npy", 4)
    job = lambda: multipulse.fit_to_file(data, calibration, "events.csv", engine=engine)
    seconds[engine] = min(timeit.repeat(job, number=1, repeat=runs))
print(json.dumps([calibration.channels[0].whitener.order, seconds]))
"""
"""The first run of each engine compiles it."""


def _unpacked(folder: Path) -> Path:
    """Put the release's package into `folder`, and return that."""
    archive = subprocess.run(["git", "archive", "--prefix=multipulse/", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SkipTest(f"git has no commit {RELEASE} here")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def _timed(folder: Path, environment: dict[str, str]) -> tuple[int, dict[str, float]]:
    command = [sys.executable, "-c", _TIMING, *LEAST]
    return json.loads(subprocess.check_output(command, cwd=folder, env=os.environ | environment))


def measure(run: Run) -> Result:
    if run.quick:
        raise SkipTest("a release takes minutes to compile")
    trees, rows, worst = ({"PYTHONPATH": str(_unpacked(run.folder / "release"))}, {}), [], dict.fromkeys(LEAST, np.inf)
    for name, detector in DETECTORS.items():
        samples = detector.observe(1 << 24, PER_DECAY / detector.decay_time, 1).recording.samples.astype(np.uint16)
        files = {"short": samples[:250_000], "long": np.tile(samples, 8), "noise": detector.noise(300_000).samples}
        for stem, values in files.items():
            np.save(run.folder / f"{stem}.npy", values.astype(np.uint16))
        turns = [[_timed(run.folder, tree) for tree in trees] for _ in range(TURNS)]
        for engine in LEAST:
            before, now = np.min([[seconds[engine] for _, seconds in turn] for turn in turns], axis=0)
            speeds = (
                f"{len(files['short' if engine == 'rtl' else 'long']) / taken / 1e6:.3g}" for taken in (before, now)
            )
            rows.append((name, turns[0][1][0], f"`{engine}`", *speeds, f"{before / now:.2f}"))
            worst[engine] = min(worst[engine], before / now)
    return Result(
        f"Each version calibrates a simulated linear detector for itself, and then fits one channel at {PER_DECAY} "
        f"pulses per decay time, with its default core. They take {TURNS} turns on {os.cpu_count()} cores, and each "
        "one's best is given, in millions of samples a second.",
        {
            f"`{engine}` has {least:g} times its speed in {RELEASE}.": worst[engine] >= least
            for engine, least in LEAST.items()
        },
        {"speeds": Table(("Detector", "Whitener's order", "Engine", f"In {RELEASE}", "Now", "Ratio"), rows)},
    )
