"""The fixed-point whitener, compiled. `model.fixed.frontend.whitener` is the specification."""

import numpy as np

from ...fixed.frontend.whitener import Taps
from ...spec.stream import Ints, Marks
from ..lib.arithmetic import round_off
from ..lib.compiled import compiled

_Words = tuple[int, ...]


class FixedWhitener:
    """One channel's whitener."""

    def __init__(self, taps: Taps) -> None:
        p, zeros = taps.parameters, (0,) * len(taps.forward)
        self._taps = (tuple((taps.forward << p.state_fraction).tolist()), tuple(taps.feedback.tolist()))
        self._shifts = (p.state_fraction - taps.dc_shift, p.coefficient_fraction, p.guard_bits)
        self._zeros = zeros
        self.state = (zeros, zeros, 0, 0)
        """The past differences and outputs of the recursion, the last level, and the samples in the dead band."""

    def push(self, levels: Ints, breaks: Marks) -> Ints:
        whitened, self.state = _recurse(levels, breaks, *self._taps, *self._shifts, self._zeros, *self.state)
        return whitened


@compiled
def _recurse(
    levels: Ints,
    breaks: Marks,
    forward: _Words,
    feedback: _Words,
    dc_scale: int,
    fraction: int,
    guard: int,
    zeros: _Words,
    inputs: _Words,
    outputs: _Words,
    level: int,
    still: int,
) -> tuple[Ints, tuple[_Words, _Words, int, int]]:
    """Return the whitened samples and the new state. Tuples give each order its own loop, with them in registers."""
    order, whitened, dead_band = len(forward), np.empty(len(levels), np.int64), 1 << (guard - 1)
    for n in range(len(levels)):
        if breaks[n] or still == order:
            inputs, outputs, still = zeros, zeros, 0
            level = levels[n] if breaks[n] else level
            whitened[-1] = 0  # A store keeps this rare case a branch, for which the recursion need not wait.
        inputs, level = (levels[n] - level,) + inputs[:-1], levels[n]  # noqa: RUF005
        # Single products can wrap around 64 bits. Their sum cannot, so it comes out right.
        total = 1 << (fraction - 1)
        for i in range(order - 1, -1, -1):
            total += forward[i] * inputs[i] - feedback[i] * outputs[i]
        outputs = (total >> fraction,) + outputs[:-1]  # noqa: RUF005
        whitened[n] = round_off((level << dc_scale) + outputs[0], guard)
        still = (still + 1) * ((inputs[0] == 0) & (outputs[0] >= -dead_band) & (outputs[0] < dead_band))
    return whitened, (inputs, outputs, level, still)
