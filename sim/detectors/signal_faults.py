"""Signal faults seen in real data, such as flux jumps, spikes and lost frames, added to known pulses and noise."""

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
"""The step, in ADC counts, when a SQUID readout slips by one flux quantum."""
_EVERY, _PER_DECAY, _BASELINE = 40, 0.1, 14_000


class _Scene:
    """A run of known pulses. Each public method adds one kind of signal fault to it.

    Faults strike every 40th pulse, the `victims`: `at` its arrival, or at a random time in the gap `before` it.
    """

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

    def _add_pulses(self, arrivals: Floats, heights: Floats) -> None:
        for arrival, height in zip(arrivals, heights, strict=True):
            index = int(np.ceil(arrival)) - self.cal.arrival + np.arange(self.cal.length - 1)
            self.samples[index] += height * self._template(index - arrival)

    def _jump(self, times: Floats) -> None:
        levels = FLUX_QUANTUM * (np.cumsum(self.random.integers(1, 5, len(times))) % 5 - 2)
        self.samples += np.append(0, levels)[np.searchsorted(times, np.arange(len(self.samples)))]

    def _resize_victims(self, heights: Floats) -> None:
        self._add_pulses(self.at, heights - self.heights[self.victims])
        self.heights[self.victims] = heights

    def _lose_frames(self, starts: Floats, stops: Floats) -> None:
        for start, stop in zip(starts.astype(int), stops.astype(int), strict=True):
            self.kept[start:stop] = False

    def none(self) -> None:
        """There is no fault, for comparison."""

    def jump_between_pulses(self) -> None:
        """The baseline steps by 1 to 4 flux quanta, either way."""
        self._jump(self.before)

    def jump_on_a_rise(self) -> None:
        """The baseline steps in the same way while a pulse is rising."""
        self._jump(self.at + self._draw(0, self.cal.rise - self.cal.arrival))

    def negative_pulses(self) -> None:
        """Single pulses of the wrong polarity appear, as large as the others."""
        self._add_pulses(self.before, -self.heights[self.victims])

    def inverted_channel(self) -> None:
        self.samples = 0xFFFF - self.samples

    def signed_as_unsigned(self) -> None:
        """Signed samples are read as unsigned, so the baseline lies where 65,535 wraps to 0."""
        self.samples, self.wraps = self.samples - _BASELINE, True

    def wrapped_pulses(self) -> None:
        self._resize_victims(self._draw(55_000, 100_000))
        self.wraps = True

    def saturated_pulses(self) -> None:
        self._resize_victims(self._draw(55_000, 100_000))

    def lost_frames(self) -> None:
        """Frames are lost, from a single one to a decay time's worth."""
        self._lose_frames(self.before, self.before + self.decay ** self._draw(0, 1))

    def missed_starts(self) -> None:
        """The data resume up to two decay times after a pulse began."""
        self._lose_frames(self.at - 5, self.at + self._draw(0, 2 * self.decay))

    def close_pairs(self) -> None:
        """A second pulse comes before the trigger has fired for the first."""
        seconds, heights = self.at + self._draw(0, self.cal.trigger.delay), self.heights[self.victims - 1]
        self._add_pulses(seconds, heights)
        order = np.argsort(np.append(self.arrivals, seconds))
        self.arrivals, self.heights = np.append(self.arrivals, seconds)[order], np.append(self.heights, heights)[order]

    def spikes(self) -> None:
        """Single samples jump up or down, by 1 to 100 % of a pulse's height."""
        sizes = self.heights[self.victims] * 10 ** self._draw(-2, 0) * self.random.choice([-1, 1], len(self.victims))
        self.samples[self.before.astype(int)] += sizes

    def crosstalk(self) -> None:
        """The derivative of a neighbour's pulse leaks in, with a peak of 0.3 to 10 % of that pulse's height."""
        heights = self.heights[self.victims] * 10 ** self._draw(-2.5, -1) / np.diff(self.cal.template).max()
        self._add_pulses(self.before, heights)
        self._add_pulses(self.before + 1, -heights)

    def drifting_noise(self) -> None:
        """The noise swells to three times its level and falls back, over each 40 pulses."""
        phase = np.arange(len(self.samples)) * _PER_DECAY / self.decay / _EVERY
        self.samples += (1 - np.cos(2 * np.pi * phase)) * self.noise

    def bursts_of_noise(self) -> None:
        """The noise level jumps by a factor of 2 to 5, for 5 decay times."""
        for start, factor in zip(self.before.astype(int), self._draw(1, 4), strict=True):
            part = slice(start, start + int(5 * self.decay))
            self.samples[part] += factor * self.noise[part]


FAULTS: dict[str, Callable[[_Scene], None]] = {
    name.replace("_", " "): add for name, add in vars(_Scene).items() if not name.startswith("_")
}


def with_fault(fault: str, calibration: ChannelCalibration, noise: Ints, seed: int) -> Simulation:
    """Add the calibration's template to `noise`, between samples at 0.1 pulses per decay time, and then the fault."""
    scene = _Scene(calibration, noise, seed)
    FAULTS[fault](scene)
    counts, frames = np.rint(scene.samples).astype(np.int64), np.flatnonzero(scene.kept)
    counts = counts & 0xFFFF if scene.wraps else counts.clip(0, 0xFFFF)
    recording = GappedRecording(counts[frames], calibration.sample_period, calibration.channel, frames=frames)
    return Simulation(recording, scene.arrivals, scene.heights)


def lengthened(noise: Ints, samples: int) -> Ints:
    """Repeat `noise` forwards and backwards in turn, which keeps its spectrum and leaves no step."""
    return np.resize(np.concatenate([noise, noise[::-1]]), samples)


def calibrated_through(fault: str, calibration: ChannelCalibration, noise: Ints) -> ChannelCalibration:
    """Calibrate afresh from another run with the fault, and from `noise` as the faulty channel would record it."""
    quiet = _Scene(calibration, noise, seed=5)
    quiet.samples = quiet.noise + _BASELINE
    if fault in ("inverted channel", "signed as unsigned"):
        FAULTS[fault](quiet)
    recording = ArrayRecording(np.rint(quiet.samples).astype(np.int64) & 0xFFFF, calibration.sample_period)
    return calibrate_channel(with_fault(fault, calibration, noise, seed=5).recording, recording)


def in_terms_of(simulation: Simulation, events: Table) -> Table:
    """Remove from the events the one gain and one delay by which a calibrated template differs from the true one."""
    trusted, arrivals = events[events["flags"] == 0], simulation.arrivals
    nearest = nearest_pulses(arrivals, trusted)
    gain, delay = np.median([trusted["height"] / simulation.heights[nearest], trusted["sample"] - arrivals[nearest]], 1)
    return with_columns(events, height=events["height"] / gain, sample=events["sample"] - delay)
