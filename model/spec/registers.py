"""The register map. The hardware, its SystemRDL, its C header and its page of documentation all come from here.

Addresses here count 32-bit words; on the bus they are four times as large. They do not depend on the parameters.
"""

from dataclasses import dataclass, fields
from enum import IntEnum

from .parameters import Parameters

INDEX_BITS = 15
ADDRESS_BITS = INDEX_BITS + 3
DATA_BITS = 32
FIRST_SETTING = 0x100
"""From here up, addresses belong to the selected channel's calibration."""
FEEDBACK_TAPS = 8
"""Where the feedback taps start in `Region.TAPS`."""
BENDS = 0x400
"""Where a table's bends start in its region, after its knots."""
ECHO = 0x400
"""Where the trigger's echo starts in `Region.TAPS`."""
ECHO_SETTINGS = ("use_echo", "echo_stride")
"""These and the echo are only in a core with `close_pairs`."""
FIRST_APID = 0x100
IDENTITY = 0x4D50_0001
"""'MP', and the version of this map."""


class Region(IntEnum):
    """An address is `region << INDEX_BITS | index`."""

    REGISTERS = 0
    TAPS = 1
    STEP = 2
    LEVELS = 3
    BASIS = 4
    """Vector k is in region `BASIS + k`."""


@dataclass(frozen=True)
class Register:
    address: int
    bits: int
    meaning: str
    signed: bool = False
    """Signed words read back with their sign extended."""
    access: str = "rw"
    reset: int | None = 0
    words: int = 1


def controls(parameters: Parameters) -> dict[str, Register]:
    """The registers that all channels share."""
    sizes = {
        f"size_{field.name}": Register(0x20 + index, 32, f"The parameter {field.name}", access="r", reset=value)
        for index, field in enumerate(fields(parameters))
        for value in [getattr(parameters, field.name)]
    }
    return {
        "identity": Register(0, 32, "0x4D50, then the version of this map", access="r", reset=IDENTITY),
        "idle": Register(1, 1, "Nothing more will be sent until more samples come", access="r", reset=None),
        "use_adc": Register(2, 1, "Take samples from the adc port, not from s_axis"),
        "channel": Register(3, 12, "The channel whose counters and calibration the map shows"),
        "apid": Register(4, 11, "The APID of event packets. Housekeeping has the next", reset=FIRST_APID),
        "packet_timeout": Register(5, 32, "Cycles after which an event packet is sent though not full", reset=1 << 22),
        "housekeeping_period": Register(6, 32, "Cycles between rounds of housekeeping, or 0 for none"),
        "flush": Register(7, 1, "Write 1 to send the open event packet now", access="w"),
        "send_housekeeping": Register(8, 1, "Write 1 to send a round of housekeeping now", access="w"),
        "first_channel": Register(9, 12, "Added to each channel's number in packets, to tell lanes apart"),
        **sizes,
    }


def counters() -> dict[str, Register]:
    """The selected channel's counters. They start at 0 on reset, and wrap."""
    meanings = {
        "triggers": "Pulses that fired the trigger",
        "events": "Events that left the fit. The channel is drained when this equals triggers",
        "flagged": "Events with any flag",
        "lost": "Samples from the adc port that were dropped or shed (low 32 bits)",
        "live": "Samples taken while enabled (low 32 bits)",
        "corrected": "Wrong bits that a hardened core has corrected in memory, for all channels",
        "uncorrected": "Times that it found a word beyond correction (16 bits)",
        "restarts": "Times that it has restarted by itself (16 bits)",
    }
    return {name: Register(0x80 + i, 32, meaning, access="r") for i, (name, meaning) in enumerate(meanings.items())}


