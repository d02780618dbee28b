from types import SimpleNamespace

import numpy as np
import pytest

from multipulse.model import Parameters, fit_fixed
from multipulse.model.engines.frontend import faint_filter
from multipulse.model.engines.lib.compiled import record
from multipulse.model.fixed.frontend.faint import outputs

ARRIVALS = 2000 * np.arange(1, 201) + np.linspace(0, 1, 200)


def lone_pulses(detector, height):
    return detector.record(403_000, ARRIVALS, np.full(len(ARRIVALS), height)).recording


def test_pulses_that_the_fast_trigger_misses_are_found_and_measured(detector, calibration):
    height = 18 * calibration.resolution.sigma
    recording = lone_pulses(detector, height)
    events = fit_fixed(recording, calibration)
    assert len(fit_fixed(recording, calibration, Parameters(thorough=0))) < 100
    assert len(events) == 200 and np.mean(events["flags"] == 0) > 0.95
    pulls = (events["height"] - height) / events["sigma"]
    assert abs(pulls.mean()) < 0.5 and pulls.std() < 1.3


def test_half_of_the_pulses_are_found_at_the_height_that_the_calibration_gives(detector, calibration):
    events = fit_fixed(lone_pulses(detector, calibration.efficiency.half_height), calibration)
    assert len(events) / 200 == pytest.approx(0.5, abs=0.2)


def test_noise_alone_gives_under_one_event_in_a_million_samples(detector, calibration):
    assert len(fit_fixed(detector.noise(4_000_000, seed=5), calibration)) < 4


@pytest.mark.parametrize("height", [1000, 7000, 14_000])
def test_a_larger_pulse_gives_one_event(detector, calibration, height):
    assert len(fit_fixed(lone_pulses(detector, height), calibration)) == 200


@pytest.mark.parametrize("decays", [4, 5, 6])
def test_a_faint_pulse_is_found_a_few_decay_times_after_a_tall_one(detector, calibration, decays):
    arrivals = np.add.outer(ARRIVALS, [0, decays * detector.decay_time / detector.sample_period]).ravel()
    heights = np.tile([calibration.typical_height, 20 * calibration.resolution.sigma], len(ARRIVALS))
    events = fit_fixed(detector.record(404_000, arrivals, heights).recording, calibration)
    assert len(events) == 400 and np.mean(events["flags"] == 0) > 0.95
    assert np.abs((events["height"] - heights) / events["sigma"])[1::2].max() < 6


@pytest.mark.parametrize(("spread", "tail"), [(30, 28), (30, 29), (30, 30), (30, 31), (1 << 16, 7)])
def test_filters_in_strands_give_the_words_of_the_plain_model(spread, tail):
    values = np.random.default_rng(tail).integers(-spread, spread, 70_001).astype(np.int32)
    assert strands_meet_and_are_exact(values, faint_high=3, faint_low=2, faint_tail=tail)


def test_strands_that_never_meet_are_filtered_again():
    """On a constant, each filter comes to rest on one edge of its dead band or the other."""
    values = np.full(70_001, 5000, np.int32)
    values[:100] = 4000
    assert not strands_meet_and_are_exact(values, faint_high=3, faint_low=2, faint_tail=31)


def strands_meet_and_are_exact(values, **settings):
    samples = [SimpleNamespace(value=value, is_break=n == 0) for n, value in enumerate(values.tolist())]
    expected, found = list(outputs(samples, SimpleNamespace(**settings), Parameters())), np.zeros_like(values)
    first, second = (record(faint_filter.FilterState, last=values[0], **settings)[0] for _ in range(2))
    meet = faint_filter._in_strands(values, first, found, 1024, 512)
    for part in (slice(0, 40_000), slice(40_000, None)):
        faint_filter.run_filters(values[part], second, found[part])
    np.testing.assert_array_equal(found >> 4, expected)
    return meet
