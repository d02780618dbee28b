"""Time after a pulse's onset, in intervals that grow with it: single samples at first, then `steps` to each octave.

A pulse changes ever more slowly, so its samples can be summed over these intervals, and its shape stored at their ends.
"""

import numpy as np

from .stream import Ints

MOST_DOUBLINGS = 8
"""A row of the fit sums at most 2⁸ samples."""

WEIGHT_FRACTION = 8
WEIGHTS = np.append(0, 2**WEIGHT_FRACTION / np.sqrt(np.arange(1, 2**MOST_DOUBLINGS + 1))).astype(np.int64)
"""1/√n, which gives a sum of n whitened samples the noise of one. Data and model share it, so its error is no bias."""


def doublings(lag: int, steps: int) -> int:
    """The interval that holds `lag` is 2 to this power long."""
    return max((lag // steps).bit_length() - 1, 0)


def intervals(span: int, steps: int) -> int:
    """How many cover that many samples."""
    power = doublings(span - 1, steps)
    return power * steps + ((span - 1) >> power) + 1


def knots(span: int, steps: int) -> Ints:
    """The edges of those intervals."""
    index = np.arange(intervals(span, steps) + 1)
    power = np.maximum(index // steps - 1, 0)
    return (index - power * steps) << power


def coarsest(span: int, steps: int) -> int:
    """For a template of that length, the longest row is 2 to this power."""
    return min(doublings(span - 1, steps), MOST_DOUBLINGS)


def rows_in(span: int, steps: int, power: int) -> int:
    """The rows after an onset that cover `span` samples, if none is longer than 2 to that power."""
    growing = min(span, 2 * steps << power)
    return intervals(growing, steps) + -(-(span - growing) >> power)
