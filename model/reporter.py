"""From a window's solution to its events."""

from dataclasses import dataclass

import numpy as np

from .arithmetic import rescale, round_off
from .events import Flag
from .image import Image
from .parameters import Parameters
from .stream import Ints
from .windower import Window


@dataclass(frozen=True)
class Report:
    """An event that still lacks its prior level, and what later windows need to know of its pulse."""

    arrival: int
    height: int
    variance: int
    baseline: int
    flags: int
    gap: int
    amplitudes: Ints

    @property
    def failed(self) -> bool:
        return bool(self.flags & (Flag.SINGULAR | Flag.CLIPPED))


def report(
    window: Window, flags: int, solution: Ints, exponents: list[int], image: Image, parameters: Parameters
) -> list[Report]:
    """`flags` are those that the whole window has earned so far."""
    p, settings = parameters, image.settings

    def amplitude(column: int, shift: int) -> tuple[int, bool]:
        exponent = exponents[-1] - exponents[column] + shift - p.solver_fraction
        return rescale(int(solution[column, 0]), exponent, p.amplitude_bits)

    level, saturated = amplitude(0, p.table_fraction + p.amplitude_fraction - p.whitened_fraction)
    baseline = (window.origin << p.amplitude_fraction) + (-level if settings["invert"] else level)
    flags |= Flag.SINGULAR * saturated

    reports = []
    for index, (onset, gap) in enumerate(zip(window.onsets[: window.report], window.gaps, strict=False)):
        column = 1 + p.basis_vectors * index
        scaled = [amplitude(column + k, settings["basis_shift"]) for k in range(p.basis_vectors)]
        height, slope = scaled[0][0], scaled[1][0] << settings["slope_shift"]
        exponent = settings["variance_shift"] - 2 * exponents[column]
        inverse = max(rescale(int(solution[column, 1 + column]), exponent, p.variance_bits + 1)[0], 0)
        variance = round_off(inverse * settings["variance_scale"], p.scale_fraction)

        timed = abs(slope) < height << (p.shift_bits - p.time_fraction)
        distance = (abs(slope) << p.time_fraction) // height if timed else 0
        mistimed = not timed or distance > settings["max_shift"]
        if not mistimed:
            bend = round_off(settings["curvature"] * distance, p.time_fraction)
            share = round_off(bend * distance, p.time_fraction + p.curvature_fraction - p.correction_fraction)
            height += round_off((share - settings["mean_correction"]) * height, p.correction_fraction)
        height, too_high = rescale(height, 0, p.amplitude_bits)
        arrival = ((window.skipped + onset + settings["arrival"]) << p.time_fraction) + (
            distance if slope < 0 else -distance
        )
        own = (
            Flag.SINGULAR * (too_high or any(saturated for _, saturated in scaled))
            | Flag.TRUNCATED * (window.end - onset <= settings["rise"])
            | Flag.MISTIMED * mistimed
            | Flag.UNCERTAIN * (variance > settings["max_variance"])
        )
        arrival %= 1 << (p.time_bits + p.time_fraction)
        reports.append(Report(arrival, height, variance, baseline, flags | own, gap, np.array([a for a, _ in scaled])))
    return reports
