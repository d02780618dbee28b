"""The trigger, compiled. `model.fixed.frontend.trigger` is the specification."""

from dataclasses import dataclass

import numpy as np

from ...fixed.frontend.trigger import TriggerWords, kernel, retrigger_words
from ...spec.calibration import ChannelCalibration
from ...spec.constants import (
    BRISK_SMOOTHING,
    MIDDLE_PHASE,
    MOST_SMOOTHING,
    NOISE_COUNT_FRACTION,
    PEAK_BITS,
    PHASES,
)
from ...spec.parameters import Parameters
from ...spec.stream import Block, Ints, Marks
from ..lib.arithmetic import saturate
from ..lib.compiled import Records, compiled, record
from .faint import Faint
from .lineariser import StreamLineariser
from .marks import BREAK, NOISE_LEVEL, PHASE, PULSE, marked
from .thresholds import CHUNK, count_noise, count_quiet, raised
from .unwrap import Unwrapper

_NOISE_FRACTION = NOISE_COUNT_FRACTION + MOST_SMOOTHING - BRISK_SMOOTHING
_SHADOW_FRACTION, _RETRIGGER_FRACTION = Parameters.shadow_fraction, Parameters.echo_fraction


class TriggerState:
    """What one channel's trigger remembers from sample to sample."""

    output: int = 0  # The convolution at the last sample.
    slope: int = 0  # Its change from the sample before.
    smoothed: int = 0  # The smoothed output, times 2**smoothing.
    age: int = 0  # Samples since the last break.
    last: int = 0  # The last output, less any retrigger correction.
    rise: int = 0  # How far the waiting peak is above the output before it.
    phase: int = 0  # That peak's phase.
    best: int = 0  # The peak that is waiting to fire, or 0.
    waited: int = 0  # Samples since that peak.
    disarmed: int = 0  # 1 from a firing until the output falls below half the threshold.
    shadow: int = 0  # What earlier peaks still add to the threshold.
    faded: int = 0  # Samples since the last firing, or since the shadow last halved.
    noise_count: int = 0  # The counter whose top bits are the noise level.
    peak: int = 0  # The last peak that fired.
    correcting: int = 0  # Samples of that peak's retrigger correction that are still to come.


@dataclass(frozen=True)
class Marked:
    """Samples after the trigger."""

    values: Ints
    """Unwrapped and linearised, with pulses going upwards. They start the trigger's `delay` before the marks."""
    notes: Ints
    """The note of each of the `values`, as in `model.engines.frontend.marks`."""
    marks: Ints
    """The bits of `model.engines.frontend.marks`."""
    skipped: int

    @property
    def fires(self) -> Marks:
        return self.marks & PULSE != 0


class Trigger:
    """One channel's trigger, in the default core unless `parameters` are given. Its first sample is a break.

    With `exact`, a lineariser's values are passed on as floating point gives them, with `EXACT_FRACTION` fraction bits.
    The trigger itself always sees the firmware's, so that every engine fires alike.
    """

    def __init__(
        self, calibration: ChannelCalibration, parameters: Parameters | None = None, exact: bool = False
    ) -> None:
        settings, words = calibration.trigger, TriggerWords.of(calibration)
        self._words, self._state, self._delay = record(TriggerWords, words), record(TriggerState), settings.delay
        follows = bool((parameters or Parameters()).full_range)
        self._unwrapper = Unwrapper(calibration.signed, calibration.polarity, follows)
        self._lineariser = calibration.lineariser and StreamLineariser(calibration.lineariser, exact)
        self._recent_exact = np.zeros(settings.delay, np.int32)
        self._bends = np.convolve(kernel(settings.length), [1, -2, 1]).astype(np.int32)
        held = max(len(self._bends) - 1, settings.delay)
        self._recent = np.zeros(held, np.int32), np.zeros(held, np.uint8)
        self._response = np.repeat(np.trim_zeros(retrigger_words(settings), "b"), 1 << words.echo_stride)
        self._faint = settings.faint and Faint(settings)

    def push(self, block: Block) -> Marked:
        held = len(self._recent[0])
        values, notes = np.empty(held + len(block.samples), np.int32), np.zeros(held + len(block.samples), np.uint8)
        values[:held], notes[:held] = self._recent
        marks = self._unwrapper.push(block, values[held:], notes[held:])
        exact = self._lineariser and self._lineariser.push(values[held:], notes[held:], marks)
        _fire(values, marks, self._bends, self._response, self._state, self._words)
        if self._faint:
            self._faint.push(values[held:], marks)
        self._recent = values[-held:].copy(), notes[-held:].copy()
        passed_on = values[held - self._delay :]
        if exact is not None:
            passed_on = np.append(self._recent_exact, exact)
            self._recent_exact = passed_on[-self._delay :].copy()
        return Marked(passed_on, notes[held - self._delay :], marks, block.skipped)


