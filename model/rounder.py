"""Events rounded to the words that leave the core, which are small enough to go into telemetry whole."""

from .arithmetic import rescale, round_off
from .events import FRACTIONS, MANTISSA_BITS, WIDTHS, Flag
from .parameters import Parameters
from .reporter import Report


def round_event(pulse: Report, prior_level: int, parameters: Parameters) -> tuple[int, ...]:
    """The fields of `WORDS`."""
    p = parameters
    (height, too_high), (baseline, _), (prior, _) = (
        rescale(value, FRACTIONS[name] - p.amplitude_fraction, WIDTHS[name])
        for name, value in (("height", pulse.height), ("baseline", pulse.baseline), ("prior_level", prior_level))
    )
    arrival = round_off(pulse.arrival, p.time_fraction - FRACTIONS["arrival"]) % 2 ** (
        p.time_bits + FRACTIONS["arrival"]
    )
    exponent = max(pulse.variance.bit_length() - MANTISSA_BITS - 1, 0)
    variance = (exponent << MANTISSA_BITS) + (pulse.variance >> exponent)
    return arrival, height, variance, baseline, prior, int(pulse.flags | Flag.SINGULAR * too_high)
