import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from multipulse import simulate
from multipulse.model import MultipulseError, Parameters
from multipulse.model.engines.frontend.whitener import FixedWhitener
from multipulse.model.fixed.frontend.whitener import Taps
from multipulse.model.spec.calibration import Whitener
from multipulse.sim.benches.stimulus import example_channel

P = Parameters(order=8)
SLOW = Whitener(ar=tuple(np.poly([0.995, 0.9])), ma=tuple(np.poly([0.99, 0.98])), noise_rms=1)
whiteners = st.just(SLOW) | st.builds(
    lambda order, seed: example_channel(0, seed, Parameters(order=order))[0].whitener,
    st.integers(1, 8),
    st.integers(0, 99),
)


def run(whitener, levels):
    return FixedWhitener(Taps.of(whitener, P)).push(levels, np.arange(len(levels)) == 0)


@given(whiteners)
@pytest.mark.slow
def test_follows_the_float_filter(whitener):
    levels = np.append(0, np.random.default_rng(0).integers(-300, 300, 3000))
    exact = lfilter(whitener.ar, whitener.ma, levels) * Taps.of(whitener, P).scale * 2**P.whitened_fraction
    assert np.abs(run(whitener, levels) - exact).max() < 1 + 1e-3 * exact.std()


@given(whiteners, st.sampled_from([1, -1]))
def test_the_worst_possible_input_fills_the_word_and_does_not_overflow(whitener, sign):
    response = lfilter(whitener.ar, whitener.ma, np.eye(1, 3000)[0])
    whitened = run(whitener, np.append(0, sign * 65535 * np.sign(response[::-1]).astype(int)))
    # The gain is a power of two, so it can fall short of the word by up to that much.
    assert 0.95 / 2 < np.abs(whitened).max() / 2 ** (P.whitened_bits - 1) < 1


@given(whiteners, st.integers(-65535, 65535))
def test_a_constant_input_brings_the_state_to_exactly_zero(whitener, level):
    fixed = FixedWhitener(taps := Taps.of(whitener, P))
    levels = np.concatenate([[0], np.random.default_rng(1).integers(-65535, 65535, 50), np.full(4000, level)])
    whitened = fixed.push(levels, np.arange(len(levels)) == 0)
    assert set(whitened[-500:]) == {(level * 256 // 2**taps.dc_shift + 1) // 2}
    assert not np.any(fixed.state[:2])


def test_a_filter_that_would_amplify_its_rounding_is_refused():
    with pytest.raises(MultipulseError, match="rounding errors"):
        Taps.of(Whitener(ar=(1, -0.5, 0), ma=tuple(np.poly([0.995, 0.995])), noise_rms=1), P)


@pytest.mark.slow
def test_the_hardware_equals_the_model_under_random_stalls():
    assert simulate("whitener") == {"whitener": None}
