"""Compile the model's inner loops into Numba's cache, which each of the test workers would otherwise do at once."""

import gc

from multipulse.model import calibrate_channel, fit_fixed
from multipulse.sim import Detector

if __name__ == "__main__":
    gc.disable()
    detector = Detector()
    calibration = calibrate_channel(detector.observe(300_000, rate=30).recording, detector.noise(100_000))
    fit_fixed(detector.observe(5000, rate=300).recording, calibration)
