"""The memory image of a channel: its calibration as the integers that the core's registers and tables hold."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from types import SimpleNamespace

import numpy as np

from ...spec import grid
from ...spec.calibration import ChannelCalibration
from ...spec.errors import MultipulseError
from ...spec.events import FRACTIONS
from ...spec.parameters import Parameters
from ...spec.registers import DATA_BITS, ECHO_SETTINGS, FIRST_APID, register_map, settings
from ...spec.stream import Floats, Ints
from ..fit.constants import Constants
from ..frontend.trigger import TriggerWords, least_height, retrigger_words
from ..frontend.whitener import Taps
from ..lib.compiled import Records, record
from ..lib.curve import Curve, remaining
from .bounds import largest_of_baseline, largest_of_pulse


@dataclass(frozen=True)
class Image:
    """One channel's settings and tables. The tables pass through the rounded whitener, just as the samples do."""

    settings: dict[str, int]
    taps: Taps
    basis: list[Curve]
    """Each whitened basis vector, summed from each lag to its end."""
    step: Curve
    """The same for the transient of a whitened constant that starts at a break, in the baseline column's units."""
    levels: Curve
    """The template from its arrival on, for tail levels."""
    echo: Ints
    """The retrigger correction's table."""

    @classmethod
    def of(cls, calibration: ChannelCalibration, parameters: Parameters) -> "Image":
        """Round a calibration for a core. One that does not fit, or that could overflow a word, is refused."""
        try:
            _check_fits(calibration, parameters)
            image = _quantise(calibration, parameters)
            _check_bounds(image, parameters)
            return image
        except MultipulseError as error:
            raise MultipulseError(f"the calibration of channel {calibration.channel} {error}") from None

    def constants(self) -> Records[Constants]:
        """Return the settings, and the word lengths that go with them, for compiled code."""
        return record(Constants, SimpleNamespace(**self.settings), self.taps.parameters)

    def writes(self, parameters: Parameters) -> list[tuple[int, int]]:
        """Return the word addresses and data that load this channel. It is disabled first and enabled last."""
        layout, spare = register_map(parameters), [0] * (parameters.order - len(self.taps.forward))
        contents = {name: [value] for name, value in self.settings.items()}
        contents |= {"forward": self.taps.forward.tolist() + spare, "feedback": self.taps.feedback.tolist() + spare}
        contents |= {"echo": self.echo.tolist()} if parameters.close_pairs else {}
        curves = {"step": self.step, "levels": self.levels} | {f"basis_{k}": c for k, c in enumerate(self.basis)}
        for name, curve in curves.items():
            contents[name] = curve.knots[: parameters.knots].tolist()
            if f"{name}_bends" in layout:
                contents[f"{name}_bends"] = curve.bends[2 * parameters.table_steps :].tolist()
        words = [word for name, values in contents.items() for word in enumerate(values, layout[name].address)]
        enable = layout["enable"].address
        return [(enable, 0), *((address, value % (1 << DATA_BITS)) for address, value in words), (enable, 1)]


def load_sequence(
    calibrations: Sequence[ChannelCalibration], parameters: Parameters, lane: int = 0
) -> list[tuple[int, int]]:
    """Return the byte addresses and data that load these channels after reset, as a processor's channels 0, 1, 2...

    A processor with several lanes needs one sequence for each `lane`. It loads that lane's share of the channels, and
    gives its packets their own APID and channel numbers.
    """
    if len(calibrations) > parameters.channels:
        raise MultipulseError(f"there are {len(calibrations)} channels to load, but the core has {parameters.channels}")
    p, first = parameters.lane, lane * parameters.lane.channels
    layout = register_map(p)
    writes = [(layout["first_channel"].address, first), (layout["apid"].address, FIRST_APID + 2 * lane)] if lane else []
    for slot, calibration in enumerate(calibrations[first : first + p.channels]):
        writes += [(layout["channel"].address, slot), *Image.of(calibration, p).writes(p)]
    return [(4 * address, data) for address, data in writes]


