"""What a detector asks of a core, from its calibration or from its decay time alone."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..model.calibration.settings import choose_window
from ..model.spec.calibration import ChannelCalibration, Extent, WindowSettings
from ..model.spec.errors import MultipulseError

_FASTEST, _SLOWEST = 4, 2700


@dataclass(frozen=True)
class Demands:
    """Times are in samples."""

    decay: float
    length: int
    window: WindowSettings
    order: int
    trigger_length: int
    delay: int
    basis_vectors: int = 2
    close_pairs: int = 0
    dead_time: int = 6
    """After a pulse, in which another does not trigger. By default that of the shortest kernel on a fast rise."""
    each: tuple[tuple[WindowSettings, int], ...] = ()
    """Each channel's own window and length. A shorter template has shorter rows, and can need more of them."""

    def extent(self, pulses: int, steps: int) -> Extent:
        every = [window.extent(length, pulses, steps) for window, length in self.each or [(self.window, self.length)]]
        return Extent(*map(max, zip(*every, strict=True)))

    @classmethod
    def of(cls, channels: Sequence[ChannelCalibration]) -> "Demands":
        """The most that any of them needs."""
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
        )

    @classmethod
    def assumed(cls, decay: float) -> "Demands":
        """For a pulse that rises in a quarter of its decay time, over noise that a third-order whitener suits."""
        if not _FASTEST <= decay <= _SLOWEST:
            raise MultipulseError(
                f"the decay time is {decay:.3g} samples, but must be from {_FASTEST} to {_SLOWEST}; check the units"
            )
        rise = int(decay / 4) + 2
        trigger_length = min(max(int(decay / 4), 5), 63)
        return cls(
            decay, rise + int(11 * decay), choose_window(decay, rise), 3, trigger_length, max(int(0.3 * decay), 7)
        )
