"""The largest value that any bin can take in each column, worked out from the same integers that the core holds."""

import numpy as np

from ...spec import grid
from ...spec.stream import Ints
from ..lib.arithmetic import round_column, round_off
from ..lib.curve import Curve


def _extremes(tables: Ints, first_lags: Ints, to_even: int) -> Ints:
    """Return the least and the greatest weighted sum, as the core rounds it, of a bin of 1, 2, 3... samples.

    `tables` are lags × phases, and end in 0. Each length of bin can start at any lag from its entry in `first_lags` on,
    even past their end.
    """
    end, found = len(tables), np.empty((len(first_lags), 2), np.int64)
    padded = np.ascontiguousarray(np.pad(tables, ((0, len(first_lags)), (0, 0))))
    for length, first in enumerate(first_lags.tolist(), 1):
        sums = padded[first:end] - padded[first + length : end + length]
        found[length - 1] = sums.min(initial=0), sums.max(initial=0)
    return round_column(found * grid.WEIGHTS[1 : len(found) + 1, None], grid.WEIGHT_FRACTION, to_even)


def largest_of_pulse(curve: Curve, steps: int, coarsest: int, phases: int = 1) -> int:
    """Bound a basis vector's column. Bins start afresh at each onset, so none is longer than the pulse's own there."""
    edges = grid.knots(int(curve.edges[-1]) // phases, steps)
    first_lags = edges[np.minimum(np.searchsorted(np.diff(edges), np.arange(1 << coarsest) + 1), len(edges) - 1)]
    return int(np.abs(_extremes(curve.by_phase(phases).T, first_lags, int(phases > 1))).max())


def largest_of_baseline(step: Curve, drop: int, coarsest: int) -> int:
    """Bound the baseline's column. A bin of any length can start anywhere in the transient after a break."""
    lengths = np.arange(1 << coarsest) + 1
    constants = round_off(lengths * grid.WEIGHTS[lengths] << grid.WEIGHT_FRACTION, drop)
    return int(np.abs(constants[:, None] + _extremes(step.values()[:, None], np.zeros_like(lengths), 0)).max())
