"""The faint trigger, compiled. `model.fixed.frontend.faint` is the specification."""

import numpy as np

from ...fixed.frontend.faint import faint_settings
from ...spec.calibration import TriggerSettings
from ...spec.constants import (
    FAINT_BITS,
    FAINT_COUNT_FRACTION,
    FAINT_FRACTION,
    FAINT_OUTPUT_FRACTION,
    MIDDLE_PHASE,
)
from ...spec.parameters import Parameters
from ...spec.stream import Ints
from ..lib.compiled import Records, compiled, record
from .marks import BREAK, CLIP, NOISE_LEVEL, PHASE, PULSE, marked
from .thresholds import CHUNK, count_noise, count_quiet, raised

_LEVEL_BITS = Parameters.sample_bits + 1
_DROP = FAINT_FRACTION - FAINT_OUTPUT_FRACTION


class _State:
    """One channel's settings, which `model.spec.registers` explains, and what it remembers from sample to sample."""

    faint_high: int
    faint_low: int
    faint_tail: int
    faint_hold: int
    faint_lag: int
    faint_quiet: int
    faint_threshold: int
    last: int = 0
    a: int = 0
    b: int = 0
    y: int = 0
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
    """Add this trigger's firings to `marks`. It works in chunks, which end at each of the `places`."""
    s, buffer, n, place = states[0], np.empty(CHUNK, np.int32), 0, 0
    while n < len(marks):
        if place < len(places) and places[place] == n:
            if given[place] & BREAK:
                s.a, s.b, s.y, s.last, s.age = 0, 0, 0, values[n], 0
            if given[place] & (BREAK | PULSE):
                s.best, s.armed, s.silent = 0, 0, s.faint_quiet + 1  # This sample is silent too.
            place += 1
        stop = min(n + CHUNK, places[place] if place < len(places) else len(marks))
        part, output = values[n:stop], buffer[: stop - n]
        _filter(part, s, output, _could_wrap(part, s))
        _find_peaks(output, marks[n:stop], s)
        s.age, n = s.age + len(part), stop


@compiled
def _could_wrap(values: Ints, s: _State) -> bool:
    """Whether the filters could leave their words. Each high-pass stage at most doubles what it is given."""
    low = high = np.int32(s.last)
    for n in range(len(values)):
        low, high = min(low, values[n]), max(high, values[n])
    a = abs(s.a) + (int(high) - int(low) + 2 << FAINT_FRACTION)
    b = abs(s.b) + 2 * a + (2 * a << s.faint_high >> (s.faint_tail >> 2))
    return int(high) - int(low) >> _LEVEL_BITS - 1 != 0 or b >> FAINT_BITS - 1 != 0


@compiled
def _wrap(value: int, bits: int) -> int:
    return value << 64 - bits >> 64 - bits


@compiled
def _filter(values: Ints, s: _State, output: Ints, wraps: bool) -> None:
    """The state is in local names meanwhile, which the compiler can keep in registers."""
    high, low, last, a, b, y = s.faint_high & 7, s.faint_low & 7, s.last, s.a, s.b, s.y
    halvings, quarters = (s.faint_tail >> 2 & 15) + 1, s.faint_tail & 3
    for n in range(len(values)):
        output[n], change, last = y, int(values[n]) - last, int(values[n])
        step = ((_wrap(change, _LEVEL_BITS) if wraps else change) << FAINT_FRACTION) - (a >> high)
        tail = 2 * a + quarters * (a >> 1) >> halvings  # It rounds as a half and a quarter each do.
        a, b, y = a + step, b + step + tail - (b >> high), y + (b - y >> low)
        if wraps:
            a, b = _wrap(a, FAINT_BITS), _wrap(b, FAINT_BITS)
    s.last, s.a, s.b, s.y = last, a, b, y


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


@compiled
def _listen(ys: Ints, age: int, s: _State) -> None:
    """Follow the noise in outputs that start `age` samples after a break."""
    s.noise_count = count_noise(ys, age, s.faint_threshold, 0, s.noise_count, FAINT_COUNT_FRACTION, 1, _DROP)
