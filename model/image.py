"""A channel's calibration as the integers that the core holds."""

from dataclasses import dataclass

import numpy as np

from .arithmetic import saturate
from .calibration import ChannelCalibration
from .errors import MultipulseError
from .events import FITS, Table
from .parameters import Parameters
from .registers import DATA_BITS, FEEDBACK_TAPS, INDEX_BITS, Region, settings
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
    sigma_scale: float
    """Counts per square root of an event's variance word."""

    @classmethod
    def of(cls, calibration: ChannelCalibration, parameters: Parameters) -> "Image":
        try:
            _check_fits(calibration, parameters)
            return _quantise(calibration, parameters)
        except MultipulseError as error:
            raise MultipulseError(f"the calibration of channel {calibration.channel} {error}") from None

    def writes(self, parameters: Parameters) -> list[tuple[int, int]]:
        """The addresses and data that load this channel. It is disabled first and enabled last."""
        layout = settings(parameters)
        enable = layout["enable"].index
        words = [(enable, 0), *((layout[name].index, value) for name, value in self.settings.items())]
        tables = [
            (Region.TAPS, 0, self.taps.forward),
            (Region.TAPS, FEEDBACK_TAPS, self.taps.feedback),
            (Region.STEP, 0, self.step),
            (Region.LEVELS, 0, self.levels),
            *((Region.BASIS + k, 0, vector) for k, vector in enumerate(self.basis)),
        ]
        for region, first, table in tables:
            words += enumerate(table.tolist(), (region << INDEX_BITS) + first)
        return [(address, value % (1 << DATA_BITS)) for address, value in [*words, (enable, 1)]]

    def to_fits(self, words: Table) -> Table:
        """Events in counts and samples. This only changes units."""
        fits, unit = np.zeros(len(words), FITS), 1 << Parameters.amplitude_fraction
        fits["position"] = words["arrival"] / (1 << Parameters.time_fraction)
        for name in ("height", "baseline", "prior_level"):
            fits[name] = words[name] / unit
        fits["sigma"], fits["flags"] = self.sigma_scale * np.sqrt(words["variance"]), words["flags"]
        return fits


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
    fraction = p.table_fraction - int(np.frexp(np.abs(basis).max())[1])
    sigma_scale = cal.whitener.noise_rms * taps.scale * 2.0 ** (fraction - p.variance_fraction / 2)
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
        "arrival": cal.arrival,
        "rise": cal.rise,
        "max_shift": int(cal.max_shift * (1 << p.time_fraction)),
        "max_variance": int(min((cal.max_sigma / sigma_scale) ** 2, (1 << p.variance_bits) - 2)),
        "curvature": int(cal.curvature * (1 << p.curvature_fraction)),
        "mean_correction": round(cal.curvature * cal.mean_square_shift * (1 << p.correction_fraction)),
    }
    layout = settings(p)
    for name, value in values.items():
        if abs(value) >> (layout[name].bits - layout[name].signed) or (value < 0 and not layout[name].signed):
            raise MultipulseError(f"sets {name} to {value}, which does not fit its {layout[name].bits}-bit register")
    step = np.append(to_table(taps.filter(np.ones(cal.length - 1)), p.table_fraction), taps.dc_gain)
    return Image(values, taps, to_table(basis, fraction), step, to_table(cal.levels, p.table_fraction), sigma_scale)
