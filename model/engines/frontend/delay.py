"""The delay, compiled. `model.fixed.frontend.delay` is the specification."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...spec.stream import Ints
from ..lib.compiled import Records, compiled, record
from .marks import BREAK, CLIP, PULSE, marked
from .trigger import Marked


@dataclass(frozen=True)
class Delayed:
    """Samples after the delay."""

    levels: Ints
    """Each value less its *origin*, which is the first value since the last break."""
    marks: Ints
    """The bits of `model.engines.frontend.marks`."""
    notes: Ints
    runs: Ints
    """A row of (index, time, origin) for each run of samples, within which the time counts up from that index. A break
    itself still belongs to the run before it."""

    @cached_property
    def marked(self) -> Ints:
        """The indices of the samples that have any mark."""
        return marked(self.marks)

    def having(self, mark: int) -> Ints:
        return self.marked[self.marks[self.marked] & mark != 0]


class _State:
    """One channel's settings for the delay, and what it remembers from sample to sample."""

    delay: int
    guard: int
    fired: int  # The time of the last firing.
    time: int = 0  # Samples so far, with those that were lost.
    age: int = 0  # Samples since the last break, counted until the first new one comes out.
    origin: int = 0


class Delay:
    """One channel's delay."""

    def __init__(self, delay: int, guard: int) -> None:
        self._state = record(_State, delay=delay, guard=guard, fired=-guard)

    def push(self, given: Marked) -> Delayed:
        return Delayed(*_delay(given.values, given.notes, given.marks, given.skipped, self._state))


@compiled
def _delay(
    values: Ints, notes: Ints, given: Ints, skipped: int, states: Records[_State]
) -> tuple[Ints, Ints, Ints, Ints]:
    """Return the fields of `Delayed`. `values` start `delay` samples before the marks, so one index serves for both."""
    state, places = states[0], marked(given)
    most = len(given) + (len(places) + 1) * state.delay
    levels, marks, sent_notes = np.empty(most, np.int32), np.zeros(most, np.uint16), np.zeros(most, np.uint8)
    outputs = (levels, marks, sent_notes)
    runs = np.empty((2 * len(places) + 2, 3), np.int64)
    runs[0, 0], runs[0, 1], runs[0, 2] = 0, state.time - state.delay, state.origin
    n, sent, place, run = 0, 0, 0, 1
    while n < len(given):
        if place < len(places) and places[place] == n:
            place += 1
            if given[n] & BREAK:
                if state.time - state.fired < state.guard:
                    sent = _send(values[n : n + state.delay], notes[n:], state.origin, outputs, sent)
                state.age, state.fired = 0, -state.guard
            else:
                marks[sent], state.fired = given[n], state.time if given[n] & PULSE else state.fired
        if state.age > state.delay:
            count = (places[place] if place < len(places) else len(given)) - n
            sent = _send(values[n : n + count], notes[n:], state.origin, outputs, sent)
            n, state.time = n + count, state.time + count
            continue
        if state.age == state.delay:
            state.origin = values[n]
            _send(values[n : n + 1], notes[n:], state.origin, outputs, sent)
        levels[sent], marks[sent] = 0, marks[sent] | BREAK
        state.time += 1 + (skipped if n == 0 else 0)
        n, sent, state.age = n + 1, sent + 1, state.age + 1
        if state.age == 1 or state.age > state.delay:
            runs[run, 0], runs[run, 1], runs[run, 2] = sent, state.time - state.delay, state.origin
            run += 1
    return levels[:sent], marks[:sent], sent_notes[:sent], runs[:run]


@compiled
def _send(values: Ints, notes: Ints, origin: int, outputs: tuple[Ints, Ints, Ints], sent: int) -> int:
    """Append these values to the `sent` outputs so far, and return the new count."""
    levels, marks, sent_notes = outputs[0][sent:], outputs[1][sent:], outputs[2][sent:]
    noted = np.uint8(0)
    for n in range(len(values)):
        levels[n], noted = values[n] - origin, np.uint8(noted | notes[n])
    for n in range(len(values) if noted else 0):
        marks[n] |= CLIP * (notes[n] & 1)
        sent_notes[n] = notes[n]
    return sent + len(values)
