"""How a fitted height depends on its pulse's distance from the trigger, measured on the strongest line.

The template's second difference predicts this only for a rise that spans many samples. A faster one is aliased.
"""

import numpy as np

from ..spec.calibration import ChannelCalibration
from ..spec.events import Table
from ..spec.stream import Floats, Ints
from .settings import MOST_CURVATURE
from .survey import robust_sigma, shifts_of

_LINE, _ALONE = 0.02, 0.01
"""As shares of the typical height: how near to it a pulse must be, and the most tail level under it or the next."""
_FEWEST, _PASSES = 50, 4
_SIGNIFICANT = 25.0
"""The least fall in χ² for which the dependence is believed."""


def flatten_arrival(cal: ChannelCalibration, onsets: Ints, fits: Table) -> tuple[Floats, float]:
    """Return the basis and the curvature with which a height depends on neither the shift nor its square."""
    basis, misses = np.array(cal.basis), fits["height"] - cal.typical_height
    alone = np.abs(fits["prior_level"]) < _ALONE * cal.typical_height
    chosen = (fits["flags"] == 0) & (np.abs(misses) < _LINE * cal.typical_height) & alone & np.append(alone[1:], True)
    if chosen.sum() < _FEWEST:
        return basis, cal.curvature
    terms, misses = np.vander(shifts_of(fits, onsets, cal)[chosen], 3), misses[chosen]
    kept, found = np.ones(len(misses), bool), np.zeros(3)
    for _ in range(_PASSES):
        found = np.linalg.lstsq(terms[kept], misses[kept])[0]
        left = misses - terms @ found
        kept = np.abs(left - np.median(left)) <= 4 * robust_sigma(left)
    if np.var(terms[kept] @ found) * kept.sum() <= _SIGNIFICANT * np.var((misses - terms @ found)[kept]):
        return basis, cal.curvature
    bend, slope = found[:2] / cal.typical_height
    # A share of the template in the slope vector moves each height in proportion to its shift.
    basis[1] -= slope * basis[0]
    return basis, float(np.clip(cal.curvature - bend, -MOST_CURVATURE, MOST_CURVATURE))
