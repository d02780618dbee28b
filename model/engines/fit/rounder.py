"""The rounder, compiled. `model.fixed.fit.rounder` is the specification."""

import numpy as np

from ...spec.events import FRACTIONS, MANTISSA_BITS, SINGULAR, WIDTHS
from ...spec.stream import Ints
from ..lib.arithmetic import magnitude_bits, rescale, round_off
from ..lib.compiled import compiled
from .constants import Constants
from .reporter import AMPLITUDES, ARRIVAL, BASELINE, FLAGS, HEIGHT, VARIANCE

_HEIGHT, _BASELINE, _TAIL_LEVEL = ((FRACTIONS[name], WIDTHS[name]) for name in ("height", "baseline", "prior_level"))
_ARRIVAL_FRACTION = FRACTIONS["arrival"]


@compiled
def _to_word(amplitude: int, word: tuple[int, int], constants: Constants) -> tuple[int, bool]:
    """Round an amplitude to a word of the given fraction bits and width, and say whether it saturated."""
    return rescale(amplitude, word[0] - constants.amplitude_fraction, word[1])


@compiled
def round_event(pulse: Ints, tail_level: int, constants: Constants, event: np.void, extras: Ints) -> None:
    """Fill `event`, which has the layout `WORDS`, and its `extras` from a report."""
    event["height"], too_high = _to_word(pulse[HEIGHT], _HEIGHT, constants)
    for k in range(len(extras)):
        extras[k], limited = _to_word(pulse[AMPLITUDES + 2 + k], _HEIGHT, constants)
        too_high |= limited
    event["baseline"] = _to_word(pulse[BASELINE], _BASELINE, constants)[0]
    event["prior_level"] = _to_word(tail_level, _TAIL_LEVEL, constants)[0]
    arrival = round_off(pulse[ARRIVAL], constants.time_fraction - _ARRIVAL_FRACTION)
    event["arrival"] = arrival & (1 << constants.time_bits + _ARRIVAL_FRACTION) - 1
    exponent = max(magnitude_bits(pulse[VARIANCE]) - MANTISSA_BITS - 1, 0)
    event["variance"] = (exponent << MANTISSA_BITS) + (pulse[VARIANCE] >> exponent)
    event["flags"] = pulse[FLAGS] | SINGULAR * too_high
