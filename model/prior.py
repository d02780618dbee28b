"""The prior level: what earlier pulses still add to the signal when a pulse arrives."""

from .arithmetic import rescale
from .history import History
from .image import Image
from .parameters import Parameters


class Prior:
    """One channel's prior levels."""

    def __init__(self, image: Image, parameters: Parameters) -> None:
        self._levels, self._parameters = image.levels.tolist(), parameters
        self._history: History[int] = History(parameters.tails)

    def push(self, gap: int, amplitude: int) -> int:
        """The level under a pulse that comes `gap` samples after the last, and has this template amplitude."""
        earlier, _ = self._history.within(len(self._levels), gap)
        self._history.add(gap, amplitude)
        total = sum(height * self._levels[distance] for distance, height in earlier)
        return rescale(total, -self._parameters.table_fraction, self._parameters.amplitude_bits)[0]