def _check_fits(calibration: ChannelCalibration, parameters: Parameters) -> None:
    needed = parameters.grown_for([calibration])
    for name in ("order", "basis_vectors", "template_length", "trigger_length", "delay_length", "rows", "close_pairs"):
        if getattr(needed, name) != getattr(parameters, name):
            raise MultipulseError(
                f"needs a core with {name} {getattr(needed, name)}, but this one has {getattr(parameters, name)}"
            )


def _check_bounds(image: Image, p: Parameters) -> None:
    """The core neither saturates nor flags these words, so they must be shown to fit."""
    coarsest, drop = image.settings["coarsest"], image.settings["step_drop"]
    words = {"the baseline's column": (largest_of_baseline(image.step, drop, coarsest), p.table_bits)}
    words["the baseline's table"] = (int(np.abs(image.step.knots).max()), p.table_bits)
    for k, curve in enumerate(image.basis):
        words[f"the column of basis vector {k}"] = (largest_of_pulse(curve, p.steps, coarsest), p.table_bits)
        words[f"the table of basis vector {k}"] = (int(np.abs(curve.values()).max()), p.knot_bits(k))
    for name, (largest, bits) in words.items():
        if largest >> (bits - 1):
            raise MultipulseError(f"could take {name} to {largest}, which overflows its {bits} bits")


def _fraction_bits(values: Floats, lengths: Ints, knot_bits: int, p: Parameters) -> int:
    """Return the most fraction bits with which a vector's sums fit a knot, and any weighted bin of it fits a column.

    `lengths` are those of the longest bins that can hold each sample.
    """
    sums = remaining(values)
    fine = 2.0**32 / max(np.abs(sums).max(), 1e-30)
    # Between its knots a table can overshoot the samples that it was made from.
    stored = np.diff(Curve.of(sums * fine, len(values), p.table_steps, 62).values())[: len(values)] / fine
    column = (np.maximum(np.abs(values), np.abs(stored)) * np.sqrt(lengths)).max()
    return -1 - int(np.frexp(1.1 * max(np.abs(sums).max() / 2.0**knot_bits, column / 2**p.table_bits))[1])


def _limit_settings(cal: ChannelCalibration, scale: float, fraction: int, p: Parameters) -> dict[str, int]:
    """Return the registers of the χ² limit. A value too large for its register is capped, which can only flag more."""
    per_count = 2.0 ** (p.whitened_fraction + p.judged_fraction - fraction)
    norm = cal.whitened_norm * scale * 2.0 ** (fraction - p.judged_fraction + p.allowance_fraction)
    values = {
        # Rounding the residual adds noise of its own.
        "row_noise": cal.tolerance.noise * (scale * 2 ** (p.whitened_fraction - p.misfit_drop)) ** 2 + 1,
        "typical": cal.typical_height * per_count / 2**p.typical_drop,
        **{f"allow_{name}": getattr(cal.tolerance, name) * norm for name in ("shape", "off_line", "pile_up")},
        "halving": cal.halving,
    }
    return {name: round(min(value, (1 << settings(p)[name].bits) - 1)) for name, value in values.items()}


def _taps(cal: ChannelCalibration, p: Parameters) -> Taps:
    """Round the whitener, at a lower gain if the χ² limit for two overlapping typical pulses would not fit its word.

    The noise stays over 64 steps of a whitened sample, so that rounding adds under 1 % of it.
    """
    taps = Taps.of(cal.whitener, p)
    scale = taps.scale * 2**p.whitened_fraction
    limit = (cal.tolerance.shape + cal.tolerance.pile_up) * cal.typical_height * cal.whitened_norm * scale
    wanted = np.ceil(np.log2(max(limit / 2 ** (p.misfit_drop + p.misfit_bits - 2), 1)))
    halvings = int(min(wanted, np.log2(max(cal.whitener.noise_rms * scale / 64, 1))))
    return Taps.of(cal.whitener, p, halvings) if halvings else taps


