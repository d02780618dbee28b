"""What goes wrong in real data, laid over known pulses on given noise."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from ...model.calibration.channel import calibrate_channel
from ...model.spec.calibration import ChannelCalibration
from ...model.spec.events import Table, with_columns
from ...model.spec.stream import ArrayRecording, Floats, Ints
from .gapped import GappedRecording
from .linear import Simulation
from .trial import nearest_pulses, pulses_over_noise

FLUX_QUANTUM = 4096
_EVERY, _PER_DECAY, _BASELINE = 40, 0.1, 14_000


class _Scene:
    """Each trouble is a method that lays it at every 40th pulse, the `victims`, or in the time before them."""

    def __init__(self, cal: ChannelCalibration, noise: Ints, seed: int) -> None:
        run, self.random = pulses_over_noise(cal, noise, _PER_DECAY, seed, whole=False), np.random.default_rng(seed + 1)
        assert cal.polarity == 1
        self.cal, self.decay = cal, cal.decay_time / cal.sample_period
        self.noise = noise - noise.mean()
        self.samples = run.recording.samples - noise.mean() + _BASELINE
        self.arrivals, self.heights = run.arrivals, run.heights.copy()
        self.victims = np.arange(_EVERY // 2, len(run.arrivals), _EVERY)
        self.at = run.arrivals[self.victims]
        self.before = self.random.uniform(run.arrivals[self.victims - 1], self.at)
        self.kept, self.wraps = np.ones(len(noise), bool), False
        self._template = CubicSpline(np.arange(cal.length) - cal.arrival, cal.template)

    def _draw(self, low: float, high: float) -> Floats:
        return self.random.uniform(low, high, len(self.victims))

    def _lay(self, arrivals: Floats, heights: Floats) -> None:
        for arrival, height in zip(arrivals, heights, strict=True):
            index = int(np.ceil(arrival)) - self.cal.arrival + np.arange(self.cal.length - 1)
            self.samples[index] += height * self._template(index - arrival)

    def _jump(self, times: Floats) -> None:
        levels = FLUX_QUANTUM * (np.cumsum(self.random.integers(1, 5, len(times))) % 5 - 2)
        self.samples += np.append(0, levels)[np.searchsorted(times, np.arange(len(self.samples)))]

    def _grow(self, heights: Floats) -> None:
        self._lay(self.at, heights - self.heights[self.victims])
        self.heights[self.victims] = heights

    def _lose(self, starts: Floats, stops: Floats) -> None:
        for start, stop in zip(starts.astype(int), stops.astype(int), strict=True):
            self.kept[start:stop] = False

    def none(self) -> None:
        """For comparison."""

    def jump_between_pulses(self) -> None:
        """The baseline steps by 1 to 4 flux quanta, either way."""
        self._jump(self.before)

    def jump_on_a_rise(self) -> None:
        self._jump(self.at + self._draw(0, self.cal.rise - self.cal.arrival))

    def negative_pulses(self) -> None:
        """Single ones, as large as the others."""
        self._lay(self.before, -self.heights[self.victims])

    def inverted_channel(self) -> None:
        self.samples = 0xFFFF - self.samples

    def signed_as_unsigned(self) -> None:
        """The baseline lies on the seam between 65,535 and 0."""
        self.samples, self.wraps = self.samples - _BASELINE, True

    def wrapped_pulses(self) -> None:
        self._grow(self._draw(55_000, 100_000))
        self.wraps = True

    def saturated_pulses(self) -> None:
        self._grow(self._draw(55_000, 100_000))

    def lost_frames(self) -> None:
        """From one to a decay time's worth."""
        self._lose(self.before, self.before + self.decay ** self._draw(0, 1))

    def missed_starts(self) -> None:
        """The data resume up to two decay times after a pulse began."""
        self._lose(self.at - 5, self.at + self._draw(0, 2 * self.decay))

    def close_pairs(self) -> None:
        """A second pulse comes before the trigger has fired for the first."""
        seconds, heights = self.at + self._draw(0, self.cal.trigger.delay), self.heights[self.victims - 1]
        self._lay(seconds, heights)
        order = np.argsort(np.append(self.arrivals, seconds))
        self.arrivals, self.heights = np.append(self.arrivals, seconds)[order], np.append(self.heights, heights)[order]

    def spikes(self) -> None:
        """Of one sample, either way, from 1 % of a pulse to a whole one."""
        sizes = self.heights[self.victims] * 10 ** self._draw(-2, 0) * self.random.choice([-1, 1], len(self.victims))
        self.samples[self.before.astype(int)] += sizes

    def crosstalk(self) -> None:
        """A neighbour's pulse leaks in, as 0.3 to 10 % of its slope."""
        heights = self.heights[self.victims] * 10 ** self._draw(-2.5, -1) / np.diff(self.cal.template).max()
        self._lay(self.before, heights)
        self._lay(self.before + 1, -heights)

    def drifting_noise(self) -> None:
        """It swells to three times its level and falls back, over each 40 pulses."""
        phase = np.arange(len(self.samples)) * _PER_DECAY / self.decay / _EVERY
        self.samples += (1 - np.cos(2 * np.pi * phase)) * self.noise

    def bursts_of_noise(self) -> None:
        """It is suddenly 2 to 5 times as loud, for 5 decay times."""
        for start, factor in zip(self.before.astype(int), self._draw(1, 4), strict=True):
            part = slice(start, start + int(5 * self.decay))
            self.samples[part] += factor * self.noise[part]


TROUBLES: dict[str, Callable[[_Scene], None]] = {
    name.replace("_", " "): lay for name, lay in vars(_Scene).items() if not name.startswith("_")
}


def troubled(trouble: str, calibration: ChannelCalibration, noise: Ints, seed: int) -> Simulation:
    """The calibration's template, at 0.1 pulses per decay time and between samples, with that trouble."""
    scene = _Scene(calibration, noise, seed)
    TROUBLES[trouble](scene)
    counts, frames = np.rint(scene.samples).astype(np.int64), np.flatnonzero(scene.kept)
    counts = counts & 0xFFFF if scene.wraps else counts.clip(0, 0xFFFF)
    recording = GappedRecording(counts[frames], calibration.sample_period, calibration.channel, frames=frames)
    return Simulation(recording, scene.arrivals, scene.heights)


def lengthened(noise: Ints, samples: int) -> Ints:
    """Forwards and backwards in turn, which keeps its spectrum and leaves no step."""
    return np.resize(np.concatenate([noise, noise[::-1]]), samples)


def trained_through(trouble: str, calibration: ChannelCalibration, noise: Ints) -> ChannelCalibration:
    """Learnt afresh from another run with the trouble, and with `noise` as it would be recorded in that channel."""
    quiet = _Scene(calibration, noise, seed=5)
    quiet.samples = quiet.noise + _BASELINE
    if trouble in ("inverted channel", "signed as unsigned"):
        TROUBLES[trouble](quiet)
    recording = ArrayRecording(np.rint(quiet.samples).astype(np.int64) & 0xFFFF, calibration.sample_period)
    return calibrate_channel(troubled(trouble, calibration, noise, seed=5).recording, recording)


def in_terms_of(simulation: Simulation, events: Table) -> Table:
    """The events, less the one gain and one delay by which a learnt template differs from the true one."""
    trusted, arrivals = events[events["flags"] == 0], simulation.arrivals
    nearest = nearest_pulses(arrivals, trusted)
    gain, delay = np.median([trusted["height"] / simulation.heights[nearest], trusted["sample"] - arrivals[nearest]], 1)
    return with_columns(events, height=events["height"] / gain, sample=events["sample"] - delay)
