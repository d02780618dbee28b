"""The trigger: each sample's distance above a line through the samples before it, and one firing per peak.

A peak counts if it exceeds the threshold and stands unbeaten for `hold` samples, so the trigger fires a fixed time
after a pulse starts, whatever its height. It re-arms below half the threshold. A share of each peak, the *shadow*,
is added to the threshold and then fades, because the convex tail of a large pulse looks like a small pulse.

With an *echo*, it re-arms at once, and the pulse's peak times that table is taken off the output that follows. A second
pulse then stands out even where the first, whose rising edge bends over, holds the output far below zero. A peak that
fires while an echo lifts the output ends that echo and casts none, so a glitch cannot set off a chain of triggers.

The trigger also follows the noise. Between pulses it looks at every 8th sample, and a count, the *noise_count*, goes up by 7 if
that is over a quarter of the threshold, and else down by 1. It stays near 0 until the noise is 1.3 times what the
threshold was set for. Its top bits are the *noise_level*, each step of which raises the threshold by about √2.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ...spec.calibration import ChannelCalibration, TriggerSettings
from ...spec.constants import LISTEN_EVERY, NOISE_COUNT_FRACTION, NOISE_COUNT_RISE, PEAK_BITS
from ...spec.parameters import Parameters
from ...spec.stream import Block, Ints, Marks, place
from ..lib.compiled import compiled, record
from .marks import BREAK, CLIP, NOISE_LEVEL, PULSE

_MOST_NOISE_COUNT = (1 << NOISE_COUNT_FRACTION + Parameters.loudness_bits) - 1
_SHADOW_FRACTION, _ECHO_FRACTION = Parameters.shadow_fraction, Parameters.echo_fraction
_CHUNK = 4096


def kernel(length: int) -> Ints:
    """The convolution's weights, newest sample first. Divided by the first, they are the paper's for length 5."""
    lag = np.arange(1, length + 1)
    return np.concatenate([[length * (length - 1) // 2], 3 * lag - 2 * length - 1])


def least_height(calibration: ChannelCalibration) -> int:
    """A little under the height that reaches the threshold. A lower event was fired by noise, or with its help."""
    weights = kernel(calibration.trigger.length)
    response = np.convolve(calibration.template, weights / weights[0]).max()
    return int(min(0.85 * calibration.trigger.threshold / response, 4095))


@dataclass(frozen=True)
class TriggerWords:
    """The trigger's settings as integers. They do not depend on word lengths, so every engine fires alike."""

    length: int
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
        return cls(
            length=settings.length,
            threshold=int(np.ceil(settings.threshold * kernel(settings.length)[0])),
            blank=max(settings.length, settings.peak + 1),
            hold=settings.hold,
            shadow=int(settings.shadow * (1 << _SHADOW_FRACTION)),
            fade=settings.fade,
            use_echo=int(settings.echo is not None),
            echo_stride=settings.echo.stride if settings.echo else 0,
        )


def echo_words(settings: TriggerSettings) -> Ints:
    """The whole table, which ends in a zero. It is rounded up, so that rounding never fires the trigger."""
    values = np.array(settings.echo.values if settings.echo else ())
    return np.ceil(place(values, 0, Parameters.echo_length) * 2**_ECHO_FRACTION).astype(np.int64)


@dataclass(frozen=True)
class Marked:
    """Samples after the trigger."""

    values: Ints
    """From 0 to 65535, with pulses going upwards."""
    marks: Ints
    """As in `model.fixed.frontend.marks`."""
    skipped: int

    @property
    def fires(self) -> Marks:
        return self.marks & PULSE != 0


class Trigger:
    """One channel's trigger. The first sample that it sees is a break."""

    def __init__(self, calibration: ChannelCalibration) -> None:
        self._words = record(**asdict(TriggerWords.of(calibration.trigger)))
        self._flip = np.uint16(0x8000 * calibration.signed ^ 0xFFFF * (calibration.polarity < 0))
        self._bends = np.convolve(kernel(calibration.trigger.length), [1, -2, 1]).astype(np.int32)
        self._recent = np.zeros(len(self._bends) - 1, np.uint16)
        self._echo = np.repeat(np.trim_zeros(echo_words(calibration.trigger), "b"), 1 << self._words["echo_stride"][0])
        counts = (
            "slope",
            "level",
            "age",
            "best",
            "waited",
            "spent",
            "shadow",
            "faded",
            "noise_count",
            "peak",
            "echoing",
        )
        self._state = record(**dict.fromkeys(counts, 0))

    def push(self, block: Block) -> Marked:
        marks, held = block.breaks.view(np.uint8).copy(), len(self._recent)
        values = np.empty(held + len(marks), np.uint16)
        values[:held] = self._recent
        np.bitwise_xor(block.samples.astype(np.uint16, copy=False), self._flip, out=values[held:])
        self._recent = values[-held:]
        _fire(values, marks, self._bends, self._echo, self._state, self._words)
        return Marked(values[held:], marks, block.skipped)


@compiled
def _fire(values: Ints, marks: Ints, bends: Ints, echo: Ints, state: Any, words: Any) -> None:
    """In chunks that stay in the processor's first cache."""
    excess = np.empty(_CHUNK, np.int32)
    if len(marks) and state[0].age == 0:
        marks[0] = BREAK
    for start in range(0, len(marks), _CHUNK):
        part = marks[start : start + _CHUNK]
        _convolve(values[start:], bends, state[0], excess[: len(part)])
        _find_peaks(excess[: len(part)], part, echo, state[0], words[0])
        _mark_wraps(values[start + len(bends) - 2 :], part)


