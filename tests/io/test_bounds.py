import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from multipulse.model import MultipulseError, Parameters, calibrate_channel
from multipulse.model.fixed.io import image
from multipulse.model.fixed.io.bounds import largest_of_pulse
from multipulse.model.fixed.io.image import Image
from multipulse.model.spec import grid
from multipulse.sim.benches.stimulus import example_channel


@given(seed=st.integers(0, 10_000), second=st.integers(0, 110), bits=st.integers(14, 18))
def test_no_bin_under_a_later_pulse_exceeds_the_bound_and_that_fits_its_word(seed, second, bits):
    p = Parameters(table_bits=bits, steps=4, table_steps=4)
    loaded = Image.of(example_channel(seed % 4, seed, p)[0], p)
    coarsest = loaded.settings["coarsest"]
    lengths = np.minimum(np.diff(grid.knots(200, p.steps)), 1 << coarsest)
    for curve in loaded.basis:
        sums = np.append(curve.values(), np.zeros(400, int))[second + np.append(0, np.cumsum(lengths))]
        bins = -np.diff(sums) * grid.WEIGHTS[lengths] / 2**grid.WEIGHT_FRACTION
        assert np.abs(bins).max() - 0.5 <= largest_of_pulse(curve, p.steps, coarsest) < 2 ** (bits - 1)


@given(seed=st.integers(0, 10_000), second=st.integers(0, 110), phase=st.integers(0, 7))
def test_the_bound_holds_at_every_phase(seed, second, phase):
    p = Parameters(steps=4, table_steps=16)
    loaded = Image.of(example_channel(seed % 2, seed, p)[0], p)
    coarsest = loaded.settings["coarsest"]
    lengths = np.minimum(np.diff(grid.knots(200, p.steps)), 1 << coarsest)
    for curve in loaded.basis:
        sums = np.append(curve.values(), np.zeros(4000, int))[8 * (second + np.append(0, np.cumsum(lengths))) + phase]
        bins = -np.diff(sums) * grid.WEIGHTS[lengths] / 2**grid.WEIGHT_FRACTION
        assert np.abs(bins).max() - 0.5 <= largest_of_pulse(curve, p.steps, coarsest, 8) < 2 ** (p.table_bits - 1)


def test_calibration_refuses_tables_that_could_overflow(monkeypatch, detector):
    safe = image._fraction_bits
    monkeypatch.setattr(image, "_fraction_bits", lambda *arguments: safe(*arguments) + 2)
    with pytest.raises(MultipulseError, match=r"simulated channel 0: .* of basis vector \d to \d+, which overflows"):
        calibrate_channel(detector.observe(100_000, rate=50).recording, order=1)
