"""Each engine's speed beside that of the release ab42545, which is taken from git: 6 minutes on an idle machine."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.evidence.results import ROOT, Result, Run, Table
from multipulse.sim import Detector

SOURCES = ("hdl", "model", "sim/verilator", "ground/files", "api/fitting.py", "api/support")

RELEASE, CHANNELS, PER_DECAY, TURNS = "ab42545", 16, 0.3, 3
DETECTOR = Detector()
FRAMES = {"float": 1_000_000, "fixed": 1_000_000, "rtl": 30_000}

# Both programs use only what the release had, and check which copy of the package they were given.
_START = """
import sys, time
from multipulse import cli
package, period, *arguments = sys.argv[1:]
assert cli.__file__.startswith(package), cli.__file__
"""
_CALIBRATE = "cli.calibrate('pulses.npy', 'noise.npy', arguments[0], sample_period=float(period), workers=1)"
_FIT = """
calibration, engine = arguments
workers = None if engine == "rtl" else 1
for data in ("short.npy", f"{engine}.npy"):
    start = time.perf_counter()
    events = cli.fit(data, calibration, engine=engine, sample_period=float(period), workers=workers)
print(time.perf_counter() - start, len(events))
"""


def _python(program: str, folder: Path, version: str, *arguments: str) -> str:
    command = [sys.executable, "-c", _START + program, folder / version, str(DETECTOR.sample_period), *arguments]
    environment = os.environ | {"PYTHONPATH": str(folder / version)}
    return subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def _prepare(folder: Path, frames: dict[str, int]) -> None:
    """Put both versions of the package into the folder, with the samples and each version's own calibration."""
    (folder / "then" / "multipulse").mkdir(parents=True)
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-x"], cwd=folder / "then" / "multipulse", input=archive, check=True)
    (folder / "now").mkdir()
    (folder / "now" / "multipulse").symlink_to(ROOT)

    def save(name: str, streams: list[np.ndarray]) -> None:
        np.save(folder / f"{name}.npy", np.column_stack(streams).astype(np.uint16))

    save("pulses", [DETECTOR.observe(400_000, 50).recording.samples] * CHANNELS)
    save("noise", [DETECTOR.noise(200_000).samples] * CHANNELS)
    rate = PER_DECAY / DETECTOR.decay_time
    streams = [DETECTOR.observe(max(frames.values()), rate, 1, n).recording.samples for n in range(CHANNELS)]
    for name, length in (frames | {"short": 1000}).items():
        save(name, [stream[:length] for stream in streams])
    for version in ("then", "now"):
        _python(_CALIBRATE, folder, version, f"{version}.json")


def measure(run: Run) -> Result:
    frames = dict.fromkeys(FRAMES, 3000) if run.quick else FRAMES
    rows, ratios, alike = [], {}, True
    with tempfile.TemporaryDirectory(dir=run.folder) as scratch:
        _prepare(folder := Path(scratch), frames)
        for engine, length in frames.items():
            # The versions take turns, so that a machine whose speed wanders treats them alike.
            turns = [
                [_python(_FIT, folder, version, f"{version}.json", engine).split() for version in ("then", "now")]
                for _ in range(TURNS)
            ]
            seconds, events = np.array(turns, float).T
            then, now = speeds = CHANNELS * length / seconds / 1e6
            ratios[engine] = np.median(now / then)
            alike &= 0.95 * events.max() < events.min()
            spread = f"{min(now / then):.2f} to {max(now / then):.2f}"
            rows.append((f"`{engine}`", *(f"{speed:.3g}" for speed in np.median(speeds, axis=1)), spread))
    claims = {
        "Both versions find as many events, within 5 %.": alike,
        "`float` and `fixed` take at most a fifth longer than in the release.": (
            min(ratios["float"], ratios["fixed"]) >= 1 / 1.2
        ),
    }
    return Result(
        f"Each version calibrates the same {CHANNELS} simulated channels, and fits them on one core at {PER_DECAY} "
        f"pulses per decay time, after a short run that builds its engine. Speeds are the median of {TURNS} turns.",
        {} if run.quick else claims,
        {"speed": Table(("Engine", f"Million samples a second in {RELEASE}", "Now", "Ratio, over the turns"), rows)},
    )
