"""The error that arrivals between samples leave in a fast pulse, with no correction on the ground."""

import numpy as np
from common import print_table

from multipulse.model import calibrate_channel, fit_fixed
from multipulse.sim import Detector
from multipulse.sim.detectors.trial import scatter_about_gain

RISES = (1, 1.5, 2, 3, 5, 10)


def error(rise: float, basis: int) -> str:
    detector = Detector(rise_time=rise * Detector.sample_period)
    cal = calibrate_channel(detector.observe(1_000_000, 30).recording, detector.noise(300_000), basis=basis)
    run = detector.observe(2_000_000, 50, seed=1, spacing=500)
    events = fit_fixed(run.recording, cal)
    return f"{scatter_about_gain(run, events, 'height')[0] / np.median(events['sigma']):.2f}"


def fast_rises() -> None:
    rows = [(f"K = {basis}", *(error(rise, basis) for rise in RISES)) for basis in (2, 3)]
    print_table("Linear simulated detector, isolated pulses: rms error over σ", ("Rise time, samples", *RISES), rows)