@compiled
def _fire(
    values: Ints,
    marks: Ints,
    bends: Ints,
    response: Ints,
    states: Records[TriggerState],
    settings: Records[TriggerWords],
) -> None:
    """Add the firings to `marks`, which are those of the last of the `values`.

    It works in chunks that stay in the processor's first cache. A chunk also ends at a break, and where blanking does.
    """
    state, words, held = states[0], settings[0], len(values) - len(marks)
    places = marked(marks)
    breaks, buffer, n, place = places[marks[places] & BREAK != 0], np.empty(CHUNK, np.int32), 0, 0
    while n < len(marks):
        if marks[n] & BREAK:
            state.age = state.best = state.waited = state.disarmed = state.shadow = state.faded = state.correcting = 0
            state.smoothed, place = 0, place + 1
        blanked = state.age < words.blank
        stop = min(n + CHUNK, breaks[place] if place < len(breaks) else len(marks))
        stop = min(stop, n + words.blank - state.age) if blanked else stop
        output, part = buffer[: stop - n], marks[n:stop]
        _convolve(values[held + n + 1 - len(bends) :], bends, 0 if blanked else words.smoothing, state, output)
        if blanked:
            output[:] = 0
        _find_peaks(output, part, response, state, words)
        state.age, n = state.age + len(output), stop


@compiled
def _convolve(values: Ints, bends: Ints, smoothing: int, state: TriggerState, output: Ints) -> None:
    """Convolve with the kernel's second difference, `bends`, which has five terms at any length, and sum twice."""
    last = len(bends) - 1
    a, b, c, d, e = values[last:], values[last - 1 :], values[last - 2 :], values[1:], values
    wa, wb, wc, wd, we = bends[0], bends[1], bends[2], bends[last - 1], bends[last]
    for n in range(len(output)):
        output[n] = wa * a[n] + wb * b[n] + wc * c[n] + wd * d[n] + we * e[n]
    slope, total, smoothed = state.slope, state.output, state.smoothed
    if smoothing:
        for n in range(len(output)):
            slope += output[n]
            total += slope
            smoothed += total - (smoothed >> smoothing)
            output[n] = smoothed >> smoothing
    else:
        for n in range(len(output)):
            slope += output[n]
            total += slope
            output[n] = total
    state.slope, state.output, state.smoothed = slope, total, smoothed


@compiled
def _find_peaks(output: Ints, marks: Ints, response: Ints, state: TriggerState, words: TriggerWords) -> None:
    """Apply the trigger's rule to each sample. `response` is the retrigger correction's table, with a word a sample."""
    n = 0
    while n < len(output):
        if state.best == 0 and not state.disarmed and not state.correcting:
            quiet = count_quiet(output[n:], words.threshold)
            _skip_quiet(output[n : n + quiet], state, words)
            n += quiet
            state.last = output[n - 1] if quiet else state.last
            if n == len(output):
                break
        value, fires, expected = output[n], False, 0
        if state.correcting:
            expected = int(state.peak * response[-state.correcting]) >> _RETRIGGER_FRACTION
            value = saturate(value - expected, PEAK_BITS + 1)[0]
            state.correcting -= 1
        threshold = raised(words.threshold, state.noise_count >> _NOISE_FRACTION)
        if state.best > 0:
            if value > state.best:
                state.best, state.waited, state.rise = value, 0, value - state.last
            else:
                if state.waited == 0:
                    state.phase = _phase(state.rise, state.best - value) if words.use_phases else MIDDLE_PHASE
                state.waited += 1
                fires = state.waited == words.hold
        elif state.disarmed:
            state.disarmed = 2 * value >= threshold + state.shadow
        else:
            if value > threshold + state.shadow:
                state.best, state.waited, state.rise = value, 0, value - state.last
            output[n] = value
            _listen(output[n : n + 1], state, words)
        state.faded, state.last = state.faded + 1, value
        if fires:
            marks[n] |= PULSE | state.noise_count >> _NOISE_FRACTION << NOISE_LEVEL | state.phase << PHASE
            state.shadow = max(state.shadow, state.best * words.shadow >> _SHADOW_FRACTION)
            corrects = words.use_echo != 0 and expected >= 0
            state.peak, state.correcting = state.best, len(response) * corrects
            state.best, state.disarmed, state.faded = 0, not corrects, 0
        elif state.faded == words.fade:
            state.shadow, state.faded = state.shadow // 2, 0
        n += 1


@compiled
def _phase(rise: int, fall: int) -> int:
    """Return the phase of a peak that is `rise` above the output before it, and `fall` above the one after."""
    return min(PHASES * fall // (rise + fall), PHASES - 1) if rise >= 0 and rise + fall > 0 else MIDDLE_PHASE


@compiled
def _listen(output: Ints, state: TriggerState, words: TriggerWords) -> None:
    """Follow the noise in outputs under one shadow."""
    step, count = 1 << MOST_SMOOTHING - max(words.smoothing, BRISK_SMOOTHING), state.noise_count
    state.noise_count = count_noise(output, state.faded, words.threshold, state.shadow, count, _NOISE_FRACTION, step, 0)


@compiled
def _skip_quiet(output: Ints, state: TriggerState, words: TriggerWords) -> None:
    """Do quickly what `_find_peaks` would do with samples that are all below the threshold."""
    n = 0
    while n < len(output):
        stop = min(n + words.fade - state.faded, len(output))
        _listen(output[n:stop], state, words)
        state.faded, n = state.faded + stop - n, stop
        if state.faded == words.fade:
            state.shadow, state.faded = state.shadow // 2, 0
