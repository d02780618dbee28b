"""A sample of what `bench/accuracy/signal_faults.py` measures, with the bit-accurate model."""

from dataclasses import replace

import numpy as np
import pytest

from bench.support.detector_files import FAST_NOISE, fast_calibration, real_noise
from multipulse.model import fit_fixed, fit_float
from multipulse.sim import PRESETS
from multipulse.sim.detectors.signal_faults import FAULTS, calibrated_through, in_terms_of, lengthened, with_fault
from multipulse.sim.detectors.trial import score

LEARNT = ("inverted channel", "signed as unsigned", "drifting noise", "jump on a rise", "close pairs")


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_nine_pulses_in_ten_are_right_and_under_one_in_a_hundred_is_wrong_with_no_flag(fault):
    real, noise = fast_calibration(), lengthened(real_noise(FAST_NOISE), 1_000_000)
    calibration = calibrated_through(fault, real, noise[:400_000]) if fault in LEARNT else real
    run = with_fault(fault, real, noise, seed=0)
    result = score(run, in_terms_of(run, fit_fixed(run.recording, calibration)))
    assert result.right >= 0.9 and result.wrong < 0.01 * len(run.heights)


def test_pile_up_on_a_quiet_nonlinear_sensor_seldom_fails_the_chi_squared_test_in_either_engine():
    preset = replace(PRESETS["mn"], sensor=replace(PRESETS["mn"].sensor, sample_period=10.24e-6))
    calibration, recording = preset.calibrate(), preset.observe(600_000, 50, 1).recording
    fixed, floating = (fit(recording, calibration) for fit in (fit_fixed, fit_float))
    assert np.mean(fixed["prior_level"] > 0.1 * fixed["height"]) > 0.1
    assert np.mean(fixed["flags"] != floating["flags"]) < 0.01
    assert np.mean(fixed["flags"] != 0) < 0.08
