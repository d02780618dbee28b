"""Cutting the stream into windows, with no need for a quiet gap.

A window opens `lead` samples before the first pulse that has not been reported, and closes at the first of:

* a break, when all its pulses are reported;
* the start of one pulse more than it can hold, when at least half are reported;
* `reach` samples after its first pulse, or later if a pulse has only just started.

Pulses at least `settle` samples from the end are reported. The rest are fitted again in the next window.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .calibration import WindowSettings
from .parameters import Parameters
from .trigger import Marked


@dataclass(frozen=True)
class Window:
    """Samples to fit together, and the pulses in them."""

    start: int
    """The position of the first sample."""
    samples: NDArray
    """Whitened."""
    onsets: tuple[int, ...]
    """The position of the first template sample of each pulse."""
    report: int
    """How many of the pulses, from the first, become events."""
    gap: int
    """From the last reported pulse to the first one here, or `Parameters.far`."""
    age: int
    """Samples from the last break to the start, at most `Parameters.template_length`."""
    origin: int
    clipped: bool
    skipped: int
    """Samples lost before this window, which positions leave out."""

    @property
    def end(self) -> int:
        return self.start + len(self.samples)

    @property
    def gaps(self) -> list[int]:
        """For each pulse, the distance from the one before."""
        return [self.gap, *np.diff(self.onsets).tolist()]


class Windower:
    """One channel's windows. `delay` is the time from a pulse's onset to its trigger."""

    def __init__(self, settings: WindowSettings, delay: int, parameters: Parameters) -> None:
        self._settings, self._delay, self._parameters = settings, delay, parameters
        self._pending: list[int] = []
        self._reported: int | None = None
        self._break = self._origin = self._skipped = 0
        self._position = 0
        self._samples: NDArray = np.zeros(0, np.int64)
        self._clipped = np.zeros(0, bool)

    def push(self, marked: Marked, whitened: NDArray) -> list[Window]:
        keep = self._settings.lead + self._settings.reach + self._parameters.pulses * self._settings.guard + self._delay
        self._samples = np.concatenate([self._samples[-keep - 1 :], whitened])
        self._clipped = np.concatenate([self._clipped[-keep - 1 :], marked.clipped])
        first, self._position = self._position, self._position + len(whitened)
        windows: list[Window] = []
        for index in np.flatnonzero(marked.breaks | marked.fires).tolist():
            now = first + index
            windows += self._expire(before=now)
            horizon = now - self._delay
            if marked.breaks[index]:
                if self._pending:
                    # The last `delay` samples may hold a pulse that had no time to trigger.
                    end = horizon if horizon - self._pending[-1] >= self._settings.guard else now
                    windows.append(self._close(now, end, at_least=len(self._pending)))
                self._reported, self._break, self._origin = None, now, int(marked.origins[index])
                self._skipped += marked.skipped * (index == 0)
            else:
                if len(self._pending) == self._parameters.pulses:
                    windows.append(self._close(now, horizon, at_least=self._parameters.pulses // 2))
                self._pending.append(horizon)
        return windows + self._expire(before=self._position)

    def _expire(self, before: int) -> list[Window]:
        """The windows that reach their length limit before the given position."""
        windows = []
        while self._pending:
            end = max(self._pending[0] + self._settings.reach, self._pending[-1] + self._settings.guard)
            if end + self._delay >= before:
                break
            windows.append(self._close(end + self._delay, end, at_least=1))
        return windows

    def _close(self, now: int, end: int, at_least: int) -> Window:
        onsets, far = tuple(self._pending), self._parameters.far
        start = max(onsets[0] - self._settings.lead, self._break)
        report = max(at_least, sum(onset + self._settings.settle <= end for onset in onsets))
        gap = far if self._reported is None else min(onsets[0] - self._reported, far)
        self._reported, self._pending = onsets[report - 1], list(onsets[report:])
        base = self._position - len(self._samples)
        return Window(
            start=start,
            samples=self._samples[start - base : end - base],
            onsets=onsets,
            report=report,
            gap=gap,
            age=min(start - self._break, self._parameters.template_length),
            origin=self._origin,
            clipped=bool(self._clipped[start - base : now - base].any()),
            skipped=self._skipped,
        )
