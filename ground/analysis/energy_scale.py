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
_PIN_REACH = 0.05
_WORST_MATCH = 12.0
"""Between two lines this allows heights that go as the 0.4th to the 1.4th power of energy."""


@dataclass(frozen=True)
class EnergyScale:
    """Energy over height is a natural cubic spline through the lines, and goes on straight beyond them."""

    heights: tuple[float, ...]
    """In rising order."""
    energies: tuple[float, ...]

    def __call__(self, heights: Floats) -> Floats:
        ratios = np.array(self.energies) / self.heights
        if len(ratios) == 1:
            return heights * ratios[0]
        spline, inside = CubicSpline(self.heights, ratios, bc_type="natural"), np.clip(heights, *self.reach)
        # Far from the lines a slope says nothing, and must not turn the scale back.
        beyond = np.clip(spline(inside, 1) * (heights - inside), -0.25 * ratios.min(), ratios.max())
        return heights * (spline(inside) + beyond)

    @property
    def reach(self) -> tuple[float, float]:
        return self.heights[0], self.heights[-1]


def fit_line(energies: Floats, line: Line, sigma: float) -> LineFit:
    """With the shape that suits the line. `sigma` is a first guess at its width, in eV."""
    if line.is_manganese:
        return fit_manganese(energies, line.peak(), sigma)
    return fit_gaussian(energies, line.peak(sigma), sigma)


def find_scale(heights: Floats, sigma: float, lines: Sequence[Line]) -> tuple[EnergyScale, list[Peak]]:
    """The scale, and the peak that was taken for each line. `sigma` is the noise of a height."""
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
    """Strong peaks whose heights go nearly in proportion to the lines' energies. One line is the strongest peak."""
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
