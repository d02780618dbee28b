"""Each trouble, laid over known pulses on real noise, through the simulated Verilog."""

from pathlib import Path

import numpy as np

from bench.support import detector_files as files
from multipulse.model import Parameters, fit_fixed
from multipulse.sim.detectors.signal_faults import TROUBLES, in_terms_of, lengthened, trained_through, troubled
from multipulse.sim.detectors.trial import score
from multipulse.sim.verilator.rtl import fit_rtl

SAMPLES, TRAINING = 3_000_000, 1_000_000
CORE = Parameters(sample_cycles=1)
"""It gives the default core's events, in fewer cycles."""


def measure(folder: Path) -> bool:
    """Whether, for every trouble, rtl equals fixed, 90 % of pulses are right, and under 1 % wrong with no flag."""
    real, noise = files.fast_calibration(), lengthened(files.real_noise(files.FAST_NOISE), SAMPLES)
    runs = [troubled(trouble, real, noise, seed=0) for trouble in TROUBLES]
    learnt = [trained_through(trouble, real, noise[:TRAINING]) for trouble in TROUBLES]
    channels, passed = [(run.recording, cal) for run, cal in zip(runs, learnt, strict=True)], True
    for trouble, run, channel, events in zip(TROUBLES, runs, channels, fit_rtl(channels, CORE).events, strict=True):
        equal, result = np.array_equal(events, fit_fixed(*channel)), score(run, in_terms_of(run, events))
        wrong = result.wrong / len(run.heights)
        line = f"{trouble:20} {len(run.heights)} pulses, {result.right:.1%} right, {wrong:.2%} wrong, equal: {equal}"
        if (channel[1].polarity, channel[1].signed) == (real.polarity, real.signed):
            other = score(run, fit_fixed(run.recording, real))
            line += f"; with the real file's calibration {other.right:.1%}, {other.wrong / len(run.heights):.2%}"
        print(line, flush=True)
        passed &= equal and result.right >= 0.9 and wrong < 0.01
    return passed
