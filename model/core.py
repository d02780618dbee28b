"""The bit-accurate model of the whole core, for one channel. Channels share hardware but no state."""

from typing import Any

import numpy as np

from . import history as past
from .accumulator import accumulate
from .calibration import ChannelCalibration
from .channel import Channel
from .columns import build_rows
from .compiled import compiled
from .delay import Delayed
from .events import MISFIT, SINGULAR, WORDS, Table, with_extras
from .image import Image
from .judge import judge
from .marks import BREAK
from .parameters import Parameters
from .prior import prior_level
from .reporter import AMPLITUDES, FAILURES, FLAGS, report
from .rounder import round_event
from .solver import solve
from .stream import Ints
from .whitener import FixedWhitener
from .windower import Windows, gap_before


class FixedChannel(Channel):
    """Predicts every bit of one channel's events, with the layout `WORDS` and any `EXTRAS`."""

    def __init__(self, calibration: ChannelCalibration, parameters: Parameters) -> None:
        super().__init__(calibration, parameters)
        self.image = image = Image.of(calibration, parameters)
        self._whitener = FixedWhitener(image.taps)
        self.constants = image.constants()
        self.basis = np.array([curve.values() for curve in image.basis])
        self.step, self.levels = image.step.values(), image.levels.values()
        self.history = np.zeros((parameters.tails, past.AMPLITUDES + len(self.basis)), np.int64)
        self.carry = np.zeros(2, np.int64)

    def whiten(self, delayed: Delayed) -> Ints:
        return self._whitener.push(delayed.levels, delayed.marks & BREAK != 0)

    def solve(self, windows: Windows) -> Table:
        events, tables = np.empty(windows.headers["report"].sum(), WORDS), (self.basis, self.step, self.levels)
        extras = np.empty((len(events), len(self.basis) - 2), np.int64)
        _fit(windows.headers, windows.rows, self.constants, *tables, self.history, self.carry, events, extras)
        return with_extras(events, extras)


@compiled
def _fit(
    headers: Any,
    rows: Ints,
    constants: Any,
    basis: Ints,
    step: Ints,
    levels: Ints,
    history: Ints,
    carry: Ints,
    events: Any,
    extras: Ints,
) -> None:
    c, found, done = constants[0], np.empty((len(history), 2), np.int64), 0
    for window in headers:
        columns, flags = build_rows(window, rows, c, basis, step, history, carry, found)
        system, exponents = accumulate(columns, c)
        solution, failed = solve(system, c)
        misfits = judge(window, rows, columns, solution, exponents, c)
        reports, carry[0] = report(window, flags | SINGULAR * failed, misfits, solution, exponents, c)
        for index in range(len(reports)):
            pulse, serial, gap = reports[index], window.serial + index, gap_before(window, index)
            round_event(pulse, prior_level(serial, gap, c, levels, history, found), c, events[done], extras[done])
            past.remember(history, serial, gap, pulse[FLAGS] & FAILURES != 0, pulse[AMPLITUDES:])
            carry[1], done = pulse[FLAGS] & (FAILURES | MISFIT) == 0, done + 1
