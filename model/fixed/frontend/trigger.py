"""The trigger: it measures each sample's distance above a line through the samples before it, and fires once a peak.

That distance, the trigger's *output*, is the convolution of the samples with `kernel`. A peak of the output counts if
it exceeds the threshold and nothing higher follows for `hold` samples. So the trigger fires a fixed time after a pulse
starts, whatever its height. It re-arms below half the threshold. The convex tail of a large pulse looks like a small
pulse, so a share of each peak, the *shadow*, is added to the threshold and then fades.

With the *retrigger correction* the trigger re-arms at once, and subtracts its own response to the pulse that it has
just seen: that pulse's peak times a table. A second pulse then stands out even where the first, whose rising edge bends
over, holds the output far below zero. A peak that fires while the correction is lifting the output ends that correction
and starts none of its own, so a glitch cannot set off a chain of triggers.

The trigger also follows the noise. Between pulses it looks at every 8th sample. A counter goes up by 7 if the output
is over a quarter of the threshold, and otherwise down by 1. It stays near 0 until the noise is 1.3 times what the
threshold was set for. The counter's top bits are the *noise level*, and each step of that raises the threshold by
about √2.
"""

from dataclasses import dataclass

import numpy as np

from ...spec.calibration import ChannelCalibration, TriggerSettings
from ...spec.constants import LISTEN_EVERY, NOISE_COUNT_FRACTION, NOISE_COUNT_RISE, PEAK_BITS
from ...spec.parameters import Parameters
from ...spec.stream import Block, Floats, Ints, Marks, place
from ..lib.compiled import Records, compiled, record
from .marks import BREAK, CLIP, NOISE_LEVEL, PULSE

_MOST_NOISE_COUNT = (1 << NOISE_COUNT_FRACTION + Parameters.loudness_bits) - 1
_SHADOW_FRACTION, _RETRIGGER_FRACTION = Parameters.shadow_fraction, Parameters.echo_fraction
_CHUNK = 4096


