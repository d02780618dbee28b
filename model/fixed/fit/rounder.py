"""Events rounded to the words that leave the core, which are small enough to go into telemetry whole."""

from typing import Any

from ...spec.events import FRACTIONS, MANTISSA_BITS, SINGULAR, WIDTHS
from ...spec.stream import Ints
from ..lib.arithmetic import magnitude_bits, rescale, round_off
from ..lib.compiled import compiled
from .reporter import AMPLITUDES, ARRIVAL, BASELINE, FLAGS, HEIGHT, VARIANCE

_HEIGHT, _BASELINE, _PRIOR = ((FRACTIONS[name], WIDTHS[name]) for name in ("height", "baseline", "prior_level"))
_ARRIVAL_FRACTION = FRACTIONS["arrival"]


@compiled
def round_event(pulse: Ints, prior_level: int, c: Any, event: Any, extras: Ints) -> None:
    """Fill `event`, which has the layout `WORDS`, and its `extras` from a report."""
    event.height, too_high = rescale(pulse[HEIGHT], _HEIGHT[0] - c.amplitude_fraction, _HEIGHT[1])
    for k in range(len(extras)):
        extras[k], limited = rescale(pulse[AMPLITUDES + 2 + k], _HEIGHT[0] - c.amplitude_fraction, _HEIGHT[1])
        too_high |= limited
    event.baseline = rescale(pulse[BASELINE], _BASELINE[0] - c.amplitude_fraction, _BASELINE[1])[0]
    event.prior_level = rescale(prior_level, _PRIOR[0] - c.amplitude_fraction, _PRIOR[1])[0]
    arrival = round_off(pulse[ARRIVAL], c.time_fraction - _ARRIVAL_FRACTION)
    event.arrival = arrival & (1 << c.time_bits + _ARRIVAL_FRACTION) - 1
    exponent = max(magnitude_bits(pulse[VARIANCE]) - MANTISSA_BITS - 1, 0)
    event.variance = (exponent << MANTISSA_BITS) + (pulse[VARIANCE] >> exponent)
    event["flags"] = pulse[FLAGS] | SINGULAR * too_high
