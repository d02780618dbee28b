"""The arrays that users ask about. `sustained` simulates the core that `size` chooses, and `built` synthesises it."""

from dataclasses import dataclass

from multipulse import size
from multipulse.boards.sizing import Sizing
from multipulse.model import Calibration

from .paced import detectors


@dataclass(frozen=True)
class Array:
    title: str
    channels: int
    period: float
    decay: float
    rate: float
    """Pulses a second in each channel."""
    device: str
    clock: float
    """The clock that it is sized, built and simulated for."""
    for_flight: int = 0
    """1 if its sensors need the lineariser, and its core is hardened and may fill 80 % of the device."""

    def sized(self) -> Sizing:
        """Size it from its detectors' calibrations, since the cost of coarse tables depends on their noise."""
        kinds = detectors(self.period, self.decay, 3, self.for_flight)
        options = {"calibration": Calibration(channels=tuple(cal for _, cal in kinds)), "clock": self.clock}
        options |= {"harden": 1, "fill": 0.8} if self.for_flight else {}
        return size(self.channels, self.period, None, self.rate, self.device, **options)


ARRAYS = {
    "large": Array("Large", 128, 5.12e-6, 0.7e-3, 300, "ulx3s-85f", 60e6),
    "xifu-bright": Array("X-IFU, bright", 4000, 8e-6, 150e-6, 1000, "xqrku060", 150e6),
    "xifu-hardened": Array("X-IFU, hardened", 1504, 1 / 130e3, 0.8e-3, 90_000 / 1504, "xqrku060", 75e6, 1),
}


def describe(channels: int, period: float, decay: float) -> str:
    return f"{channels:,}, {period * 1e6:g} µs, {decay * 1e3:g} ms"
