"""Goodness of fit: whether the fitted model explains the rows around each pulse.

A pulse's *segment* is the rows from the last before its onset to the last before the next. The *lead* is the rows
before the first segment. Each has an *excess*: its sum of squared residuals, less what noise may give. A pulse is a
misfit if its excess is over the square of its *allowance* for the sensor's nonlinearity:

    shape × max(height, largest/4) + off_line × min(|height - typical|, height) + pile_up × overlaps

`largest` is the window's largest height. The *overlap* of two neighbours is the lower of their heights, halved for
about each decay time between them, and a pulse has one on either side. Judging each pulse apart keeps one fault from
taking its whole window with it. But the pulse after a misfit lies on that doubtful tail, and is one too. So are all,
if `LEAD_WEIGHT` times the lead's excess is too much for the largest pulse with all the window's overlaps.
"""

from typing import Any

import numpy as np

from ...spec.constants import LEAD_WEIGHT, MOST_EXPONENT, SPARE_BINS
from ...spec.stream import Ints
from ..frontend.windower import edges_of, gap_before
from ..lib.arithmetic import rescale, round_off, saturate
from ..lib.compiled import compiled


@compiled
def segments_of(window: Any, rows: Ints) -> Ints:
    """For each stored row, 0 in the lead, and then 1 for the first pulse and so on."""
    edges, segments, begun = edges_of(window, rows), np.empty(window.rows, np.int64), 0
    for i in range(window.rows):
        while begun < window.count and window.offsets[begun] <= edges[i + 1]:
            begun += 1
        segments[i] = begun
    return segments


@compiled
def find_misfits(window: Any, rows: Ints, columns: Ints, solution: Ints, exponents: Ints, c: Any) -> int:
    """A bit for each pulse to report, set if it is a misfit. `columns` are those that `solution` was fitted to."""
    coefficients = np.empty(len(solution), np.int64)
    for j in range(len(solution)):
        exponent = exponents[-1] - exponents[j] - c.solver_fraction + c.judged_fraction
        coefficients[j] = rescale(solution[j, 0], min(exponent, MOST_EXPONENT), c.judged_bits)[0]

    noise, segments, carried = (
        c.row_noise << window.noise_level,
        segments_of(window, rows),
        columns.shape[1] - window.rows,
    )
    excess = np.full(window.count + 1, -SPARE_BINS * noise)
    for i in range(columns.shape[1]):
        residual = -columns[-1, i] << c.judged_fraction
        for j in range(len(coefficients)):
            residual += columns[j, i] * coefficients[j]
        residual = saturate(round_off(residual, c.judged_fraction + c.misfit_drop), c.misfit_bits)[0]
        excess[0 if i < carried else segments[i - carried]] += residual**2 - noise

    heights, overlaps = np.maximum(coefficients[1 :: c.basis_vectors], 0), np.zeros(window.count + 1, np.int64)
    for j in range(window.count):
        overlaps[j] = min(heights[max(j - 1, 0)], heights[j]) >> min(gap_before(window, j) >> c.halving, 63)
    largest, misfits = heights.max(), 0
    for j in range(window.count):
        misfits |= (excess[j + 1] > _allowance(heights[j], largest, overlaps[j] + overlaps[j + 1], c) ** 2) << j
    bad_lead = LEAD_WEIGHT * excess[0] > _allowance(largest, largest, overlaps.sum(), c) ** 2
    return (misfits | misfits << 1 | -int(bad_lead)) & (1 << window.report) - 1


@compiled
def _allowance(height: int, largest: int, overlaps: int, c: Any) -> int:
    allowance = (
        c.allow_shape * max(height, largest >> 2)
        + c.allow_off_line * min(abs(height - (c.typical << c.typical_drop)), height)
        + c.allow_pile_up * saturate(overlaps, c.judged_bits)[0]
    )
    # One bit less than a residual, so that a residual which saturates is always too much.
    return saturate(round_off(allowance, c.allowance_fraction + c.misfit_drop), c.misfit_bits - 1)[0]
