"""The streaming float reference: the firmware's triggers and windows, with double-precision arithmetic."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from .calibration import ChannelCalibration
from .events import FITS, Flag, Table
from .history import History
from .parameters import Parameters
from .stream import Block, Floats, Ints
from .trigger import Marked, Trigger
from .windower import Window, Windower


def place(vector: Floats, offset: int, length: int) -> Floats:
    """`length` samples that are zero but for `vector`, which starts at `offset` along the last axis."""
    placed = np.zeros((*vector.shape[:-1], length), vector.dtype)
    first, last = max(offset, 0), min(offset + vector.shape[-1], length)
    if first < last:
        placed[..., first:last] = vector[..., first - offset : last - offset]
    return placed


class FloatChannel:
    """Fits one channel, block by block. Given `onsets` (positions of templates' first samples) replace the trigger."""

    def __init__(self, calibration: ChannelCalibration, parameters: Parameters, onsets: Ints | None = None) -> None:
        self._calibration, self._parameters = calibration, parameters
        self._trigger = Trigger.of(calibration)
        self._windower = Windower(calibration.window, calibration.trigger.delay, parameters)
        self._history: History[tuple[Floats, bool]] = History(parameters.tails)
        self._given = None if onsets is None else np.asarray(onsets) + calibration.trigger.delay
        self._position = 0
        whitener = calibration.whitener
        self._state = np.zeros(whitener.order)
        self._basis = whitener.apply(np.array(calibration.basis))
        self._step = np.append(whitener.apply(np.ones(calibration.length - 1)), sum(whitener.ar) / sum(whitener.ma))
        self._levels, self._rise = calibration.levels, calibration.rise

    def push(self, block: Block) -> Table:
        """The events that this block completes, with the layout `FITS`."""
        marked = self._trigger.push(block)
        if self._given is not None:
            marked = replace(marked, fires=np.isin(self._position + np.arange(len(block.samples)), self._given))
        self._position += len(block.samples)
        windows = self._windower.push(marked, self._whiten(marked))
        return np.array([event for window in windows for event in self._fit(window)], FITS)

    def _whiten(self, marked: Marked) -> Floats:
        whitener, whitened = self._calibration.whitener, np.empty(len(marked.levels))
        for start, stop in pairwise(sorted({0, *np.flatnonzero(marked.breaks).tolist(), len(whitened)})):
            state = np.zeros(whitener.order) if marked.breaks[start] else self._state
            whitened[start:stop], self._state = lfilter(whitener.ar, whitener.ma, marked.levels[start:stop], zi=state)
        return whitened

    def _fit(self, window: Window) -> list[tuple[float, ...]]:
        cal, length = self._calibration, len(window.samples)
        lead = window.onsets[0] - window.start
        tails, forgotten = self._history.within(lead + cal.length, window.gap)
        data = window.samples.copy()
        for distance, (amplitudes, _) in tails:
            data -= place(amplitudes @ self._basis, lead - distance, length)
        baseline = self._step[np.minimum(window.age + np.arange(length), cal.length - 1)]
        columns = np.vstack([baseline, *(place(self._basis, onset - window.start, length) for onset in window.onsets)])
        inverse, singular = _invert(columns @ columns.T, 2.0**-self._parameters.pivot_floor_bits)
        solution = inverse @ (columns @ data)

        shared = Flag.SINGULAR * singular | Flag.CLIPPED * window.clipped
        failed = bool(shared)
        shared |= Flag.BAD_TAIL * (forgotten or any(bad for _, (_, bad) in tails))
        events, size = [], len(self._basis)
        for index, (onset, gap) in enumerate(zip(window.onsets[: window.report], window.gaps, strict=False)):
            column = 1 + size * index
            amplitudes = solution[column : column + size]
            height, sigma = amplitudes[0], cal.whitener.noise_rms * np.sqrt(max(inverse[column, column], 0))
            timed = abs(amplitudes[1]) < height * 2 ** (Parameters.shift_bits - Parameters.time_fraction)
            shift = -amplitudes[1] / height if timed else 0.0
            mistimed = bool(not timed or abs(shift) > cal.max_shift)
            if not mistimed:
                height *= 1 + cal.curvature * (shift**2 - cal.mean_square_shift)
            flags = (
                shared
                | Flag.TRUNCATED * (window.end - onset <= self._rise)
                | Flag.MISTIMED * mistimed
                | Flag.UNCERTAIN * bool(sigma > cal.max_sigma)
            )
            earlier, _ = self._history.within(cal.length, gap)
            prior = sum(before[0] * self._levels[distance] for distance, (before, _) in earlier)
            self._history.add(gap, (amplitudes, failed))
            level = window.origin + cal.polarity * solution[0]
            events.append((window.skipped + onset + cal.arrival + shift, height, sigma, level, prior, flags))
        return events


def _invert(matrix: Floats, floor: float) -> tuple[Floats, bool]:
    """The inverse, and whether a column kept less than `floor` of its energy once those before it were removed."""
    try:
        if np.all(np.diag(np.linalg.cholesky(matrix)) ** 2 >= floor * np.diag(matrix)):
            return np.linalg.inv(matrix), False
    except np.linalg.LinAlgError:
        pass
    return np.linalg.pinv(matrix, hermitian=True), True
