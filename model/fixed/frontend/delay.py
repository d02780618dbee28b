"""Holding samples back while the trigger decides, so that each pulse is marked at its onset.

The `delay` samples that are still held at a break may hide a pulse that had no time to fire, and are dropped. They are
sent after all if the last pulse would otherwise have fewer than `guard` samples. From a break until the first new
sample comes out, every sample is a break of level 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...spec.stream import Ints
from ..lib.compiled import compiled, record
from .marks import BREAK, CLIP, PULSE, marked
from .trigger import Marked

_HIGHEST = 0xFFFF


@dataclass(frozen=True)
class Delayed:
    """Samples after the delay."""

    levels: Ints
    """Each value less its origin: the first since the last break."""
    marks: Ints
    """As in `model.fixed.frontend.marks`."""
    runs: Ints
    """Rows of (index, time, origin), each of which holds from that index on, with the time counting up.
    A break still has those of the samples before it."""

    @cached_property
    def marked(self) -> Ints:
        return marked(self.marks)

    def having(self, mark: int) -> Ints:
        return self.marked[self.marks[self.marked] & mark != 0]


class Delay:
    """One channel's delay."""

    def __init__(self, delay: int, guard: int) -> None:
        self._state = record(delay=delay, guard=guard, time=0, age=0, origin=0, fired=-guard)
        self._held = np.zeros(delay, np.uint16)

    def push(self, given: Marked) -> Delayed:
        values = np.concatenate([self._held, given.values])
        self._held = values[-len(self._held) :]
        return Delayed(*_delay(values, given.marks, given.skipped, self._state))


@compiled
def _delay(values: Ints, given: Ints, skipped: int, state: Any) -> tuple[Any, ...]:
    """`values` start `delay` samples before the marks, so one index serves for what goes in and for what comes out."""
    s, places = state[0], marked(given)
    most = len(given) + (len(places) + 1) * s.delay
    levels, marks = np.empty(most, np.int32), np.zeros(most, np.uint8)
    runs = np.empty((2 * len(places) + 2, 3), np.int64)
    runs[0, 0], runs[0, 1], runs[0, 2] = 0, s.time - s.delay, s.origin
    n, sent, place, run = 0, 0, 0, 1
    while n < len(given):
        if place < len(places) and places[place] == n:
            place += 1
            if given[n] & BREAK:
                if s.time - s.fired < s.guard:
                    sent = _send(values[n : n + s.delay], s.origin, levels, marks, sent)
                s.age, s.fired = 0, -s.guard
            else:
                marks[sent], s.fired = given[n], s.time if given[n] & PULSE else s.fired
        if s.age > s.delay:
            count = (places[place] if place < len(places) else len(given)) - n
            sent = _send(values[n : n + count], s.origin, levels, marks, sent)
            n, s.time = n + count, s.time + count
            continue
        if s.age == s.delay:
            s.origin = values[n]
            _send(values[n : n + 1], s.origin, levels, marks, sent)
        levels[sent], marks[sent] = 0, marks[sent] | BREAK
        s.time += 1 + (skipped if n == 0 else 0)
        n, sent, s.age = n + 1, sent + 1, s.age + 1
        if s.age == 1 or s.age > s.delay:
            runs[run, 0], runs[run, 1], runs[run, 2] = sent, s.time - s.delay, s.origin
            run += 1
    return levels[:sent], marks[:sent], runs[:run]


@compiled
def _send(values: Ints, origin: int, levels: Ints, marks: Ints, sent: int) -> int:
    levels, marks = levels[sent:], marks[sent:]
    for n in range(len(values)):
        levels[n] = values[n] - origin
    for n in range(len(values)):
        marks[n] |= CLIP * ((values[n] == 0) | (values[n] == _HIGHEST))
    return sent + len(values)
