"""The faint trigger, compiled. `model.fixed.frontend.faint` is the specification."""

import numpy as np

from ...fixed.frontend.faint import faint_settings
from ...spec.calibration import TriggerSettings
from ...spec.constants import (
    FAINT_COUNT_FRACTION,
    FAINT_FRACTION,
    FAINT_OUTPUT_FRACTION,
    MIDDLE_PHASE,
)
from ...spec.stream import Ints
from ..lib.compiled import Records, compiled, record
from .faint_filter import FilterState, run_filters
from .marks import BREAK, CLIP, NOISE_LEVEL, PHASE, PULSE, marked
from .thresholds import count_noise, count_quiet, raised

_DROP = FAINT_FRACTION - FAINT_OUTPUT_FRACTION


class _State(FilterState):
    """One channel's settings, which `model.spec.registers` explains, and what it remembers from sample to sample."""

    faint_hold: int
    faint_lag: int
    faint_quiet: int
    faint_threshold: int
    age: int = 0
    best: int = 0
    waited: int = 0
    armed: int = 0
    silent: int = 0
    noise_count: int = 0


class Faint:
    """One channel's faint trigger."""

    def __init__(self, settings: TriggerSettings) -> None:
        words = faint_settings(settings.faint, settings.fast_delay)
        self._state = record(_State, **words)
        self._held = np.zeros(words["faint_lag"], np.uint16)

    def push(self, values: Ints, marks: Ints) -> None:
        """Hold back the fast trigger's firings in `marks`, and add this one's."""
        places = marked(marks)
        given = marks[places]
        marks[places] &= BREAK | CLIP
        _fire(values, marks, places, given, self._state)
        _hold_back(marks, places, given, self._held)


@compiled
def _hold_back(marks: Ints, places: Ints, given: Ints, held: Ints) -> None:
    """Put each firing of those `given` at `places` later by the length of `held`, unless a break comes first.

    `held` has the firings that are due in the first samples, and is left with those for the next block's.
    """
    lag, due, end = len(held), held.copy(), len(marks) + len(held)
    held[:] = 0

    def put(n: int, firing: int) -> None:
        if n < len(marks):
            marks[n] = marks[n] & (BREAK | CLIP) | firing
        else:
            held[n - len(marks)] = firing

    for k in range(len(places) - 1, -1, -1):
        if given[k] & PULSE and places[k] + lag < end:
            put(places[k] + lag, given[k] & ~(BREAK | CLIP))
        end = places[k] if given[k] & BREAK else end
    for n in np.flatnonzero(due[:end]):
        put(int(n), due[n])


@compiled
def _fire(values: Ints, marks: Ints, places: Ints, given: Ints, states: Records[_State]) -> None:
    """Add this trigger's firings to `marks`. The filters run from break to break, and any firing silences it."""
    s, output = states[0], np.empty(len(marks), np.int32)
    breaks, start = places[given & BREAK != 0], 0
    for stop in breaks:
        run_filters(values[start:stop], s, output[start:stop])
        s.a, s.b, s.y, s.last, start = 0, 0, 0, int(values[stop]), stop
    run_filters(values[start:], s, output[start:])
    start = 0
    for place, stop in enumerate(places):
        _find_peaks(output[start:stop], marks[start:stop], s)
        start = stop
        if given[place] & BREAK:
            s.age = 0
        if given[place] & (BREAK | PULSE):
            s.best, s.armed, s.silent = 0, 0, s.faint_quiet + 1  # This sample is silent too.
    _find_peaks(output[start:], marks[start:], s)


@compiled
def _find_peaks(ys: Ints, marks: Ints, s: _State) -> None:
    """Apply the trigger's rule to each of the filters' outputs, which still have all their fraction bits."""
    n = 0
    while n < len(ys):
        silent = min(s.silent, len(ys) - n)
        s.silent, n = s.silent - silent, n + silent
        if s.armed and not s.best:
            quiet = count_quiet(ys[n:], s.faint_threshold << _DROP)
            _listen(ys[n : n + quiet], s.age + n, s)
            n += quiet
        if n == len(ys):
            break
        output, level = ys[n] >> _DROP, s.noise_count >> FAINT_COUNT_FRACTION
        if not s.armed:
            s.armed = 2 * output < raised(s.faint_threshold, level)
        elif not s.best:
            _listen(ys[n : n + 1], s.age + n, s)
            s.best, s.waited = output * (output > raised(s.faint_threshold, level)), 0
        elif output > s.best:
            s.best, s.waited = output, 0
        else:
            s.waited += 1
            if s.waited == s.faint_hold:
                marks[n] |= PULSE | level << NOISE_LEVEL | MIDDLE_PHASE << PHASE
                s.best, s.armed, s.silent = 0, 0, s.faint_quiet
        n += 1
    s.age += len(ys)


@compiled
def _listen(ys: Ints, age: int, s: _State) -> None:
    """Follow the noise in outputs that start `age` samples after a break."""
    s.noise_count = count_noise(ys, age, s.faint_threshold, 0, s.noise_count, FAINT_COUNT_FRACTION, 1, _DROP)
