"""A function of the time since an onset, as the core stores it: a parabola over each interval of `model.spec.grid`."""

from dataclasses import dataclass

import numpy as np

from ...spec import grid
from ...spec.stream import Floats, Ints
from .arithmetic import round_off


def remaining(values: Floats) -> Floats:
    """Return the sum from each sample to the end of the last axis, and then a 0.

    The sum over any bin is then the difference of two of these, however long the bin is.
    """
    sums = np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]
    return np.concatenate([sums, np.zeros((*values.shape[:-1], 1))], axis=-1)


@dataclass(frozen=True)
class Curve:
    knots: Ints
    """The value at the start of each interval, and 0 at the end of the last."""
    bends: Ints
    """For each interval, how far the value at its middle lies from a straight line between its knots."""
    edges: Ints

    @classmethod
    def of(cls, values: Floats, span: int, steps: int, bend_bits: int) -> "Curve":
        """Store `span` values, with `steps` knots to each octave. With no `bend_bits`, lines join the knots."""
        edges = grid.knots(span, steps)
        padded = np.append(values[:span], np.zeros(edges[-1] + 1 - span))
        knots, middles = np.rint(padded[edges]), padded[(edges[:-1] + edges[1:]) // 2]
        most = (1 << bend_bits >> 1) - (bend_bits > 0)
        bends = np.rint(middles - (knots[:-1] + knots[1:]) / 2).clip(-most, most) * (np.diff(edges) > 1)
        return cls(knots.astype(np.int64), bends.astype(np.int64), edges)

    def by_phase(self, phases: int) -> Ints:
        """Return phases × samples, for a curve whose lag is `phases` times the sample plus the phase."""
        return np.pad(self.values()[:-1].reshape(-1, phases).T, ((0, 0), (0, 1)))

    def values(self) -> Ints:
        """Return the value that the core interpolates at each lag, up to the last edge.

        At `u` lags into an interval of `h`, between the knots k₀ and k₁, it is

            k₀ + (k₁ - k₀) u/h + 4 bend (u/h)(1 - u/h)
        """
        lengths = np.diff(self.edges)
        of_intervals = (self.edges[:-1], lengths, self.knots[:-1], np.diff(self.knots), self.bends, np.log2(lengths))
        start, h, knot, rise, bend, log_h = (np.repeat(values.astype(np.int64), lengths) for values in of_intervals)
        u = np.arange(self.edges[-1]) - start
        return np.append(knot + round_off(u * (rise * h + 4 * bend * (h - u)), 2 * log_h), 0)
