"""The bit-accurate model of the whole core, for one channel. Channels share hardware but no state."""

import numpy as np

from .accumulator import accumulate
from .calibration import ChannelCalibration
from .columns import Columns
from .events import WORDS, Flag, Table
from .image import Image
from .parameters import Parameters
from .prior import Prior
from .reporter import report
from .rounder import round_event
from .solver import solve
from .stream import Block
from .trigger import Trigger
from .whitener import FixedWhitener
from .windower import Window, Windower


class FixedChannel:
    """Predicts every bit of one channel's events, block by block."""

    def __init__(self, calibration: ChannelCalibration, parameters: Parameters) -> None:
        self._parameters = parameters
        self.image = Image.of(calibration, parameters)
        self._trigger = Trigger.of(calibration)
        self._whitener = FixedWhitener(self.image.taps)
        self._windower = Windower(calibration.window, calibration.trigger.delay, parameters)
        self._columns = Columns(self.image, parameters)
        self._prior = Prior(self.image, parameters)

    def push(self, block: Block) -> Table:
        """The events that this block completes, with the layout `WORDS`."""
        marked = self._trigger.push(block)
        windows = self._windower.push(marked, self._whitener.push(marked.levels, marked.breaks))
        return np.array([event for window in windows for event in self._fit(window)], WORDS)

    def _fit(self, window: Window) -> list[tuple[int, ...]]:
        rows = self._columns.rows(window)
        system = accumulate(rows.columns, rows.data, self._parameters)
        solution, failed = solve(system.matrix, self._parameters)
        flags, events = rows.flags | Flag.SINGULAR * failed, []
        for pulse in report(window, flags, solution, system.exponents, self.image, self._parameters):
            self._columns.remember(pulse.gap, pulse.amplitudes, pulse.failed)
            prior = self._prior.push(pulse.gap, int(pulse.amplitudes[0]))
            events.append(round_event(pulse, prior, self._parameters))
        return events