def _quantise(cal: ChannelCalibration, p: Parameters) -> Image:
    taps, trigger = _taps(cal, p), asdict(TriggerWords.of(cal.trigger))
    extent, edges = cal.window.extent(cal.length, p.pulses, p.steps), grid.knots(cal.length, p.steps)
    longest = np.minimum(np.repeat(np.diff(edges), np.diff(edges))[: cal.length], 1 << extent.coarsest)

    def curve(values: Floats, fraction: int, bend_bits: int = p.table_bits) -> Curve:
        return Curve.of(values * 2.0**fraction, cal.length, p.table_steps, bend_bits)

    basis = taps.filter(np.array(cal.basis))
    fractions = [_fraction_bits(vector, longest, p.knot_bits(k), p) for k, vector in enumerate(basis)]
    fraction = min(fractions)
    # A slow pulse's slope is a small part of its height, and would lose most of its bits.
    slope_shift = min(fractions[1] - fraction, 7)
    basis[1] *= 2**slope_shift
    # The baseline's column is in units of the whitener's gain at zero frequency, so that a constant is exact in it.
    transient = taps.filter(np.ones(cal.length)) * 2**taps.dc_shift - 1
    sums, root = remaining(transient), 2 ** (extent.coarsest / 2)
    largest = 1.01 * max(np.abs(sums).max(), min(np.ptp(sums), np.abs(transient).max() * root) + root)
    unit = min(p.table_fraction - int(np.frexp(largest)[1]), 2 * grid.WEIGHT_FRACTION)
    variance_unit = 2.0 ** FRACTIONS["variance"]
    mantissa, exponent = np.frexp((cal.whitener.noise_rms * taps.scale * 2.0**fraction) ** 2 * variance_unit)
    values = {
        "signed_input": int(cal.signed),
        "invert": int(cal.polarity < 0),
        **{name: value for name, value in trigger.items() if name not in ECHO_SETTINGS},
        "order": cal.whitener.order,
        "dc_shift": taps.dc_shift,
        "delay": cal.trigger.delay,
        "coarsest": extent.coarsest,
        "lead_rows": extent.lead_rows,
        **{name: getattr(cal.window, name) for name in ("reach", "settle", "guard")},
        "length": int(grid.knots(cal.length, p.table_steps)[-1]),
        "step_drop": 2 * grid.WEIGHT_FRACTION - unit,
        "baseline_shift": unit + taps.dc_shift + p.amplitude_fraction - p.whitened_fraction,
        "carry_shift": unit + extent.coarsest,
        "basis_shift": fraction + p.amplitude_fraction - p.whitened_fraction,
        "slope_shift": slope_shift,
        "arrival": cal.arrival,
        "rise": cal.rise,
        "max_shift": int(cal.max_shift * (1 << p.time_fraction)),
        "max_variance": int(min(cal.max_sigma**2 * variance_unit, (1 << p.variance_bits - 1) - 2)),
        "variance_shift": int(exponent) + p.inverse_headroom - p.solver_fraction,
        "variance_scale": int(mantissa * (1 << p.scale_fraction)),
        "curvature": int(cal.curvature * (1 << p.curvature_fraction)),
        "mean_correction": round(cal.curvature * cal.mean_square_shift * (1 << p.correction_fraction)),
        "least_height": least_height(cal),
        **_limit_settings(cal, taps.scale, fraction, p),
        **{name: trigger[name] for name in ECHO_SETTINGS if p.close_pairs},
    }
    layout = settings(p)
    for name, value in values.items():
        if abs(value) >> (layout[name].bits - layout[name].signed) or (value < 0 and not layout[name].signed):
            raise MultipulseError(f"sets {name} to {value}, which does not fit its {layout[name].bits}-bit register")
    levels = curve(cal.levels.clip(-1, 1 - 2.0**-p.table_fraction), p.table_fraction)
    vectors = [curve(vector, fraction) for vector in remaining(basis)]
    return Image(values, taps, vectors, curve(sums, unit, 0), levels, retrigger_words(cal.trigger))
