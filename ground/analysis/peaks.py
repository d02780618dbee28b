"""Finding the lines in a list of heights."""

from dataclasses import dataclass

import numpy as np

from ...model.spec.stream import Floats

_SIGNIFICANCE = 5.0
_BROADEST = 0.03
"""A bump whose half-width is more than this share of its pulse height is taken for continuum, and not a line."""


@dataclass(frozen=True)
class Peak:
    centre: float
    width: float
    """Roughly the standard deviation."""
    count: int
    """The number of events within two widths of the centre."""


def find_peaks(heights: Floats, sigma: float) -> list[Peak]:
    """Find the peaks that stand 5 standard deviations above the higher of their two sides, those of most events first.

    `sigma` is the noise of one height, and so the narrowest that a line can be.
    """
    ordered = np.sort(heights[heights > 0])
    if len(ordered) == 0:
        return []
    trials = ordered[:: len(ordered) // 20_000 + 1]
    best, halves = np.zeros(len(trials)), np.zeros(len(trials))
    narrowest = max(sigma, 1e-6 * float(ordered[-1]))
    half = narrowest
    while half <= max(_BROADEST * ordered[-1], 2 * narrowest):
        below, inside, above = np.diff(
            np.searchsorted(ordered, trials + half * np.array([[-3], [-1], [1], [3]])), axis=0
        )
        side = np.maximum(below, above)
        significance = (inside - side) / np.sqrt(inside + side)
        better = (significance > best) & (half <= np.maximum(_BROADEST * trials, 2 * narrowest))
        best[better], halves[better] = significance[better], half
        half *= np.sqrt(2)
    peaks: list[Peak] = []
    while best.max() >= _SIGNIFICANCE:
        centre, half = trials[np.argmax(best)], halves[np.argmax(best)]
        # A wider box around a weaker neighbour could hold this peak too, and would find it again.
        best[np.abs(trials - centre) < half + np.maximum(halves, half / 2)] = 0
        peaks.append(_measure(ordered, float(centre), float(half), narrowest))
    return sorted(peaks, key=lambda peak: -peak.count)


def _measure(ordered: Floats, centre: float, half: float, narrowest: float) -> Peak:
    """Take a peak's centre and width from the quartiles of the sorted heights around it."""
    inside = ordered[slice(*np.searchsorted(ordered, [centre - 1.5 * half, centre + 1.5 * half]))]
    low, centre, high = np.quantile(inside, [0.25, 0.5, 0.75]).tolist()
    width = max((high - low) / 1.349, narrowest / 2)
    return Peak(centre, width, int(np.diff(np.searchsorted(ordered, [centre - 2 * width, centre + 2 * width]))[0]))
