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


def find_peaks(heights: Floats, sigma: float, least: float = _SIGNIFICANCE, *, sharp: bool = False) -> list[Peak]:
    """Find the peaks that stand `least` standard deviations above both their sides, those of most events first.

    `sigma` is the noise of one height, and so the narrowest that a line can be. A group of close lines counts as
    one peak, unless `sharp` asks for each that is resolved.
    """
    ordered = np.sort(heights[heights > 0])
    if len(ordered) == 0:
        return []
    trials = ordered[:: len(ordered) // 20_000 + 1]
    narrowest = max(sigma, 1e-6 * float(ordered[-1]))
    halves = narrowest * np.sqrt(2) ** np.arange(int(2 * np.log2(max(_BROADEST * ordered[-1] / narrowest, 2)) + 1.001))
    significances, sharpness = np.zeros((2, len(halves), len(trials)))
    for row, excess, half in zip(significances, sharpness, halves, strict=True):
        below, inside, above = np.diff(
            np.searchsorted(ordered, trials + half * np.array([[-3], [-1], [1], [3]])), axis=0
        )
        side = np.maximum(below, above)
        excess[:] = (inside - side) / half**0.75  # For a Gaussian, this is highest where `half` is near its σ.
        row[:] = (
            (inside - side)
            / np.sqrt(inside + side + 1e-9)
            * (half <= np.maximum(_BROADEST * trials, 2.001 * narrowest))
        )
    rows, columns = np.nonzero(significances >= least)
    order = np.argsort(-(sharpness if sharp else significances)[rows, columns], kind="stable")
    centres, halves = trials[columns[order]], halves[rows[order]]
    peaks: list[Peak] = []
    while len(centres):
        peaks.append(_measure(ordered, float(centres[0]), float(halves[0]), narrowest))
        # A box that holds this peak would find it again. A narrower one at the same place may hold a weak neighbour.
        apart = np.abs(centres - centres[0]) >= halves[0] + np.maximum(halves, halves[0] / 2)
        centres, halves = centres[apart], halves[apart]
    return sorted(peaks, key=lambda peak: -peak.count)


def _measure(ordered: Floats, centre: float, half: float, narrowest: float) -> Peak:
    """Take a peak's centre and width from the quartiles of the sorted heights around it."""
    inside = ordered[slice(*np.searchsorted(ordered, [centre - 1.5 * half, centre + 1.5 * half]))]
    low, centre, high = np.quantile(inside, [0.25, 0.5, 0.75]).tolist()
    width = max((high - low) / 1.349, narrowest / 2)
    return Peak(centre, width, int(np.diff(np.searchsorted(ordered, [centre - 2 * width, centre + 2 * width]))[0]))
