"""The rows of a window's least-squares problem, with the tails of reported pulses taken off the data."""

from dataclasses import dataclass

import numpy as np

from .arithmetic import round_off, saturate
from .events import Flag
from .history import History
from .image import Image
from .parameters import Parameters
from .stream import Ints
from .windower import Window


@dataclass(frozen=True)
class Rows:
    columns: Ints
    """Samples × columns: the baseline, then each pulse's basis vectors."""
    data: Ints
    flags: int
    """For every event of the window."""


class Columns:
    """One channel's rows. Each reported pulse must be given to `remember` before the next window."""

    def __init__(self, image: Image, parameters: Parameters) -> None:
        self._image, self._parameters = image, parameters
        self._history: History[tuple[Ints, bool]] = History(parameters.tails)

    def remember(self, gap: int, amplitudes: Ints, failed: bool) -> None:
        self._history.add(gap, (amplitudes, failed))

    def rows(self, window: Window) -> Rows:
        image, length = self._image, self._image.settings["length"]
        time, lead = np.arange(len(window.samples)), window.onsets[0] - window.start

        def basis_at(offset: int) -> Ints:
            lag = time - offset
            return image.basis[:, lag.clip(0, length - 1)] * ((lag >= 0) & (lag < length))

        earlier, forgotten = self._history.within(lead + length, window.gap)
        tails = sum(amplitudes @ basis_at(lead - distance) for distance, (amplitudes, _) in earlier)
        data, saturated = saturate(
            window.samples - round_off(tails, image.settings["basis_shift"]), self._parameters.residual_bits
        )
        baseline = image.step[np.minimum(window.age + time, length - 1)]
        columns = np.vstack([baseline, *(basis_at(onset - window.start) for onset in window.onsets)]).T
        doubtful = forgotten or any(failed for _, (_, failed) in earlier)
        return Rows(columns, data, Flag.SINGULAR * saturated | Flag.CLIPPED * window.clipped | Flag.BAD_TAIL * doubtful)