@compiled
def _mark_wraps(values: Ints, marks: Ints) -> None:
    """A leap between the range's top and bottom quarters went through its ends. `values` start one sample earlier."""
    later = values[1:]
    for n in range(len(marks)):
        low, high = min(values[n], later[n]), max(values[n], later[n])
        marks[n] |= np.uint8(CLIP * ((low < 0x4000) & (high >= 0xC000) & (marks[n] != BREAK)))


@compiled
def _convolve(values: Ints, bends: Ints, s: Any, excess: Ints) -> None:
    """The kernel is straight but for its ends, so its second difference, `bends`, has five terms at any length."""
    last = len(bends) - 1
    a, b, c, d, e = values[last:], values[last - 1 :], values[last - 2 :], values[1:], values
    wa, wb, wc, wd, we = bends[0], bends[1], bends[2], bends[last - 1], bends[last]
    for n in range(len(excess)):
        excess[n] = wa * a[n] + wb * b[n] + wc * c[n] + wd * d[n] + we * e[n]
    slope, level = s.slope, s.level
    for n in range(len(excess)):
        slope += excess[n]
        level += slope
        excess[n] = level
    s.slope, s.level = slope, level


@compiled
def _find_peaks(excess: Ints, marks: Ints, echo: Ints, s: Any, w: Any) -> None:
    """`echoing` counts the samples of `echo` that are still to come."""
    n = 0
    while n < len(excess):
        if s.best == 0 and not s.spent and not s.echoing and s.age >= w.blank:
            quiet = _quiet(excess[n:], marks[n:], w.threshold)
            _wait(excess[n : n + quiet], s, w)
            n += quiet
            if n == len(excess):
                break
        if marks[n]:
            s.age = s.best = s.waited = s.spent = s.shadow = s.faded = s.echoing = 0
        value, fires = excess[n] if s.age >= w.blank else 0, False
        expected = 0
        if s.echoing:
            expected, s.echoing = s.peak * echo[-s.echoing] >> _ECHO_FRACTION, s.echoing - 1
            value = min(value - expected, (1 << PEAK_BITS) - 1)
        s.age, threshold = s.age + 1, _raised(w.threshold, s.noise_count)
        if s.best > 0:
            if value > s.best:
                s.best, s.waited = value, 0
            else:
                s.waited += 1
                fires = s.waited == w.hold
        elif s.spent:
            s.spent = 2 * value >= threshold + s.shadow
        else:
            if value > threshold + s.shadow:
                s.best, s.waited = value, 0
            if s.faded % LISTEN_EVERY == LISTEN_EVERY - 1:
                s.noise_count = _listen(s.noise_count, value > (threshold >> 2) + s.shadow)
        s.faded += 1
        if fires:
            marks[n] = PULSE | s.noise_count >> NOISE_COUNT_FRACTION << NOISE_LEVEL
            s.shadow = max(s.shadow, s.best * w.shadow >> _SHADOW_FRACTION)
            casts = w.use_echo != 0 and expected >= 0
            s.peak, s.echoing = s.best, len(echo) * casts
            s.best, s.spent, s.faded = 0, not casts, 0
        elif s.faded == w.fade:
            s.shadow, s.faded = s.shadow // 2, 0
        n += 1


@compiled
def _raised(threshold: int, noise_count: int) -> int:
    """Times 1, 1½, 2, 3, 4, 6, 8 or 12, by the noise_level."""
    noise_level = noise_count >> NOISE_COUNT_FRACTION
    return threshold + (noise_level & 1) * (threshold >> 1) << (noise_level >> 1)


@compiled
def _listen(noise_count: int, high: bool) -> int:
    return max(min(noise_count + (NOISE_COUNT_RISE + 1) * high - 1, _MOST_NOISE_COUNT), 0)


@compiled
def _wait(excess: Ints, s: Any, w: Any) -> None:
    """What `_find_peaks` does with samples that are all below the threshold."""
    s.age, n, noise_count = s.age + len(excess), 0, s.noise_count
    while n < len(excess):
        stop, look = min(n + w.fade - s.faded, len(excess)), n + (~s.faded & LISTEN_EVERY - 1)
        noise_level, bar = -1, 0
        while look < stop:
            if noise_count >> NOISE_COUNT_FRACTION != noise_level:
                noise_level, bar = (
                    noise_count >> NOISE_COUNT_FRACTION,
                    (_raised(w.threshold, noise_count) >> 2) + s.shadow,
                )
            noise_count, look = _listen(noise_count, excess[np.uint64(look)] > bar), look + LISTEN_EVERY
        s.faded, n = s.faded + stop - n, stop
        if s.faded == w.fade:
            s.shadow, s.faded = s.shadow // 2, 0
    s.noise_count = noise_count


@compiled
def _quiet(excess: Ints, marks: Ints, threshold: int) -> int:
    """How many samples pass before a break or one over the threshold. Whole runs are tested as vectors."""
    n, run, limit = 0, 64, np.int32(min(threshold, 0x7FFFFFFF))
    while n + run <= len(excess):
        values, breaks, found = excess[n : n + run], marks[n : n + run], False
        for i in range(len(values)):
            found |= (values[i] > limit) | (breaks[i] != 0)
        if found:
            break
        n += run
    while n < len(excess) and excess[n] <= limit and not marks[n]:
        n += 1
    return n
