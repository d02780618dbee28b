"""The whole chain on a simulated detector, whose truth is known."""

from dataclasses import asdict, dataclass

from ..ground.analysis.comparison import Comparison
from ..ground.files.json_files import write_json
from ..ground.files.output import Location, new_files
from ..model.calibration.channel import calibrate_channel
from ..sim.detectors.linear import Detector
from ..sim.detectors.trial import Score, score
from ..sim.verilator.toolchain import check_tools
from .chain import run_chain
from .progress import SILENT, Progress

_DETECTORS = (Detector(), Detector(decay_time=0.9e-3, rise_time=90e-6, polarity=-1, baseline=52000, slow_noise=14))
_QUIET_RATE, _BRIGHT_RATE = 30.0, 300.0
_SAMPLES = 120_000


@dataclass(frozen=True)
class Truth:
    """One channel's events from the Verilog, against the pulses that were simulated."""

    channel: int
    rate: float
    pulses: int
    score: Score


def demo(output: Location, *, seed: int = 0, progress: Progress = SILENT) -> tuple[Comparison, list[Truth]]:
    """Calibrate two simulated channels on a faint source, then fit a bright one. Also writes `truth.json`."""
    check_tools()
    with new_files(output) as folder:
        faint = [d.observe(8 * _SAMPLES, _QUIET_RATE, 2 * seed, n).recording for n, d in enumerate(_DETECTORS)]
        noise = [d.noise(2 * _SAMPLES, seed, n) for n, d in enumerate(_DETECTORS)]
        bright = [d.observe(_SAMPLES, _BRIGHT_RATE, 2 * seed + 1, n) for n, d in enumerate(_DETECTORS)]
        with progress.step("Calibrating"):
            calibrations = list(map(calibrate_channel, faint, noise))
        channels = [(run.recording, cal) for run, cal in zip(bright, calibrations, strict=True)]
        comparison = run_chain(channels, None, (), folder, progress)
        truths = [
            Truth(run.recording.channel, _BRIGHT_RATE, len(run.heights), score(run, result.rtl))
            for run, result in zip(bright, comparison.channels, strict=True)
        ]
        content = {"format": "multipulse demo truth", "version": 1, "channels": list(map(asdict, truths))}
        write_json(content, folder / "truth.json")
    return comparison, truths
