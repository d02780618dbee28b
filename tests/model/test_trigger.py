import numpy as np
import pytest

from multipulse.model.stream import Block, excerpt
from multipulse.model.trigger import Trigger, kernel


def test_the_default_kernel_is_the_papers():
    np.testing.assert_allclose(kernel(5) / kernel(5)[0], [1, -0.8, -0.5, -0.2, 0.1, 0.4])


@pytest.mark.parametrize("length", [2, 5, 20, 63])
def test_the_kernel_gives_the_distance_from_an_extrapolated_line(length):
    samples = np.random.default_rng(length).normal(size=length + 1)
    line = np.polyval(np.polyfit(np.arange(length), samples[:-1], 1), length)
    assert kernel(length) @ samples[::-1] / kernel(length)[0] == pytest.approx(samples[-1] - line)


def test_each_pulse_fires_once_at_a_time_that_does_not_depend_on_its_height(detector, calibration):
    heights = np.geomspace(700, 60_000, 40)
    run = detector.record(60_000, 1400 * np.arange(1, 41) + 0.1, heights)
    fires = np.flatnonzero(Trigger.of(calibration).push(excerpt(run.recording, 0, 60_000)).fires)
    assert len(fires) == 40
    assert np.ptp(fires % 1400) <= 1


def test_a_step_across_a_break_does_not_fire(calibration):
    samples, breaks = np.repeat([1000, 30_000], 100), np.arange(200) == 100
    assert not Trigger.of(calibration).push(Block(samples, breaks)).fires.any()
    assert Trigger.of(calibration).push(Block(samples, breaks & False)).fires.sum() == 1
