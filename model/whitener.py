"""The fixed-point ARMA whitener.

The filter `ar(z)/ma(z)` is split into its gain at zero frequency and a recursion on the input's differences Δ:

    v[n] = Σ forward[i] Δ[n - i] - Σ feedback[i] v[n - 1 - i]        whitened[n] = dc_gain × level[n] + v[n]

The baseline's weight is then exact however the taps round, and a constant input leaves the recursion undriven.
Rounding could keep an undriven recursion cycling, but only inside a dead band that `Taps.of` bounds. After `order`
samples in that band the state is cleared, so there is no limit cycle.
"""

from dataclasses import dataclass

import numba
import numpy as np
from scipy.signal import lfilter

from .arithmetic import round_off
from .calibration import Whitener
from .errors import MultipulseError
from .parameters import Parameters
from .stream import Floats, Ints, Marks

_LONGEST_RESPONSE = 1 << 21


@dataclass(frozen=True)
class Taps:
    """A whitener's coefficients as integers, scaled so that no input can overflow a word."""

    dc_gain: int
    forward: Ints
    feedback: Ints
    scale: float
    """The filter is this times `ar/ma`."""
    parameters: Parameters

    @classmethod
    def of(cls, whitener: Whitener, parameters: Parameters) -> "Taps":
        ar, ma, unit = np.array(whitener.ar), np.array(whitener.ma), 2.0**parameters.coefficient_fraction
        feedback = np.rint(ma[1:] * unit).astype(np.int64)
        rounded = np.append(1.0, feedback / unit)
        impulse = _impulse(rounded)
        # Each rounding errs by half a state step at most, and the recursion multiplies that by this at most.
        amplification = np.abs(lfilter([1.0], rounded, impulse)).sum()
        if amplification > 2.0 ** (parameters.guard_bits - 1):
            raise MultipulseError(
                f"has a whitener that multiplies its rounding errors by {amplification:.3g}; try a lower --order"
            )
        gain, table_unit = ar.sum() / ma.sum(), 2.0**parameters.table_fraction
        dc_gain = int(0.98 * gain / np.abs(whitener.apply(impulse)).sum() * table_unit)
        if dc_gain < 4:
            raise MultipulseError("has a whitener that hides the baseline; try a lower --order")
        scale = dc_gain / table_unit / gain
        forward = np.rint(np.cumsum(scale * (ar - gain * ma))[:-1] * unit).astype(np.int64)
        taps = cls(dc_gain, forward, feedback, float(scale), parameters)
        largest = np.abs(np.concatenate([forward, feedback])).max()
        if np.abs(taps.filter(impulse)).sum() > 0.999 or largest >> (parameters.coefficient_bits - 1):
            raise MultipulseError("has a whitener that could overflow once it is rounded; try a lower --order")
        return taps

    def filter(self, values: Floats) -> Floats:
        """What these taps do along the last axis, with no rounding of the signal."""
        unit = 2.0**self.parameters.coefficient_fraction
        recursion = lfilter(self.forward / unit, np.append(1.0, self.feedback / unit), np.diff(values, prepend=0.0))
        return self.dc_gain / 2.0**self.parameters.table_fraction * values + np.asarray(recursion)


def _impulse(denominator: Floats) -> Floats:
    """An impulse that is long enough for a response to fall by e⁻⁶⁰."""
    slowest = float(np.abs(np.roots(denominator)).max(initial=0))
    if slowest > 1 - 60 / _LONGEST_RESPONSE:
        raise MultipulseError("has a whitener that is unstable once it is rounded; try a lower --order")
    return np.eye(1, int(60 / (1 - slowest)))[0]


class FixedWhitener:
    """One channel's whitener."""

    def __init__(self, taps: Taps) -> None:
        self._taps = taps
        self._state = np.zeros((3, len(taps.forward)), np.int64)
        self._level = 0

    def push(self, levels: Ints, breaks: Marks) -> Ints:
        taps, p = self._taps, self._taps.parameters
        differences = np.where(breaks, 0, np.diff(levels, prepend=self._level))
        self._level = int(levels[-1])
        recursion = _recurse(
            differences,
            breaks,
            taps.forward << p.state_fraction,
            taps.feedback,
            self._state,
            p.coefficient_fraction,
            1 << (p.guard_bits - 1),
        )
        return round_off((taps.dc_gain * levels << (p.state_fraction - p.table_fraction)) + recursion, p.guard_bits)


@numba.njit(cache=True)
def _recurse(
    differences: Ints, breaks: Marks, forward: Ints, feedback: Ints, state: Ints, fraction: int, dead_band: int
) -> Ints:
    # Single products can wrap around 64 bits. Their sum cannot, so it comes out right.
    inputs, outputs, still = state[0], state[1], state[2]
    order, result = len(forward), np.empty_like(differences)
    for n in range(len(differences)):
        if breaks[n] or still[0] == order:
            state[:] = 0
        for i in range(order - 1, 0, -1):
            inputs[i] = inputs[i - 1]
        inputs[0] = differences[n]
        total = 1 << (fraction - 1)
        for i in range(order):
            total += forward[i] * inputs[i] - feedback[i] * outputs[i]
        for i in range(order - 1, 0, -1):
            outputs[i] = outputs[i - 1]
        result[n] = outputs[0] = total // (1 << fraction)
        still[0] = still[0] + 1 if inputs[0] == 0 and -dead_band <= outputs[0] < dead_band else 0
    return result
