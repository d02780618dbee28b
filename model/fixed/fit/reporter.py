"""From a window's solution to its events."""

from typing import Any

import numpy as np

from ...spec.events import CLIPPED, MISFIT, MISTIMED, SINGULAR, TRUNCATED, UNCERTAIN
from ...spec.stream import Ints
from ..lib.arithmetic import rescale, round_off
from ..lib.compiled import compiled

ARRIVAL, HEIGHT, VARIANCE, BASELINE, FLAGS, AMPLITUDES = range(6)
"""The columns of a report: an event that still lacks its prior level, and from there on its pulse's amplitudes."""

FAILURES = SINGULAR | CLIPPED
"""With these flags, a pulse's amplitudes and baseline are of no use to later windows."""


@compiled
def report(window: Any, flags: int, misfits: int, solution: Ints, exponents: Ints, c: Any) -> tuple[Ints, int]:
    """A report for each pulse, and the baseline's sum over a carried row.

    `flags` are the whole window's so far, and `misfits` has a bit for each pulse.
    """
    unit = exponents[-1] - c.solver_fraction
    level, saturated = rescale(solution[0, 0], unit - exponents[0] + c.baseline_shift, c.amplitude_bits)
    carry = rescale(solution[0, 0], unit - exponents[0] + c.carry_shift, c.carry_bits)[0]
    origin = (0xFFFF - window.origin if c.invert else window.origin) - 0x8000 * c.signed_input
    flags |= SINGULAR * saturated

    reports = np.empty((window.report, AMPLITUDES + c.basis_vectors), np.int64)
    for index in range(window.report):
        column, pulse, saturated = 1 + c.basis_vectors * index, reports[index], False
        for k in range(c.basis_vectors):
            exponent = unit - exponents[column + k] + c.basis_shift
            pulse[AMPLITUDES + k], limited = rescale(solution[column + k, 0], exponent, c.amplitude_bits)
            saturated |= limited
        height, slope = pulse[AMPLITUDES], pulse[AMPLITUDES + 1] << c.slope_shift
        exponent = c.variance_shift + window.noise_level - 2 * exponents[column]
        inverse = max(rescale(solution[column, 1 + column], exponent, c.variance_bits + 1)[0], 0)
        pulse[VARIANCE] = round_off(inverse * c.variance_scale, c.scale_fraction)

        timed = abs(slope) < height << (c.shift_bits - c.time_fraction)
        distance = (abs(slope) << c.time_fraction) // height if timed else 0
        mistimed = not timed or distance > c.max_shift or height >> c.amplitude_fraction < c.least_height
        if not mistimed:
            bend = round_off(c.curvature * distance, c.time_fraction)
            share = round_off(bend * distance, c.time_fraction + c.curvature_fraction - c.correction_fraction)
            height += round_off((share - c.mean_correction) * height, c.correction_fraction)
        pulse[HEIGHT], too_high = rescale(height, 0, c.amplitude_bits)
        nominal = (window.start + window.offsets[index] + c.arrival) << c.time_fraction
        pulse[ARRIVAL] = (nominal + (distance if slope < 0 else -distance)) & (1 << c.time_bits + c.time_fraction) - 1
        pulse[BASELINE] = (origin << c.amplitude_fraction) + (-level if c.invert else level)
        pulse[FLAGS] = (
            flags
            | SINGULAR * (too_high or saturated)
            | TRUNCATED * (window.length - window.offsets[index] <= c.rise)
            | MISTIMED * mistimed
            | MISFIT * (misfits >> index & 1)
            | UNCERTAIN * (pulse[VARIANCE] > c.max_variance)
        )
    return reports, carry
