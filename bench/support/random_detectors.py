"""Linear detectors drawn at random, and a score of their events against the best fit that their stream allows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, signal, sparse

from multipulse.model import ArrayRecording, calibrate_channel

HEIGHT, BASELINE, PERIOD = 9000, 20_000, 5e-6
TAILS = {
    "one decay": lambda x: np.exp(-x),
    "slow second decay": lambda x: np.exp(-x) + 0.15 * np.exp(-x / 4),
    "undershoot": lambda x: np.exp(-x) - 0.2 * np.exp(-x / 5),
    "ringing": lambda x: np.exp(-x) * np.cos(1.5 * x),
    "power law": lambda x: (1 + x / 5) ** -5,
    "shoulder": lambda x: np.exp(-x) * (1 + 0.25 * np.exp(-4 * (x - 1.5) ** 2)),
}
"""Each tail as a function of the time in decay times."""
NOISES = ("white", "thermal", "two poles", "resonance", "filtered")
_SPAN = 60
"""Decay times for which a pulse is simulated."""


@dataclass(frozen=True)
class Grade:
    right: float
    """The share of the pulses that have an unflagged event within 6 σ of their height."""
    scatter: float
    """Half the central 68 % of the errors, in σ. Here σ is always that of the best possible fit."""
    wrong: float
    """Unflagged events that are not right, as a share of the pulses."""

    @property
    def at_limit(self):
        return self.right >= 0.98 and self.scatter <= 1.2 and self.wrong <= 0.005


@dataclass(frozen=True)
class RandomDetector:
    """Times are in samples."""

    tail: str = "one decay"
    decay: float = 60
    rise: float = 4
    onset: int = 2
    """The power of the time with which the pulse begins."""
    noise: str = "thermal"
    clarity: float = 500
    """A typical pulse's height over the rms noise."""
    rate: float = 0.1
    """Pulses per decay time. None is within 8 rise times of another."""
    continuum: bool = False
    noise_file: bool = True
    pulses: int = 600
    seed: int = 0

    def shape(self, time):
        def unscaled(time):
            return TAILS[self.tail](time / self.decay) * (-np.expm1(-time / self.rise)) ** self.onset

        return unscaled(np.maximum(time, 0)) / unscaled(np.linspace(0, 2 * self.decay, 5000)).max()

    @cached_property
    def _colour(self):
        """The filter that makes the noise from white noise of unit variance."""
        turn = np.exp(np.array([1j, -1j]) * 2 * np.pi / 14)
        zeros, poles = {
            "white": ([], []),
            "thermal": ([np.exp(-5 / self.decay)], [np.exp(-1 / self.decay)]),
            "two poles": (np.exp(-np.array([12, 0.6]) / self.decay), np.exp(-np.array([4, 0.15]) / self.decay)),
            "resonance": (0.8 * turn, 0.97 * turn),
            "filtered": ([np.exp(-4 / self.decay)], [np.exp(-1.5 / self.decay), 0.5]),
        }[self.noise]
        ma, ar = (np.atleast_1d(np.poly(roots)).real for roots in (zeros, poles))
        gain = np.linalg.norm(signal.lfilter(ma, ar, signal.unit_impulse(int(100 * self.decay))))
        return ma * HEIGHT / self.clarity / gain, ar

    def _recorded(self, pulses, stream):
        noise = signal.lfilter(*self._colour, np.random.default_rng([self.seed, stream]).normal(size=len(pulses)))
        return ArrayRecording(np.rint(BASELINE + pulses + noise).astype(np.int64), PERIOD)

    @cached_property
    def truth(self):
        """Each pulse's time and height."""
        random, closest = np.random.default_rng(self.seed), 8 * self.rise
        times = 15 * self.decay + np.cumsum(closest + random.exponential(self.decay / self.rate - closest, self.pulses))
        lines = random.choice([1, 0.75, 0.45], self.pulses, p=[0.6, 0.15, 0.25])
        return times, HEIGHT * (random.uniform(0.2, 1.3, self.pulses) if self.continuum else lines)

    @cached_property
    def recording(self):
        return self.record(*self.truth)

    def record(self, times, heights):
        lags = np.arange(int(_SPAN * self.decay))
        pulses = np.zeros(int(times[-1]) + len(lags))
        for time, height in zip(times, heights, strict=True):
            pulses[int(time) + lags] += height * self.shape(lags - time % 1)
        return self._recorded(pulses[: int(times[-1] + 15 * self.decay)], 1)

    @cached_property
    def quiet(self):
        return self._recorded(np.zeros(int(max(2000 * self.decay, 200_000))), 2) if self.noise_file else None

    def calibrate(self, **options):
        return calibrate_channel(self.recording, self.quiet, **options)

    @cached_property
    def best_sigmas(self):
        """From one fit of every height and time in the stream, with the true shape, noise and baseline."""
        times, count, (ma, ar) = self.truth[0], int(_SPAN / 2 * self.decay), self._colour
        lags = np.arange(count) - times[:, None] % 1
        slopes = (self.shape(lags + 0.005) - self.shape(lags - 0.005)) * 100
        values = signal.lfilter(ar, ma, np.vstack([self.shape(lags), slopes]))
        places = np.tile(times.astype(int), 2)[:, None] + np.arange(count)
        design = sparse.csr_array((values.ravel(), places.ravel(), np.arange(len(values) + 1) * count))
        return np.sqrt(np.diag(linalg.inv((design @ design.T).toarray()))[: len(times)])

    def grade(self, events):
        """Score raw heights, after one common gain and one common delay."""
        times, heights = self.truth
        middles = (events["sample"][1:] + events["sample"][:-1]) / 2
        delay = np.median(events["sample"][np.searchsorted(middles, times)] - times)
        own = events[np.searchsorted(middles, times + delay)]
        found = np.abs(own["sample"] - times - delay) < max(3, self.rise / 2)
        errors = (own["height"] / np.median((own["height"] / heights)[found]) - heights) / self.best_sigmas
        right = np.sum(found & (own["flags"] == 0) & (np.abs(errors) < 6))
        scatter = np.diff(np.quantile(errors[found], [0.1587, 0.8413]))[0] / 2
        return Grade(right / len(times), float(scatter), (np.sum(events["flags"] == 0) - right) / len(times))


def draw(seed, count):
    """Return that many detectors, which take the kinds of tail and of noise in turn."""
    random, detectors = np.random.default_rng(seed), []
    for index in range(count):
        decay, ratio, clarity, rate = np.exp(random.uniform(*np.log([[20, 12, 100, 0.03], [200, 40, 2000, 1]])))
        rise, kinds = max(decay / ratio, 1.5), (list(TAILS)[index % len(TAILS)], NOISES[index % len(NOISES)])
        detectors.append(
            RandomDetector(
                *(kinds[0], decay, rise, int(random.integers(1, 4)), kinds[1], clarity, min(rate, decay / rise / 12)),
                continuum=random.random() < 1 / 3,
                noise_file=random.random() < 3 / 4,
                seed=int(random.integers(1 << 30)),
            )
        )
    return detectors
