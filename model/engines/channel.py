"""What the `float` and `fixed` engines share: the trigger, the delay and the windows."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ..spec.adapting import for_core
from ..spec.calibration import ChannelCalibration
from ..spec.constants import MIDDLE_PHASE
from ..spec.events import Table
from ..spec.parameters import Parameters
from ..spec.stream import Block, Ints
from .frontend.delay import Delay, Delayed
from .frontend.marks import BREAK, CLIP, PHASE, PULSE
from .frontend.trigger import Trigger
from .frontend.windower import Windower, Windows


class Channel(ABC):
    """Fits one channel, block by block. If `onsets` are given, they replace the trigger, at the middle phase.

    An onset is the position of a template's first sample. The steps of `push` share no state, so each can have a
    thread of its own.
    """

    exact: ClassVar[bool] = False
    """Whether it fits the lineariser's output as floating point gives it."""

    def __init__(self, calibration: ChannelCalibration, parameters: Parameters, onsets: Ints | None = None) -> None:
        calibration = for_core(calibration if onsets is None else calibration.without_phases(), parameters)
        self.calibration = calibration
        """The calibration as this channel uses it."""
        self.trigger = Trigger(calibration, parameters, self.exact)
        self.delay = Delay(calibration.trigger.delay, calibration.window.guard)
        self.windower = Windower(calibration.window, calibration.length, parameters)
        self._given = None if onsets is None else np.asarray(onsets) + calibration.trigger.delay
        self._position = 0

    def push(self, block: Block) -> Table:
        """Return the events that this block completes."""
        return self.fit(self.mark(block))

    def mark(self, block: Block) -> Delayed:
        marked = self.trigger.push(block)
        if self._given is not None:
            given = np.isin(self._position + np.arange(len(marked.marks)), self._given)
            onsets = np.uint16(PULSE | MIDDLE_PHASE << PHASE) * (given & (marked.marks != BREAK))
            marked = replace(marked, marks=marked.marks & (BREAK | CLIP) | onsets)
        self._position += len(marked.marks)
        return self.delay.push(marked)

    def fit(self, delayed: Delayed) -> Table:
        return self.solve(self.windower.push(delayed, self.whiten(delayed)))

    @abstractmethod
    def whiten(self, delayed: Delayed) -> Ints:
        """Return the whitened samples. The array is valid only until the next call."""

    @abstractmethod
    def solve(self, windows: Windows) -> Table: ...
