"""The largest value that any bin can take in each column, worked out from the same integers that the core holds."""

import numpy as np

from ...spec import grid
from ...spec.stream import Ints
from ..lib.arithmetic import round_off
from ..lib.curve import Curve


def _weighted_sums(values: Ints, length: int) -> Ints:
    """Return the weighted sum, as the core rounds it, of a bin of `length` at each lag. The last is past the table."""
    later = np.append(values, np.zeros(length, np.int64))[length:]
    return round_off((values - later) * grid.WEIGHTS[length], grid.WEIGHT_FRACTION)


def largest_of_pulse(curve: Curve, steps: int, coarsest: int) -> int:
    """Bound a basis vector's column. Bins start afresh at each onset, so none is longer than the pulse's own there."""
    edges = grid.knots(int(curve.edges[-1]), steps)
    first_lag = edges[np.minimum(np.searchsorted(np.diff(edges), np.arange(1 << coarsest) + 1), len(edges) - 1)]
    values = curve.values()
    sums = (_weighted_sums(values, length)[lag:] for length, lag in enumerate(first_lag, 1))
    return max(int(np.abs(part).max(initial=0)) for part in sums)


def largest_of_baseline(step: Curve, drop: int, coarsest: int) -> int:
    """Bound the baseline's column. A bin of any length can start anywhere in the transient after a break."""
    values, lengths = step.values(), range(1, (1 << coarsest) + 1)
    constants = round_off(np.arange(len(grid.WEIGHTS)) * grid.WEIGHTS << grid.WEIGHT_FRACTION, drop)
    return max(int(np.abs(constants[length] + _weighted_sums(values, length)).max()) for length in lengths)
