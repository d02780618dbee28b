"""The core's configuration space, the same for every channel and every set of parameters."""

from dataclasses import dataclass
from enum import IntEnum

from .parameters import Parameters

INDEX_BITS = 16
REGION_BITS = 4
DATA_BITS = 32
FEEDBACK_TAPS = 8
"""Where the feedback taps start in `Region.TAPS`."""


class Region(IntEnum):
    """An address is `region << INDEX_BITS | index`."""

    SETTINGS = 0
    TAPS = 1
    STEP = 2
    LEVELS = 3
    BASIS = 4
    """Vector k is in region `BASIS + k`."""


@dataclass(frozen=True)
class Setting:
    index: int
    bits: int
    meaning: str
    signed: bool = False


def settings(parameters: Parameters) -> dict[str, Setting]:
    """The words of `Region.SETTINGS`. Reset clears them all."""
    p, span = parameters, parameters.span_bits
    taps = p.trigger_length.bit_length()
    return {
        "enable": Setting(0, 1, "The trigger may fire"),
        "signed_input": Setting(1, 1, "Samples are two's complement"),
        "invert": Setting(2, 1, "Pulses go downwards"),
        "trigger_length": Setting(3, taps, "Samples that the trigger's line is extrapolated from, m"),
        "trigger_weight": Setting(4, 2 * taps - 1, "The newest sample's weight, m(m - 1)/2"),
        "threshold": Setting(5, p.sample_bits + 2 * taps - 1, "Trigger threshold, in counts × trigger_weight"),
        "blank": Setting(6, span, "Samples after a break in which no peak counts"),
        "hold": Setting(7, span, "Samples for which a peak must stand"),
        "shadow": Setting(8, p.shadow_fraction, "Share of a peak that is added to the threshold"),
        "fade": Setting(9, span, "Samples in which that addition halves"),
        "order": Setting(10, p.order.bit_length(), "Whitener taps in use"),
        "dc_gain": Setting(11, p.table_fraction, "The whitener's gain at zero frequency"),
        "delay": Setting(12, span, "Samples from the template's start to the trigger's firing"),
        "lead": Setting(13, span, "Samples from a window's start to its first pulse"),
        "reach": Setting(14, span, "Samples from a window's first pulse to its end"),
        "settle": Setting(15, span, "Samples after which a pulse is reported"),
        "guard": Setting(16, span, "Fewest samples from a pulse to a window's end"),
        "length": Setting(17, span, "Table words in use"),
        "basis_shift": Setting(18, 6, "Bits to drop from amplitude × basis word to get a whitened sample"),
        "arrival": Setting(19, span, "Samples from the template's start to the arrival"),
        "rise": Setting(20, span, "A pulse with no more samples than this is flagged as truncated"),
        "max_shift": Setting(21, p.shift_bits, "A larger arrival correction is flagged as mistimed"),
        "max_variance": Setting(22, p.variance_bits, "A larger variance is flagged as uncertain"),
        "curvature": Setting(23, p.curvature_fraction - 3, "Height correction per squared shift", signed=True),
        "mean_correction": Setting(24, p.correction_fraction - 2, "Taken off that correction", signed=True),
    }
