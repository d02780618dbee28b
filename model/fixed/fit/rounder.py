"""Events rounded to the words that leave the core, which are small enough to go into telemetry whole.

Each word is its value × 2^`FRACTIONS`, rounded to nearest and saturated to its `WIDTHS`. Arrival wraps round instead.
"""

from ...spec.events import FRACTIONS, MANTISSA_BITS, SINGULAR, WIDTHS
from ...spec.parameters import Parameters
from ..lib.arithmetic import magnitude_bits, overflows, round_off, saturate
from .history import Report


def round_event(report: Report, tail_level: int, p: Parameters) -> dict[str, int]:
    """Return an event's words by name: those of `WORDS`, and then any `EXTRAS`."""

    def rounded(amplitude: int, word: str) -> int:
        return round_off(amplitude, p.amplitude_fraction - FRACTIONS[word])

    height, *extras = (rounded(amplitude, "height") for amplitude in (report.height, *report.amplitudes[2:]))
    arrival = round_off(report.arrival, p.time_fraction - FRACTIONS["arrival"])
    # The variance becomes a floating-point code: it keeps its top bit, and `MANTISSA_BITS` more.
    exponent = max(magnitude_bits(report.variance) - MANTISSA_BITS - 1, 0)
    return {
        "arrival": arrival % (1 << p.time_bits + FRACTIONS["arrival"]),
        "height": saturate(height, WIDTHS["height"]),
        "variance": (exponent << MANTISSA_BITS) + (report.variance >> exponent),
        "baseline": saturate(rounded(report.baseline, "baseline"), WIDTHS["baseline"]),
        "prior_level": saturate(rounded(tail_level, "prior_level"), WIDTHS["prior_level"]),
        "flags": report.flags | SINGULAR * overflows(WIDTHS["height"], height, *extras),
        **{name: saturate(extra, WIDTHS["height"]) for name, extra in zip(p.extras, extras, strict=True)},
    }