def settings(parameters: Parameters) -> dict[str, Register]:
    """The single words of a channel's calibration."""
    p, span = parameters, parameters.span_bits
    taps = p.trigger_length.bit_length()
    # New settings go at the end, as the order gives the addresses. A negative width is signed.
    layout = {
        "enable": (1, "The trigger may fire. The rest can be written only while this is 0 and the channel drained"),
        "signed_input": (1, "Samples are two's complement"),
        "invert": (1, "Pulses go downwards"),
        "trigger_length": (taps, "Samples that the trigger's line is extrapolated from, m"),
        "trigger_weight": (2 * taps - 1, "The newest sample's weight, m(m - 1)/2"),
        "threshold": (p.sample_bits + 2 * taps - 1, "Trigger threshold, in counts times trigger_weight"),
        "blank": (span, "Samples after a break in which no peak counts"),
        "hold": (span, "Samples for which a peak must stand"),
        "shadow": (p.shadow_fraction, "Share of a peak that is added to the threshold"),
        "fade": (span, "Samples in which that addition halves"),
        "order": (p.order.bit_length(), "Whitener taps in use"),
        "dc_shift": (4, "The whitener's gain at zero frequency is 1 over 2 to this power"),
        "delay": ((p.delay_length - 1).bit_length(), "Samples from the template's start to the trigger's firing"),
        "coarsest": (4, "The longest row sums 2 to this power samples"),
        "lead_rows": (p.rows.bit_length(), "Rows before a window's first pulse"),
        "reach": (span, "Samples from a window's first pulse to its end"),
        "settle": (span, "Samples after which a pulse is reported"),
        "guard": (span, "Fewest samples from a pulse to a window's end"),
        "length": (span, "Samples that the tables in use cover"),
        "basis_shift": (6, "Bits to drop from amplitude times basis word to get a whitened sample"),
        "arrival": (span, "Samples from the template's start to the arrival"),
        "rise": (span, "A pulse with no more samples than this is flagged as truncated"),
        "max_shift": (p.shift_bits, "A larger arrival correction is flagged as mistimed"),
        "max_variance": (p.variance_bits, "A larger variance is flagged as uncertain"),
        "curvature": (3 - p.curvature_fraction, "Height correction per squared shift"),
        "mean_correction": (2 - p.correction_fraction, "Taken off that correction"),
        "variance_shift": (6, "With variance_scale, turns the inverse's diagonal into counts squared"),
        "variance_scale": (p.scale_fraction, "A fraction from 1/2 to 1"),
        "slope_shift": (3, "Bits by which basis vector 1 was scaled up, to fill its words"),
        "step_drop": (5, "Bits to drop from the baseline's column, to fit its word"),
        "baseline_shift": (-7, "The power of two from the baseline's unknown to its level"),
        "carry_shift": (-7, "The power of two from that unknown to the sum over a longest row"),
        "least_height": (12, "A lower pulse, in counts, is flagged as mistimed"),
        "row_noise": (18, "The squared residual that noise may give a row"),
        "typical": (18, "The height at which the template is right, as a column's coefficient"),
        "allow_shape": (16, "The residual allowed in any pulse, per unit of that coefficient"),
        "allow_off_line": (16, "The same, per unit of its distance from typical"),
        "allow_pile_up": (16, "The same, for a pulse that is close to another"),
        "halving": (4, "That allowance halves in 2 to this power samples"),
        "use_echo": (1, "The trigger takes each pulse's echo off its output"),
        "echo_stride": (3, "Each word of the echo stands for 2 to this power samples"),
    }
    return {
        name: Register(FIRST_SETTING + index, abs(bits), meaning, signed=bits < 0)
        for index, (name, (bits, meaning)) in enumerate(layout.items())
        if p.close_pairs or name not in ECHO_SETTINGS
    }


def tables(parameters: Parameters) -> dict[str, Register]:
    """The arrays of a channel's calibration. Reset need not clear them. `model.fixed.lib.curve` describes knots and bends."""
    p = parameters

    def curve(name: str, region: int, bits: int, meaning: str) -> dict[str, Register]:
        address, bends = region << INDEX_BITS, f"The bend of {name} in each interval of over one sample"
        return {
            name: Register(address, bits, meaning, signed=True, reset=None, words=p.knots),
            f"{name}_bends": Register(
                address + BENDS, p.table_bits, bends, signed=True, reset=None, words=p.knots - 2 * p.table_steps
            ),
        }

    def taps(first: int, meaning: str) -> Register:
        address = (Region.TAPS << INDEX_BITS) + first
        return Register(address, p.coefficient_bits, meaning, signed=True, reset=None, words=p.order)

    found = {
        "forward": taps(0, "The whitener's forward taps, with 0 beyond its order"),
        "feedback": taps(FEEDBACK_TAPS, "The whitener's feedback taps, likewise"),
        "step": curve("step", Region.STEP, p.table_bits, "What the baseline's transient after a break has yet to add")[
            "step"
        ],
        **curve("levels", Region.LEVELS, p.table_bits, "The template from its arrival on, for prior levels"),
    }
    if p.close_pairs:
        address, meaning = (Region.TAPS << INDEX_BITS) + ECHO, "The trigger's output after a peak, over it; ends in 0"
        found["echo"] = Register(address, p.echo_fraction + 2, meaning, signed=True, reset=None, words=p.echo_length)
    for k in range(p.basis_vectors):
        found |= curve(f"basis_{k}", Region.BASIS + k, p.knot_bits(k), f"What whitened vector {k} has yet to add")
    return found


def register_map(parameters: Parameters) -> dict[str, Register]:
    return controls(parameters) | counters() | settings(parameters) | tables(parameters)
