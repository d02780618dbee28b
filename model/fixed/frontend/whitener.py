"""The ARMA(p,p) whitener: the paper's W, which turns the data d into d̃ = W d, whose noise is white.

The filter `ar(z)/ma(z)` is split into its gain at zero frequency and a recursion on the input's differences Δ:

    v[n] = Σ forward[i] Δ[n - i] - Σ feedback[i] v[n - 1 - i]        whitened[n] = level[n] / 2^dc_shift + v[n]

The baseline's weight is then exact however the taps round, and a constant input leaves the recursion undriven.
Rounding could keep an undriven recursion cycling, but only inside a dead band that `Taps.of` bounds. After `order`
samples in that band the state is cleared, so there is no limit cycle.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import mul

import numpy as np
from scipy.signal import lfilter

from ...spec.calibration import Whitener
from ...spec.errors import MultipulseError
from ...spec.parameters import Parameters
from ...spec.stream import Floats, Ints
from ..lib.arithmetic import round_off
from .delay import Delayed

MOST_DC_SHIFT = 15
_LONGEST_RESPONSE = 1 << 21


def whiten(samples: Iterable[Delayed], taps: "Taps") -> Iterator[int]:
    """Yield the whitened samples, with `whitened_fraction` fraction bits. v has `guard_bits` more."""
    p, forward, feedback = taps.parameters, taps.forward.tolist(), taps.feedback.tolist()
    order, dead_band = len(forward), 1 << p.guard_bits - 1
    differences, v, last, still = [0] * order, [0] * order, 0, 0  # Both lists have the newest first.
    for sample in samples:
        if sample.is_break or still == order:
            differences, v, still = [0] * order, [0] * order, 0
        differences = [0 if sample.is_break else sample.level - last, *differences[:-1]]
        total = (sum(map(mul, forward, differences)) << p.state_fraction) - sum(map(mul, feedback, v))
        v = [round_off(total, p.coefficient_fraction), *v[:-1]]
        yield round_off((sample.level << p.state_fraction - taps.dc_shift) + v[0], p.guard_bits)
        still = still + 1 if differences[0] == 0 and -dead_band <= v[0] < dead_band else 0
        last = sample.level


@dataclass(frozen=True)
class Taps:
    """A whitener's coefficients as integers, scaled so that no input can overflow a word."""

    dc_shift: int
    forward: Ints
    feedback: Ints
    scale: float
    """The filter is this times `ar/ma`."""
    parameters: Parameters

    @classmethod
    def of(cls, whitener: Whitener, parameters: Parameters, halvings: int = 0) -> "Taps":
        """Round a whitener, at the largest safe gain. That gain is halved `halvings` times, up to `MOST_DC_SHIFT`."""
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
        gain = ar.sum() / ma.sum()
        dc_shift = int(np.ceil(np.log2(np.abs(whitener.apply(impulse)).sum() / gain / 0.98)))
        if dc_shift > MOST_DC_SHIFT:
            raise MultipulseError("has a whitener that hides the baseline; try a lower --order")
        dc_shift = min(dc_shift + halvings, MOST_DC_SHIFT)
        scale = 2.0**-dc_shift / gain
        forward = np.rint(np.cumsum(scale * (ar - gain * ma))[:-1] * unit).astype(np.int64)
        taps = cls(dc_shift, forward, feedback, float(scale), parameters)
        largest = np.abs(np.concatenate([forward, feedback])).max()
        if np.abs(taps.filter(impulse)).sum() > 0.999 or largest >> (parameters.coefficient_bits - 1):
            raise MultipulseError("has a whitener that could overflow once it is rounded; try a lower --order")
        return taps

    def filter(self, values: Floats) -> Floats:
        """Filter along the last axis with these rounded taps, but with no rounding of the signal."""
        unit = 2.0**self.parameters.coefficient_fraction
        recursion = lfilter(self.forward / unit, np.append(1.0, self.feedback / unit), np.diff(values, prepend=0.0))
        return values / 2.0**self.dc_shift + np.asarray(recursion)


def _impulse(denominator: Floats) -> Floats:
    """Return an impulse with enough zeros after it for the response of `1/denominator` to fall by e⁻⁶⁰."""
    slowest = float(np.abs(np.roots(denominator)).max(initial=0))
    if slowest > 1 - 60 / _LONGEST_RESPONSE:
        raise MultipulseError("has a whitener that is unstable once it is rounded; try a lower --order")
    return np.eye(1, int(60 / (1 - slowest)))[0]
