"""A linear simulated detector with known truth: coloured noise, and Poisson arrivals between samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from ...model.spec.stream import ArrayRecording, Floats


@dataclass(frozen=True)
class Simulation:
    """A simulated recording, with the true arrival and height of each pulse in it."""

    recording: ArrayRecording
    arrivals: Floats
    """Where each pulse starts, in samples."""
    heights: Floats


@dataclass(frozen=True, kw_only=True)
class Detector:
    """A detector whose pulses all have one shape and add linearly.

    Times are in seconds and levels in ADC counts. The defaults are close to the paper's soft X-ray sensors.
    """

    sample_period: float = 12.8e-6
    rise_time: float = 60e-6
    decay_time: float = 1.1e-3
    baseline: float = 4000.0
    polarity: int = 1
    white_noise: float = 7.0
    """The rms of the readout's noise."""
    slow_noise: float = 9.0
    """The rms of thermal noise, which dies away with the pulse's own decay time."""
    ringing_noise: float = 3.0
    """The rms of a resonance at a twentieth of the sample rate."""
    lines: tuple[tuple[float, float], ...] = ((7000.0, 0.6), (5300.0, 0.25), (3700.0, 0.15))
    """The spectrum: for each line, its pulse height and its share of the pulses."""

    def shape(self, samples: Floats) -> Floats:
        """Return the pulse, with a peak of 1, at times in samples after its start. The readout softens its rise."""
        return self._pulse(np.maximum(samples, 0) * self.sample_period) / self._peak

    @cached_property
    def _peak(self) -> float:
        return float(self._pulse(np.linspace(0, 2 * self.decay_time, 20000)).max())

    def _pulse(self, time: Floats) -> Floats:
        readout = 1 - np.exp(-time / max(self.rise_time / 4, self.sample_period))
        return readout * (np.exp(-time / self.decay_time) - np.exp(-time / self.rise_time))

    def noise(self, samples: int, seed: int = 0, channel: int = 0) -> ArrayRecording:
        """Simulate a run with no pulses."""
        return self.record(samples, np.zeros(0), np.zeros(0), seed, channel).recording

    def observe(self, samples: int, rate: float, seed: int = 0, channel: int = 0, spacing: float = 0) -> Simulation:
        """Simulate a run at `rate` pulses a second, of which none are closer than `spacing` samples."""
        random = np.random.default_rng([seed, channel, 1])
        interval = 1 / (rate * self.sample_period)
        arrivals = np.cumsum(spacing + random.exponential(interval - spacing, int(2 * samples / interval) + 20))
        arrivals = arrivals[arrivals < samples]
        heights, shares = np.array(self.lines, float).T
        line = random.choice(len(heights), len(arrivals), p=shares / shares.sum())
        return self.record(samples, arrivals, heights[line], seed, channel)

    def record(self, samples: int, arrivals: Floats, heights: Floats, seed: int = 0, channel: int = 0) -> Simulation:
        """Simulate a run with the given pulses, through a 16-bit ADC. `arrivals` are in samples."""
        random = np.random.default_rng([seed, channel, len(arrivals), 2])
        decay = self.decay_time / self.sample_period
        span = int(20 * decay)
        signal = random.normal(0, self.white_noise, samples)
        resonance = [1, -2 * 0.97 * np.cos(2 * np.pi / 20), 0.97**2]
        for rms, poles in ((self.slow_noise, [1, -np.exp(-1 / decay)]), (self.ringing_noise, resonance)):
            gain = np.linalg.norm(np.asarray(lfilter([1.0], poles, np.eye(1, span + 400)[0])))
            signal += np.asarray(lfilter([rms / gain], poles, random.normal(size=samples + span)))[span:]
        for arrival, height in zip(arrivals, heights, strict=True):
            index = np.arange(max(int(np.ceil(arrival)), 0), min(int(arrival) + span, samples))
            signal[index] += height * self.shape(index - arrival)
        counts = np.clip(np.rint(self.baseline + self.polarity * signal), 0, 65535).astype(np.int64)
        recording = ArrayRecording(counts, self.sample_period, channel, name=f"simulated channel {channel}")
        return Simulation(recording, np.asarray(arrivals, float), np.asarray(heights, float))
