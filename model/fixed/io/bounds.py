"""The largest value that any row can take in each column, from the very integers that the core holds."""

import numpy as np

from ...spec import grid
from ...spec.stream import Ints
from ..lib.curve import Curve


def _weighted_sums(values: Ints, length: int) -> Ints:
    """Of the row of that length that starts at each lag, rounded as in the core. The last is beyond the table."""
    later = np.append(values, np.zeros(length, np.int64))[length:]
    return ((values - later) * grid.WEIGHTS[length] + (1 << grid.WEIGHT_FRACTION - 1)) >> grid.WEIGHT_FRACTION


def largest_of_pulse(curve: Curve, steps: int, coarsest: int) -> int:
    """Rows start again at each onset, so none at some lag under a pulse is longer than that pulse's own would be."""
    edges = grid.knots(int(curve.edges[-1]), steps)
    first_lag = edges[np.minimum(np.searchsorted(np.diff(edges), np.arange(1 << coarsest) + 1), len(edges) - 1)]
    values = curve.values()
    sums = (_weighted_sums(values, length)[lag:] for length, lag in enumerate(first_lag, 1))
    return max(int(np.abs(part).max(initial=0)) for part in sums)


def largest_of_baseline(step: Curve, drop: int, coarsest: int) -> int:
    """A row of any length can start anywhere in the transient after a break."""
    values, lengths = step.values(), range(1, (1 << coarsest) + 1)
    constants = (((n * int(grid.WEIGHTS[n]) << grid.WEIGHT_FRACTION) + (1 << drop >> 1)) >> drop for n in lengths)
    return max(int(np.abs(c + _weighted_sums(values, n)).max()) for n, c in zip(lengths, constants, strict=True))
