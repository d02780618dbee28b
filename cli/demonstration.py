"""The whole chain on a simulated detector, whose truth is known."""

import json
from dataclasses import asdict, dataclass

import numpy as np

from ..ground.comparison import Comparison
from ..ground.output import Location, new_files
from ..model.events import Table
from ..sim.detector import Detector, Simulation
from ..sim.toolchain import check_tools
from .jobs import calibrate_recordings, run_chain
from .progress import SILENT, Progress

_DETECTORS = (Detector(), Detector(decay_time=0.8e-3, rise_time=45e-6, polarity=-1, baseline=52000, slow_noise=14))
_QUIET_RATE, _BRIGHT_RATE = 30.0, 300.0
_SAMPLES = 120_000


@dataclass(frozen=True)
class Truth:
    """One channel's events from the Verilog, against the pulses that were simulated."""

    channel: int
    rate: float
    pulses: int
    right: int
    """Pulses with an unflagged event within 2 samples and 6 σ."""
    wrong: int
    """Unflagged events that are not right: mostly two pulses too close to trigger twice."""
    scatter: float
    """The rms error of the right ones, in units of their own `sigma`."""


def demo(output: Location, *, seed: int = 0, progress: Progress = SILENT) -> tuple[Comparison, list[Truth]]:
    """Calibrate two simulated channels on a faint source, then fit a bright one. Writes `truth.json` beside the rest."""
    check_tools()
    with new_files(output) as folder:
        faint = [d.observe(8 * _SAMPLES, _QUIET_RATE, 2 * seed, n).recording for n, d in enumerate(_DETECTORS)]
        noise = [d.noise(2 * _SAMPLES, seed, n) for n, d in enumerate(_DETECTORS)]
        bright = [d.observe(_SAMPLES, _BRIGHT_RATE, 2 * seed + 1, n) for n, d in enumerate(_DETECTORS)]
        calibration = calibrate_recordings(faint, noise, None, None, progress)
        channels = [(run.recording, cal) for run, cal in zip(bright, calibration.channels, strict=True)]
        comparison = run_chain(channels, None, folder, progress)
        truths = [_score(run, result.rtl) for run, result in zip(bright, comparison.channels, strict=True)]
        content = {"format": "multipulse demo truth", "version": 1, "channels": list(map(asdict, truths))}
        (folder / "truth.json").write_text(json.dumps(content, indent=1) + "\n")
    return comparison, truths


def _score(simulation: Simulation, events: Table) -> Truth:
    trusted = events[events["flags"] == 0]
    nearest = np.abs(trusted["sample"][:, None] - simulation.arrivals).argmin(axis=1)
    errors = (trusted["height"] - simulation.heights[nearest]) / trusted["sigma"]
    right = (np.abs(trusted["sample"] - simulation.arrivals[nearest]) < 2) & (np.abs(errors) < 6)
    return Truth(
        channel=simulation.recording.channel,
        rate=_BRIGHT_RATE,
        pulses=len(simulation.arrivals),
        right=len(set(nearest[right])),
        wrong=int(np.sum(~right)),
        scatter=float(np.sqrt(np.mean(errors[right] ** 2))),
    )
