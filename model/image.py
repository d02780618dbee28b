"""A channel's calibration as the integers that the core holds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .arithmetic import saturate
from .calibration import ChannelCalibration
from .errors import MultipulseError
from .events import FRACTIONS
from .parameters import Parameters
from .registers import DATA_BITS, register_map, settings
from .stream import Floats, Ints
from .trigger import TriggerWords, kernel
from .whitener import Taps


@dataclass(frozen=True)
class Image:
    """Settings and tables. The tables pass through the rounded whitener, so that they match the samples that do."""

    settings: dict[str, int]
    taps: Taps
    basis: Ints
    """Vectors × samples, whitened."""
    step: Ints
    """The whitened constant that starts at a break. Its last word holds for ever."""
    levels: Ints

    @classmethod
    def of(cls, calibration: ChannelCalibration, parameters: Parameters) -> "Image":
        try:
            _check_fits(calibration, parameters)
            return _quantise(calibration, parameters)
        except MultipulseError as error:
            raise MultipulseError(f"the calibration of channel {calibration.channel} {error}") from None

    def writes(self, parameters: Parameters) -> list[tuple[int, int]]:
        """The addresses and data that load this channel. It is disabled first and enabled last."""
        layout = register_map(parameters)
        contents = {
            **{name: [value] for name, value in self.settings.items()},
            "forward": self.taps.forward.tolist(),
            "feedback": self.taps.feedback.tolist(),
            "step": self.step.tolist(),
            "levels": self.levels.tolist(),
            **{f"basis_{k}": vector for k, vector in enumerate(self.basis.tolist())},
        }
        words = [word for name, values in contents.items() for word in enumerate(values, layout[name].address)]
        enable = layout["enable"].address
        return [(enable, 0), *((address, value % (1 << DATA_BITS)) for address, value in words), (enable, 1)]


def load_sequence(calibrations: Sequence[ChannelCalibration], parameters: Parameters) -> list[tuple[int, int]]:
    """The byte addresses and data that load these channels into a processor after reset, as its channels 0, 1, 2..."""
    if len(calibrations) > parameters.channels:
        raise MultipulseError(f"there are {len(calibrations)} channels to load, but the core has {parameters.channels}")
    select = register_map(parameters)["channel"].address
    images = [Image.of(calibration, parameters) for calibration in calibrations]
    return [
        (4 * a, data) for slot, image in enumerate(images) for a, data in [(select, slot), *image.writes(parameters)]
    ]


def _check_fits(calibration: ChannelCalibration, parameters: Parameters) -> None:
    needed = parameters.grown_for([calibration])
    for name in ("order", "basis_vectors", "template_length", "trigger_length"):
        if getattr(needed, name) != getattr(parameters, name):
            raise MultipulseError(
                f"needs a core with {name} {getattr(needed, name)}, but this one has {getattr(parameters, name)}"
            )


def _quantise(cal: ChannelCalibration, p: Parameters) -> Image:
    def to_table(values: Floats, fraction: int) -> Ints:
        return saturate(np.rint(values * 2.0**fraction).astype(np.int64), p.table_bits)[0]

    taps, trigger = Taps.of(cal.whitener, p), TriggerWords.of(cal.trigger)
    basis = taps.filter(np.array(cal.basis))
    largest = int(np.frexp(np.abs(basis).max())[1])
    fraction = p.table_fraction - largest
    # A slow pulse's slope is a small part of its height, and would lose most of its bits.
    slope_shift = int(np.clip(largest - np.frexp(np.abs(basis[1]).max())[1], 0, 7))
    basis[1] *= 2**slope_shift
    variance_unit = 2.0 ** FRACTIONS["variance"]
    mantissa, exponent = np.frexp((cal.whitener.noise_rms * taps.scale * 2.0**fraction) ** 2 * variance_unit)
    values = {
        "signed_input": int(cal.signed),
        "invert": int(cal.polarity < 0),
        "trigger_length": trigger.length,
        "trigger_weight": int(kernel(trigger.length)[0]),
        "threshold": trigger.threshold,
        "blank": trigger.blank,
        "hold": trigger.hold,
        "shadow": trigger.shadow,
        "fade": trigger.fade,
        "order": cal.whitener.order,
        "dc_gain": taps.dc_gain,
        "delay": cal.trigger.delay,
        **dict(cal.window),
        "length": cal.length,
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
    }
    layout = settings(p)
    for name, value in values.items():
        if abs(value) >> (layout[name].bits - layout[name].signed) or (value < 0 and not layout[name].signed):
            raise MultipulseError(f"sets {name} to {value}, which does not fit its {layout[name].bits}-bit register")
    step = np.append(to_table(taps.filter(np.ones(cal.length - 1)), p.table_fraction), taps.dc_gain)
    return Image(values, taps, to_table(basis, fraction), step, to_table(cal.levels, p.table_fraction))
