"""Both engines on a detector whose calibration is written from its true shape, so that no calibration is tested."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from multipulse.model import ArrayRecording, Flag, MultipulseError, Parameters, fit_fixed, fit_float
from multipulse.model.engines.floating import FloatChannel
from multipulse.model.fixed.frontend.trigger import impulse_response
from multipulse.model.spec.calibration import ChannelCalibration
from multipulse.model.spec.stream import Block, closing_block
from multipulse.sim.verilator.rtl import fit_rtl

both_engines = pytest.mark.parametrize("engine", [fit_float, fit_fixed])
FALLS = {
    "plain": lambda x: np.exp(-x),
    "undershoot": lambda x: 1.25 * np.exp(-x) - 0.25 * np.exp(-x / 5),
    "ringing": lambda x: np.exp(-x / 1.5) * np.cos(x),
}


@dataclass(frozen=True)
class Sensor:
    noise: float = 4.0
    height: float = 10_000.0
    rise: float = 1.5
    decay: float = 30.0
    decays: int = 14
    fall: str = "plain"
    kernel: int = 5
    smoothing: int = 0
    baseline: float = 15_000.0

    def shape(self, time):
        def form(t):
            return FALLS[self.fall](t / self.decay) * np.expm1(-t / self.rise) ** 2

        return form(np.maximum(time, 0)) / form(np.linspace(0, 3 * self.decay, 9999)).max()

    def calibration(self):
        weights, length = impulse_response(self.kernel, self.smoothing), int(self.decays * self.decay)
        times = np.arange(int(4 * self.decay))
        fine = np.ravel([np.convolve(self.shape(times + n / 64), weights)[: len(times)] for n in range(64)], "F")
        # The template is placed so that a parabola through the trigger's output peaks a 16th of a sample early.
        top = np.flatnonzero(fine[64:-64] - fine[128:] >= 9 / 7 * (fine[64:-64] - fine[:-128]))
        best = (64 + top[top > fine.argmax() - 96][0]) / 64
        peak = int(best) + 3
        start, output = peak - best, fine[::64]

        def vectors(time):
            time = time - start
            return np.array([self.shape(time), (self.shape(time + 0.01) - self.shape(time - 0.01)) / 0.02])

        basis = vectors(np.arange(length))
        scale, rms = basis[0].max(), np.hypot(self.noise, 0.29)
        basis, sigma = basis / scale, 1.1 * rms / np.linalg.norm(basis[0])
        return ChannelCalibration.model_validate(
            {
                **{"channel": 0, "sample_period": 1.0, "polarity": 1, "signed": False, "pulses_averaged": 0},
                "basis": basis.tolist(),
                "heads": (vectors((np.arange(8 * 32) - 4) / 8) / scale).tolist(),
                **{"arrival": 3, "curvature": 0, "mean_square_shift": 0, "max_shift": max(self.rise / 2, 1)},
                **{"decay_time": self.decay, "typical_height": self.height},
                "trigger": {
                    **{"length": self.kernel, "smoothing": self.smoothing, "peak": peak},
                    "threshold": max(6 * rms * np.linalg.norm(weights), 0.02 * self.height * output.max()),
                    **{"hold": max(int(self.rise), 2), "shadow": 0.3, "fade": int(self.decay)},
                },
                "window": {"guard": peak + 4}
                | {name: int(n * self.decay) for name, n in (("lead", 11), ("reach", 6), ("settle", 3))},
                "whitener": {"ar": (1, 0), "ma": (1, 0), "noise_rms": rms},
                "tolerance": {"noise": 2.5 * rms**2, "shape": 0.003, "off_line": 0, "pile_up": 0.01},
                "noise": {"source": "noise file", "samples": 0, "autocovariance": (1, 0), "spectrum": (1, 1)},
                "resolution": {"sigma": sigma, "sigma_exact": sigma, "sigma_by_order": {}},
                "pair_errors": {size: {"noise": sigma, "shape": 0} for size in (2, 3, 4)},
            }
        ), (3 - start, scale)

    def observe(self, count=200, per_decay=0.5, least=10):
        """Return the calibration, unrounded samples, and each pulse's arrival and height in the calibration's terms."""
        random, (calibration, (offset, scale)) = np.random.default_rng(1), self.calibration()
        gaps = least * self.rise + random.exponential(self.decay / per_decay - least * self.rise, count)
        times, heights = 15 * self.decay + np.cumsum(gaps), self.height * random.uniform(0.7, 1, count)
        samples = random.normal(self.baseline, self.noise, int(times[-1]) + 2 * calibration.length)
        for time, height in zip(times, heights, strict=True):
            span = int(time) + np.arange(calibration.length)
            samples[span] += height * self.shape(span - time)
        return calibration, samples, times + offset, heights * scale


def wrapped(samples):
    return ArrayRecording(np.rint(samples).astype(int) % 65536, 1.0)


def pulls(events, heights):
    return (events["height"] - heights) / events["sigma"]


def rms(values):
    return np.sqrt(np.mean(values**2))


@both_engines
def test_a_fast_pulse_is_fitted_at_its_phase_to_within_the_noise(engine):
    calibration, samples, arrivals, heights = Sensor().observe()
    events = engine(wrapped(samples), calibration)
    assert not events["flags"].any()
    assert rms(pulls(events, heights)) < 1.2
    assert rms(events["sample"] - arrivals) < 0.005


@both_engines
@pytest.mark.parametrize("core", [Parameters(phases=0), Parameters(table_steps=8)], ids=["off", "coarse tables"])
def test_a_core_without_phases_fits_less_exactly_and_allows_for_that(engine, core):
    calibration, samples, arrivals, heights = Sensor(noise=1).observe()
    events = engine(wrapped(samples), calibration, core)
    assert not events["flags"].any()
    assert rms(pulls(events, heights)) > 3
    np.testing.assert_allclose(events["height"], heights, rtol=0.02)
    np.testing.assert_allclose(events["sample"], arrivals, atol=0.2)


def test_the_evidence_has_the_shift_that_the_phase_leaves():
    calibration, samples, arrivals, _ = Sensor().observe()
    channel, shifts = FloatChannel(calibration, Parameters()), []
    for block in (Block(wrapped(samples).samples, np.zeros(len(samples), bool)), closing_block()):
        channel.push(block)
        shifts += channel.evidence["shift"].tolist()
    eighths = 8 * (arrivals - shifts)
    assert np.abs(eighths - np.rint(eighths)).max() < 0.15
    assert 0.03 < rms(np.array(shifts)) < 0.1


@both_engines
def test_smoothing_finds_pulses_that_the_plain_kernel_misses(engine):
    sensor = Sensor(noise=40, height=300, rise=6, decay=100, kernel=63)
    found = []
    for smoothing in (0, 3):
        calibration, samples, _, _ = replace(sensor, smoothing=smoothing).observe(100, 0.1, least=60)
        found.append(len(engine(wrapped(samples), calibration)))
    assert found[0] < 90 and found[1] == 100


@both_engines
def test_a_core_that_cannot_smooth_says_so(engine):
    with pytest.raises(MultipulseError, match="channel 0 smooths the trigger's output, which this core cannot do"):
        engine(wrapped(np.zeros(9)), Sensor(smoothing=1).calibration()[0], Parameters(smoothing=0))


@both_engines
@pytest.mark.parametrize("baseline", [-3, 0, 4, 62_000, 65_535])
def test_a_signal_that_wraps_gives_the_same_events_as_one_that_does_not(engine, baseline):
    calibration, samples, _, _ = Sensor(baseline=0).observe(100)
    usual, events = (engine(wrapped(samples + level), calibration) for level in (9000, baseline))
    assert not events["flags"].any()
    np.testing.assert_allclose(events["height"], usual["height"], rtol=1e-9)
    moved = events["baseline"] - usual["baseline"] + 9000 - baseline
    assert np.ptp(moved) < 1e-6 and round(moved[0]) in (-65536, 0, 65536)
    assert -100 < np.median(events["baseline"]) < 65_636
    without = engine(wrapped(samples + baseline), calibration, Parameters(full_range=0))
    assert np.mean(without["flags"] & Flag.CLIPPED != 0) > 0.5


@both_engines
@pytest.mark.parametrize("wraps", [False, True], ids=["saturated", "beyond a level"])
@pytest.mark.parametrize("baseline", [300, 15_000, 40_000, 62_000])
def test_a_pulse_that_is_too_high_is_clipped_and_later_ones_are_right(engine, wraps, baseline):
    sensor, time = Sensor(height=3000, baseline=baseline), np.arange(4000)
    calibration, (_, scale) = sensor.calibration()
    samples = np.random.default_rng(0).normal(baseline, sensor.noise, len(time))
    samples += (90_000 if wraps else 400_000) * sensor.shape(time - 500.3) + 3000 * sensor.shape(time - 3000.6)
    *early, late = engine(wrapped(samples if wraps else samples.clip(0, 65535)), calibration)
    assert early[0]["flags"] & Flag.CLIPPED and all(event["flags"] for event in early)
    assert late["flags"] == 0
    assert (late["height"], late["baseline"]) == pytest.approx((3000 * scale, baseline), abs=6)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    noise=st.floats(np.log(0.5), np.log(1000)).map(np.exp),
    height=st.sampled_from([60, 300, 3000, 30_000]),
    fall=st.sampled_from(list(FALLS)),
)
@example(noise=0.5, height=30_000, fall="undershoot")
@example(noise=0.5, height=60, fall="plain")
@example(noise=1000, height=60, fall="plain")
def test_fixed_and_float_agree_at_any_gain(noise, height, fall):
    """`height` is in units of the noise. A glitch on some pulses, of any size, gives the χ² test work to do."""
    sensor = Sensor(noise, min(height * noise, 20_000), fall=fall, decays=50, kernel=20, baseline=14_000)
    calibration, samples, arrivals, _ = sensor.observe(300, 0.3)
    samples[arrivals[::5].astype(int) + 7] -= np.geomspace(noise, 10 * noise + 0.1 * sensor.height, 60)
    fixed, floating = (fit(wrapped(samples), calibration) for fit in (fit_fixed, fit_float))
    assert np.mean(fixed["flags"] != floating["flags"]) <= 0.01
    clean = (fixed["flags"] == 0) & (floating["flags"] == 0)
    assert clean.mean() > 0.5
    assert rms((fixed["height"] - floating["height"])[clean] / floating["sigma"][clean]) < 0.3 + 3e-5 * height
    np.testing.assert_allclose(fixed["sigma"][clean], floating["sigma"][clean], rtol=0.03)
    np.testing.assert_allclose(fixed["prior_level"][clean], floating["prior_level"][clean], atol=1 + noise / 10)


@both_engines
def test_a_very_noisy_channel_keeps_its_limits_on_sigma_and_on_height(engine):
    calibration, samples, _, _ = Sensor(1000, 30_000, kernel=20).observe(30, 0.1)
    whitener = calibration.whitener.model_copy(update={"noise_rms": 10_000.0})
    resolution = calibration.resolution.model_copy(update={"sigma": 1000.0})
    usual = engine(wrapped(samples), calibration)
    events = engine(wrapped(samples), calibration.model_copy(update={"whitener": whitener, "resolution": resolution}))
    assert not events["flags"].any() and events["sigma"].min() > 2048
    np.testing.assert_allclose(events["sigma"], 10 * usual["sigma"], rtol=0.01)
    # A spike that fires the trigger is fitted as a pulse of under 6,000 counts, which could not have fired it.
    samples = 9000 + 5500 * Sensor().shape(np.arange(2000) - 500.0) + 6000 * (np.arange(2000) == 503)
    assert engine(wrapped(samples), calibration)["flags"][0] & Flag.MISTIMED


@both_engines
@pytest.mark.parametrize(("decay", "fall"), [(60, "undershoot"), (540, "undershoot"), (540, "ringing")])
def test_tails_of_sixty_decay_times_are_subtracted_at_one_pulse_per_decay_time(engine, decay, fall):
    sensor = Sensor(8, 7000, decay / 25, decay, 60, fall, kernel=5 if decay < 100 else 40, baseline=20_000)
    calibration, samples, arrivals, heights = sensor.observe(300, 1)
    events = engine(wrapped(samples), calibration)
    assert not events["flags"].any()
    # This calibration has no curvature, so the slowest pulses come out a little low, all alike.
    assert np.std(pulls(events, heights)) < 1.2
    assert np.mean(events["height"] / heights) == pytest.approx(1, abs=1e-4)
    tails = [heights[:n] @ sensor.shape(arrivals[n] - arrivals[:n]) for n in range(300)]
    np.testing.assert_allclose(events["prior_level"], tails, atol=2 * sensor.height / decay + 20)


@pytest.mark.long
def test_the_hardware_equals_the_model_at_the_extremes_of_gain_smoothing_and_range():
    sensors = [Sensor(0.5, 20_000, baseline=0), Sensor(1000, 30_000, kernel=20, baseline=50_000)]
    sensors += [Sensor(20, 3000, 6, 100, kernel=63, smoothing=k, baseline=64_000) for k in range(1, 8)]
    channels = [(wrapped(samples), cal) for cal, samples, _, _ in (s.observe(60, 0.2, least=20) for s in sensors)]
    # A low pulse with a spike on it is mistimed only by the top bits of the least height.
    low = 9000 + 5500 * Sensor().shape(np.arange(2000) - 500.0) + 6000 * (np.arange(2000) == 503)
    channels.append((wrapped(low), channels[1][1]))
    # This wraps once. Of two pulses that touch the rail, only the second comes after that is forgotten.
    time = np.arange(70_000)
    touching = 60_000 + sum(Sensor().shape(time - onset) * 5600 for onset in (64_000, 68_000))
    channels.append((wrapped(touching.clip(0, 65535) + 9000 * Sensor().shape(time - 500)), Sensor().calibration()[0]))
    results = fit_rtl(channels).events
    for channel, events in zip(channels, results, strict=True):
        assert len(events)
        np.testing.assert_array_equal(events, fit_fixed(*channel))
    assert (results[-1]["flags"] & Flag.CLIPPED).tolist() == [0, 0, Flag.CLIPPED]
