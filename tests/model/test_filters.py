import numpy as np
import pytest

from multipulse.model import ArrayRecording, MultipulseError
from multipulse.model.reference.filters import apply_filters, filter_suite, optimal_filter


def test_veto_windows_are_the_papers(calibration):
    windows = [1e3 * (f.before + f.after) for f in filter_suite(calibration, decay_time=1.1e-3)]
    assert windows == pytest.approx([24.1, 14.1, 9.1, 6.6, 5.6, 3.1], abs=0.01)


@pytest.mark.parametrize("constrained", [False, True])
def test_a_filter_measures_height_and_is_blind_to_what_it_should_be(calibration, constrained):
    f = optimal_filter(calibration, 390, constrained=constrained, decay_time=1.1e-3)
    pulse = np.append(np.zeros(f.pretrigger - calibration.arrival), calibration.template)[:390]
    assert f.weights @ (3000 + 500 * pulse + 40 * np.gradient(pulse)) == pytest.approx(500, abs=1e-3)
    for tail in (0.64e-3, 1.024e-3):
        response = f.weights @ np.exp(-np.arange(390) * calibration.sample_period / tail)
        assert (abs(response) < 1e-6) == constrained


def test_filters_scatter_as_they_predict_and_the_long_one_least(detector, calibration):
    filters, noise = filter_suite(calibration), detector.noise(2_000_000, seed=5)
    heights = apply_filters(noise, filters, [np.arange(2000, 1_998_000, 1000)] * len(filters))
    assert [h.std() for h in heights] == pytest.approx([f.sigma for f in filters], rel=0.08)
    assert [f.sigma for f in filters[:4]] == sorted(f.sigma for f in filters[:4])


def test_a_filter_gives_nothing_where_it_would_leave_the_data(calibration):
    f, samples = optimal_filter(calibration, 200), np.random.default_rng(0).integers(0, 1000, 1000)
    arrivals = np.array([-1, 0, 800, 801]) + f.pretrigger
    (heights,) = apply_filters(ArrayRecording(samples, calibration.sample_period), [f], [arrivals])
    np.testing.assert_allclose(heights, [np.nan, samples[:200] @ f.weights, samples[800:] @ f.weights, np.nan])


def test_a_filter_of_a_few_samples_is_refused(calibration):
    with pytest.raises(MultipulseError, match="has 3 samples, but needs from 8"):
        optimal_filter(calibration, 3)
