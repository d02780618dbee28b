"""Simulated fluorescence spectra of several elements, on sensors of random gain and compression."""

from dataclasses import dataclass

import numpy as np

from multipulse.model.reference.emission import FWHM, SHAPES
from multipulse.model.spec.events import EVENTS, with_columns

METALS = ("Al", "Ti", "V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu")
# Height over gain, for an energy `e` and a scale `s` at which each compresses by about e/s.
RESPONSES = {
    "quadratic": lambda e, s: e * (1 - e / s),
    "rational": lambda e, s: e / (1 + e / s),
    "exponential": lambda e, s: s / 2 * -np.expm1(-2 * e / s),
}


def photons(random, counts):
    """Return energies in random order. A key of `counts` is a line's name, or the energy of a Lorentzian 2 eV wide."""
    parts = []
    for line, count in counts.items():
        energies, widths, shares = map(np.array, SHAPES.get(line, ([line], [2.0], [1.0])))
        which = random.choice(len(energies), count, p=shares)
        parts.append(energies[which] + widths[which] / 2 * random.standard_cauchy(count).clip(-200, 200))
    return random.permutation(np.concatenate(parts))


def lone_events(random, heights, sigma, baseline=0.0):
    """Return pulses with no pile-up, spread over an hour, with noise added to their `heights`."""
    events = np.zeros(len(heights), EVENTS)
    events["time"] = 1.7e9 + (np.arange(len(heights)) + 0.2 * random.random(len(heights))) * 3600 / len(heights)
    events["sample"], events["sigma"] = (events["time"] - 1.7e9) / 4e-6, sigma
    events["height"], events["baseline"] = (
        random.normal(heights, sigma),
        random.normal(3000 + baseline, 1, len(heights)),
    )
    return with_columns(events, corrected=events["height"])


@dataclass(frozen=True)
class Mixture:
    events: np.ndarray
    energies: np.ndarray
    """Each event's energy, with no noise."""
    counts: dict[str, int]


def mixture(seed):
    """Return a spectrum of two to six metals, whose strengths differ up to 40 times, on a continuum."""
    random, counts = np.random.default_rng(seed), {}
    for metal in random.choice(METALS, random.integers(2, 7), replace=False):
        counts[f"{metal}Ka"] = int(500 * 40 ** random.random())
        if metal != "Al":
            counts[f"{metal}Kb"] = int(counts[f"{metal}Ka"] * random.uniform(0.09, 0.2))
    energies = photons(random, counts)
    energies -= random.exponential(25, len(energies)) * (random.random(len(energies)) < random.uniform(0, 0.15))
    continuum = random.uniform(500, 10_000, int(len(energies) * random.uniform(0, 0.3)))
    energies = random.permutation(np.append(energies, continuum))
    gain, scale = 0.5 * 10 ** random.random(), 6000 / (0.003 * 50 ** random.random())
    heights = gain * list(RESPONSES.values())[random.integers(len(RESPONSES))](energies, scale)
    return Mixture(lone_events(random, heights, gain * random.uniform(2.5, 12) / FWHM), energies, counts)