def kernel(length: int) -> Ints:
    """Return the trigger's kernel as integers, newest sample first, for a line through `length` earlier samples.

    Calibration takes the kernel from here. But after its first weight this kernel is a straight line, and other code
    relies on that form and must change with it:

    * `_convolve`, below, takes the kernel's second difference to have only five terms.
    * `hdl/frontend/trigger.py` holds no weights. It forms the output from two running sums of the samples.
    * `PEAK_BITS` and the registers `trigger_weight` and `threshold`, in `model/spec`, are sized for these weights.
    """
    lag = np.arange(1, length + 1)
    return np.concatenate([[length * (length - 1) // 2], 3 * lag - 2 * length - 1])


def unit_kernel(length: int) -> Floats:
    """Return the kernel scaled to give an output in ADC counts. For a length of 5 it is the paper's."""
    weights = kernel(length)
    return weights / weights[0]


def least_height(calibration: ChannelCalibration) -> int:
    """Return a height a little below the one that reaches the threshold. Noise had a part in firing any lower event."""
    response = np.convolve(calibration.template, unit_kernel(calibration.trigger.length)).max()
    return int(min(0.85 * calibration.trigger.threshold / response, 4095))


@dataclass(frozen=True)
class TriggerWords:
    """The trigger's registers, by name. They do not depend on word lengths, so every engine fires alike."""

    trigger_length: int
    trigger_weight: int
    threshold: int
    blank: int
    """After a break, nothing counts until the kernel is full and an onset would lie after the first sample."""
    hold: int
    shadow: int
    fade: int
    use_echo: int
    echo_stride: int

    @classmethod
    def of(cls, settings: TriggerSettings) -> "TriggerWords":
        weight = int(kernel(settings.length)[0])
        return cls(
            trigger_length=settings.length,
            trigger_weight=weight,
            threshold=int(np.ceil(settings.threshold * weight)),
            blank=max(settings.length, settings.peak + 1),
            hold=settings.hold,
            shadow=int(settings.shadow * (1 << _SHADOW_FRACTION)),
            fade=settings.fade,
            use_echo=int(settings.echo is not None),
            echo_stride=settings.echo.stride if settings.echo else 0,
        )


def retrigger_words(settings: TriggerSettings) -> Ints:
    """Return the retrigger correction's table, which ends in a zero. It is rounded up, so that rounding never fires."""
    values = np.array(settings.echo.values if settings.echo else ())
    return np.ceil(place(values, 0, Parameters.echo_length) * 2**_RETRIGGER_FRACTION).astype(np.int64)


class TriggerState:
    """What one channel's trigger remembers from sample to sample."""

    output: int = 0  # The convolution at the last sample.
    slope: int = 0  # Its change from the sample before.
    age: int = 0  # Samples since the last break.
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
    """From 0 to 65535, with pulses going upwards."""
    marks: Ints
    """The bits of `model.fixed.frontend.marks`."""
    skipped: int

    @property
    def fires(self) -> Marks:
        return self.marks & PULSE != 0


class Trigger:
    """One channel's trigger. The first sample that it sees is a break."""

    def __init__(self, calibration: ChannelCalibration) -> None:
        settings, words = calibration.trigger, TriggerWords.of(calibration.trigger)
        self._words, self._state = record(TriggerWords, words), record(TriggerState)
        self._flip = np.uint16(0x8000 * calibration.signed ^ 0xFFFF * (calibration.polarity < 0))
        self._bends = np.convolve(kernel(settings.length), [1, -2, 1]).astype(np.int32)
        self._recent = np.zeros(len(self._bends) - 1, np.uint16)
        self._response = np.repeat(np.trim_zeros(retrigger_words(settings), "b"), 1 << words.echo_stride)

    def push(self, block: Block) -> Marked:
        marks, held = block.breaks.view(np.uint8).copy(), len(self._recent)
        values = np.empty(held + len(marks), np.uint16)
        values[:held] = self._recent
        np.bitwise_xor(block.samples.astype(np.uint16, copy=False), self._flip, out=values[held:])
        self._recent = values[-held:]
        _fire(values, marks, self._bends, self._response, self._state, self._words)
        return Marked(values[held:], marks, block.skipped)


@compiled
def _fire(
    values: Ints, marks: Ints, bends: Ints, response: Ints, state: Records[TriggerState], words: Records[TriggerWords]
) -> None:
    """Add the firings and the clipped samples to `marks`, in chunks that stay in the processor's first cache."""
    output = np.empty(_CHUNK, np.int32)
    if len(marks) and state[0].age == 0:
        marks[0] = BREAK
    for start in range(0, len(marks), _CHUNK):
        part = marks[start : start + _CHUNK]
        _convolve(values[start:], bends, state[0], output[: len(part)])
        _find_peaks(output[: len(part)], part, response, state[0], words[0])
        _mark_wraps(values[start + len(bends) - 2 :], part)


@compiled
def _mark_wraps(values: Ints, marks: Ints) -> None:
    """Mark as clipped each leap between the range's top and bottom quarters. `values` start one sample earlier."""
    later = values[1:]
    for n in range(len(marks)):
        low, high = min(values[n], later[n]), max(values[n], later[n])
        marks[n] |= np.uint8(CLIP * ((low < 0x4000) & (high >= 0xC000) & (marks[n] != BREAK)))


@compiled
def _convolve(values: Ints, bends: Ints, state: TriggerState, output: Ints) -> None:
    """Convolve with the kernel's second difference, `bends`, which has five terms at any length, and sum twice."""
    last = len(bends) - 1
    a, b, c, d, e = values[last:], values[last - 1 :], values[last - 2 :], values[1:], values
    wa, wb, wc, wd, we = bends[0], bends[1], bends[2], bends[last - 1], bends[last]
    for n in range(len(output)):
        output[n] = wa * a[n] + wb * b[n] + wc * c[n] + wd * d[n] + we * e[n]
    slope, total = state.slope, state.output
    for n in range(len(output)):
        slope += output[n]
        total += slope
        output[n] = total
    state.slope, state.output = slope, total


@compiled
def _find_peaks(output: Ints, marks: Ints, response: Ints, state: TriggerState, words: TriggerWords) -> None:
    """Apply the rule above to each sample. `response` is the retrigger correction's table, with a word a sample."""
    n = 0
    while n < len(output):
        if state.best == 0 and not state.disarmed and not state.correcting and state.age >= words.blank:
            quiet = _count_quiet(output[n:], marks[n:], words.threshold)
            _skip_quiet(output[n : n + quiet], state, words)
            n += quiet
            if n == len(output):
                break
        if marks[n]:
            state.age = state.best = state.waited = state.disarmed = state.shadow = state.faded = state.correcting = 0
        value, fires = output[n] if state.age >= words.blank else 0, False
        expected = 0
        if state.correcting:
            expected = int(state.peak * response[-state.correcting]) >> _RETRIGGER_FRACTION
            value = min(value - expected, (1 << PEAK_BITS) - 1)
            state.correcting -= 1
        state.age += 1
        threshold = _raised_threshold(words.threshold, state.noise_count)
        if state.best > 0:
            if value > state.best:
                state.best, state.waited = value, 0
            else:
                state.waited += 1
                fires = state.waited == words.hold
        elif state.disarmed:
            state.disarmed = 2 * value >= threshold + state.shadow
        else:
            if value > threshold + state.shadow:
                state.best, state.waited = value, 0
            if state.faded % LISTEN_EVERY == LISTEN_EVERY - 1:
                state.noise_count = _count_noise(state.noise_count, value > (threshold >> 2) + state.shadow)
        state.faded += 1
        if fires:
            marks[n] = PULSE | state.noise_count >> NOISE_COUNT_FRACTION << NOISE_LEVEL
            state.shadow = max(state.shadow, state.best * words.shadow >> _SHADOW_FRACTION)
            corrects = words.use_echo != 0 and expected >= 0
            state.peak, state.correcting = state.best, len(response) * corrects
            state.best, state.disarmed, state.faded = 0, not corrects, 0
        elif state.faded == words.fade:
            state.shadow, state.faded = state.shadow // 2, 0
        n += 1


@compiled
def _raised_threshold(threshold: int, noise_count: int) -> int:
    """Return the threshold times 1, 1½, 2, 3, 4, 6, 8 or 12, according to the noise level."""
    noise_level = noise_count >> NOISE_COUNT_FRACTION
    return threshold + (noise_level & 1) * (threshold >> 1) << (noise_level >> 1)


@compiled
def _count_noise(noise_count: int, high: bool) -> int:
    return max(min(noise_count + (NOISE_COUNT_RISE + 1) * high - 1, _MOST_NOISE_COUNT), 0)


@compiled
def _skip_quiet(output: Ints, state: TriggerState, words: TriggerWords) -> None:
    """Do quickly what `_find_peaks` would do with samples that are all below the threshold."""
    state.age, n, noise_count = state.age + len(output), 0, state.noise_count
    while n < len(output):
        stop, look = min(n + words.fade - state.faded, len(output)), n + (~state.faded & LISTEN_EVERY - 1)
        noise_level, high = -1, 0
        while look < stop:
            if noise_count >> NOISE_COUNT_FRACTION != noise_level:
                noise_level = noise_count >> NOISE_COUNT_FRACTION
                high = (_raised_threshold(words.threshold, noise_count) >> 2) + state.shadow
            noise_count, look = _count_noise(noise_count, output[np.uint64(look)] > high), look + LISTEN_EVERY
        state.faded, n = state.faded + stop - n, stop
        if state.faded == words.fade:
            state.shadow, state.faded = state.shadow // 2, 0
    state.noise_count = noise_count


@compiled
def _count_quiet(output: Ints, marks: Ints, threshold: int) -> int:
    """Count the samples before the first break or output over the threshold. Whole runs are tested as vectors."""
    n, run, limit = 0, 64, np.int32(min(threshold, 0x7FFFFFFF))
    while n + run <= len(output):
        values, breaks, found = output[n : n + run], marks[n : n + run], False
        for i in range(len(values)):
            found |= (values[i] > limit) | (breaks[i] != 0)
        if found:
            break
        n += run
    while n < len(output) and output[n] <= limit and not marks[n]:
        n += 1
    return n
