"""From one channel's heights to energies, through lines of known energy."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.interpolate import CubicSpline

from ...model.spec.errors import MultipulseError
from ...model.spec.stream import Floats
from .line_fit import LineFit, fit_gaussian, fit_manganese
from .lines import Line
from .peaks import Peak, find_peaks

_SPARE_PEAKS = 5
"""Lines are sought among the strongest peaks: as many as there are lines, and this many more."""
_PIN_REACH = 0.05
"""A line given as LINE@HEIGHT must have a peak within this share of that height."""
_WORST_MATCH = 12.0
"""The limit on a match's misfit. Between two lines it allows heights that go as energy to a power of 0.4 to 1.4."""


@dataclass(frozen=True)
class EnergyScale:
    """Converts heights to eV. The ratio of energy to height is a natural cubic spline, straight beyond the lines."""

    heights: tuple[float, ...]
    """The lines' heights in ADC counts, in rising order."""
    energies: tuple[float, ...]

    def __call__(self, heights: Floats) -> Floats:
        ratios = np.array(self.energies) / self.heights
        if len(ratios) == 1:
            return heights * ratios[0]
        spline, inside = CubicSpline(self.heights, ratios, bc_type="natural"), np.clip(heights, *self.reach)
        # Far from the lines the slope is not to be trusted, and must not make energy fall as height rises.
        beyond = np.clip(spline(inside, 1) * (heights - inside), -0.25 * ratios.min(), ratios.max())
        return heights * (spline(inside) + beyond)

    @property
    def reach(self) -> tuple[float, float]:
        return self.heights[0], self.heights[-1]


def fit_line(energies: Floats, line: Line, sigma: float) -> LineFit:
    """Fit a line with the shape that suits it. `sigma` is a first guess at its width, in eV."""
    if line.is_manganese:
        return fit_manganese(energies, line.peak(), sigma)
    return fit_gaussian(energies, line.peak(sigma), sigma)


def find_scale(heights: Floats, sigma: float, lines: Sequence[Line]) -> tuple[EnergyScale, list[Peak]]:
    """Return the energy scale, and the peak that was taken for each line. `sigma` is the noise of a height."""
    peaks = _match(find_peaks(heights, sigma), lines)
    anchors = {}
    for line, peak in zip(lines, peaks, strict=True):
        gain = line.peak() / peak.centre
        height, energy = peak.centre, line.peak(peak.width * gain)
        with suppress(MultipulseError):
            fit = fit_line(heights * gain, line, peak.width * gain)
            height, energy = fit.centre.value / gain, line.peak() if line.is_manganese else energy
        anchors[height] = energy
    rising = sorted(anchors)
    return EnergyScale(tuple(rising), tuple(anchors[height] for height in rising)), peaks


def _match(peaks: list[Peak], lines: Sequence[Line]) -> list[Peak]:
    """Pick a strong peak for each line, with heights nearly in proportion to energy. One line gets the strongest."""
    if not peaks:
        raise MultipulseError("there is no line in the spectrum")
    pinned = {}
    for line in lines:
        if line.height is not None:
            nearest = min(peaks, key=lambda peak, height=line.height: abs(peak.centre - height))
            if abs(nearest.centre / line.height - 1) > _PIN_REACH:
                raise MultipulseError(f"no peak is near {line.height:g} counts; {_listed(peaks)}")
            pinned[line] = nearest
    ordered = sorted(lines, key=Line.peak)
    pool = sorted({*peaks[: len(lines) + _SPARE_PEAKS], *pinned.values()}, key=lambda peak: peak.centre)
    energies, choices = np.log([line.peak() for line in ordered]), []
    for chosen in combinations(pool, len(lines)):
        if all(pinned.get(line, peak) == peak for line, peak in zip(ordered, chosen, strict=True)):
            # A sensor's response goes as about the 0.9th power of energy, and that power changes slowly.
            powers = np.diff(np.log([peak.centre for peak in chosen])) / np.diff(energies)
            misfit = np.sum(((powers - 0.9) / 0.15) ** 2) + np.sum((np.diff(powers) / 0.08) ** 2)
            if misfit < _WORST_MATCH * max(len(lines) - 1, 1) or len(pinned) == len(lines):
                choices.append((float(misfit - 2 * np.log([peak.count for peak in chosen]).sum()), chosen))
    if not choices:
        names = ", ".join(line.name for line in ordered)
        raise MultipulseError(
            f"no peaks match {names}; {_listed(peaks)}. Name fewer lines, or give each as LINE@HEIGHT"
        )
    best = min(choices, key=lambda choice: choice[0])[1]
    return [best[ordered.index(line)] for line in lines]


def _listed(peaks: list[Peak]) -> str:
    return f"the strongest are at {', '.join(f'{peak.centre:.0f}' for peak in peaks[:8])} counts"
