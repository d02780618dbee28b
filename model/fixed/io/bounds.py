"""The largest value that any bin can take in each column, worked out from the same integers that the core holds."""

import numpy as np

from ...spec import grid
from ...spec.stream import Ints
from ..lib.arithmetic import round_column, round_off
from ..lib.compiled import compiled
from ..lib.curve import Curve


@compiled
def _extremes(values: Ints, first_lags: Ints, to_even: int) -> Ints:
    """Return the least and the greatest weighted sum, as the core rounds it, of a bin of 1, 2, 3... samples.

    Each length of bin can start at any lag from its entry in `first_lags` on, even past the table, which ends in a 0.
    """
    found = np.empty((len(first_lags), 2), np.int64)
    for length in range(1, len(first_lags) + 1):
        starts, low, high = values[first_lags[length - 1] :], 0, 0
        ends = starts[length:]
        for n in range(len(ends)):
            low, high = min(low, starts[n] - ends[n]), max(high, starts[n] - ends[n])
        for n in range(len(ends), len(starts)):
            low, high = min(low, starts[n]), max(high, starts[n])
        found[length - 1, 0] = round_column(low * grid.WEIGHTS[length], grid.WEIGHT_FRACTION, to_even)
        found[length - 1, 1] = round_column(high * grid.WEIGHTS[length], grid.WEIGHT_FRACTION, to_even)
    return found


def largest_of_pulse(curve: Curve, steps: int, coarsest: int, phases: int = 1) -> int:
    """Bound a basis vector's column. Bins start afresh at each onset, so none is longer than the pulse's own there."""
    edges = grid.knots(int(curve.edges[-1]) // phases, steps)
    first_lags = edges[np.minimum(np.searchsorted(np.diff(edges), np.arange(1 << coarsest) + 1), len(edges) - 1)]
    tables = np.ascontiguousarray(curve.by_phase(phases))
    return max(int(np.abs(_extremes(values, first_lags, int(phases > 1))).max()) for values in tables)


def largest_of_baseline(step: Curve, drop: int, coarsest: int) -> int:
    """Bound the baseline's column. A bin of any length can start anywhere in the transient after a break."""
    lengths = np.arange(1 << coarsest) + 1
    constants = round_off(lengths * grid.WEIGHTS[lengths] << grid.WEIGHT_FRACTION, drop)
    return int(np.abs(constants[:, None] + _extremes(step.values(), np.zeros_like(lengths), 0)).max())
