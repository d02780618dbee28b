"""What a detector asks of a core, from its calibration or from its decay time alone."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..model.calibration.settings import choose_window
from ..model.spec.calibration import ChannelCalibration, Extent, WindowSettings
from ..model.spec.errors import MultipulseError

_FASTEST, _SLOWEST = 4, 2700
"""The range of decay times, in samples, for which a core can be sized."""


@dataclass(frozen=True)
class Demands:
    """The properties of an array's detectors that decide the size of its core. Times are in samples."""

    decay: float
    length: int
    """The length of the template."""
    window: WindowSettings
    order: int
    """The order of the whitener."""
    trigger_length: int
    delay: int
    """The time from the onset of a pulse until the trigger fires."""
    basis_vectors: int = 2
    close_pairs: int = 0
    dead_time: int = 6
    """The time after a pulse in which no other can trigger. The default is for the shortest kernel on a fast rise."""
    each: tuple[tuple[WindowSettings, int], ...] = ()
    """Each channel's own window and template length. A shorter template has shorter bins, and can need more of them."""
    smoothing: int = 0
    """1 if any channel's trigger is smoothed."""

    def extent(self, pulses: int, steps: int) -> Extent:
        """Return the most samples and the most bins that any channel's window can have, on a core of these sizes."""
        every = [window.extent(length, pulses, steps) for window, length in self.each or [(self.window, self.length)]]
        return Extent(*map(max, zip(*every, strict=True)))

    @classmethod
    def of(cls, channels: Sequence[ChannelCalibration]) -> "Demands":
        """Take, for each demand, the most that any of the calibrated channels needs."""
        return cls(
            decay=max(c.decay_time / c.sample_period for c in channels),
            length=max(c.length for c in channels),
            window=WindowSettings(
                **{name: max(getattr(c.window, name) for c in channels) for name in WindowSettings.model_fields}
            ),
            order=max(c.whitener.order for c in channels),
            trigger_length=max(c.trigger.length for c in channels),
            delay=max(c.trigger.delay for c in channels),
            basis_vectors=len(channels[0].basis),
            close_pairs=int(any(c.trigger.echo for c in channels)),
            dead_time=min(c.trigger.delay for c in channels),
            each=tuple(dict.fromkeys((c.window, c.length) for c in channels)),
            smoothing=int(any(c.trigger.smoothing for c in channels)),
        )

    @classmethod
    def assumed(cls, decay: float) -> "Demands":
        """Assume a pulse that rises in a quarter of its decay time, over noise that a third-order whitener suits."""
        if not _FASTEST <= decay <= _SLOWEST:
            raise MultipulseError(
                f"the decay time is {decay:.3g} samples, but must be from {_FASTEST} to {_SLOWEST}; check the units"
            )
        rise = int(decay / 4) + 2
        trigger_length = min(max(int(decay / 4), 5), 63)
        return cls(
            decay, rise + int(11 * decay), choose_window(decay, rise), 3, trigger_length, max(int(0.3 * decay), 7)
        )
