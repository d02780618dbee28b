"""The trigger: it measures each sample's distance above a line through the samples before it, and fires once a peak.

That distance, the trigger's *output*, is the convolution of the samples with `kernel`. A peak of the output counts if
it exceeds the threshold and nothing higher follows for `hold` samples. So the trigger fires a fixed time after a pulse
starts, whatever its height. It re-arms below half the threshold. The convex tail of a large pulse looks like a small
pulse, so a share of each peak, the *shadow*, is added to the threshold and then fades.

For small or slow pulses the convolution x is first *smoothed*, as y += (x - y)/2**smoothing, and y is the output. What
the division leaves over is carried to the next sample, so rounding has neither a bias nor a dead band.

A parabola through the peak b and the outputs a and c on either side of it gives the pulse's *phase*, which is the whole
part of PHASES (b - c)/((b - a) + (b - c)). If those three make no peak, it is `MIDDLE_PHASE`.

With the *retrigger correction* the trigger re-arms at once, and subtracts its own response to the pulse that it has
just seen: that pulse's peak times a table. A second pulse then stands out even where the first, whose rising edge bends
over, holds the output far below zero. A peak that fires while the correction is lifting the output ends that correction
and starts none of its own, so a glitch cannot set off a chain of triggers.

The trigger also follows the noise. Between pulses it looks at every 8th sample. A counter goes up by 7 if the output
is over a quarter of the threshold, and otherwise down by 1. It stays near 0 until the noise is 1.3 times what the
threshold was set for. The counter's top bits are the *noise level*, and each step of that raises the threshold by
about √2. A smoothed output stays high for many samples together, so the counter then takes smaller steps.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...spec.calibration import ChannelCalibration, TriggerSettings
from ...spec.constants import (
    BRISK_SMOOTHING,
    LISTEN_EVERY,
    MIDDLE_PHASE,
    MOST_SMOOTHING,
    NOISE_COUNT_FRACTION,
    NOISE_COUNT_RISE,
    PEAK_BITS,
    PHASES,
)
from ...spec.parameters import Parameters
from ...spec.stream import Floats, Ints, place
from ..lib.arithmetic import saturate
from ..lib.settings import Settings
from .faint import faint_response
from .firing import Firing, raised
from .unwrap import Unwrapped

_LEAST_SHARE = 0.85


def trigger(samples: Sequence[Unwrapped], echo: Ints, s: Settings, p: Parameters) -> Iterator[Firing | None]:
    """Yield what the trigger does at each sample. `echo` is the retrigger correction's table."""
    response = np.repeat(np.trim_zeros(echo, "b"), 1 << s.echo_stride)
    noise, last = _NoiseCounter(s, p), 0
    peak = before = after = waited = shadow = faded = 0  # `peak` is the one that waits to fire, or 0.
    armed, correction = True, deque[int]()
    for sample, output in zip(samples, outputs(samples, s), strict=True):
        if sample.is_break:
            peak, shadow, faded, armed, correction = 0, 0, 0, True, deque[int]()
        expected = 0
        if correction:
            expected = correction.popleft()
            output = saturate(output - expected, PEAK_BITS + 1)

        threshold = raised(s.threshold, noise.level)
        if armed and not peak and faded % LISTEN_EVERY == LISTEN_EVERY - 1:
            noise.count(output > threshold // 4 + shadow)
        if not armed:
            armed = 2 * output < threshold + shadow
        elif output > (peak or threshold + shadow):
            peak, before, waited = output, last, 0
        elif peak:
            after, waited = output if waited == 0 else after, waited + 1
        last, faded = output, faded + 1

        if peak and waited == s.hold:
            yield Firing(noise.level, phase_of(before, peak, after) if s.use_phases else MIDDLE_PHASE)
            armed = bool(s.use_echo) and expected >= 0
            correction = deque((peak * response >> p.echo_fraction).tolist() if armed else ())
            peak, shadow, faded = 0, max(shadow, peak * s.shadow >> p.shadow_fraction), 0
        else:
            yield None
            if faded == s.fade:
                shadow, faded = shadow // 2, 0


def outputs(samples: Sequence[Unwrapped], s: Settings) -> Iterator[int]:
    """Yield the trigger's output y. It is 0 for the first `blank` samples from a break.

    x[n] = Σ kernel[i] value[n - i]        y[n] = y[n - 1] + (x[n] - y[n - 1]) / 2^smoothing
    """
    convolution = np.convolve([sample.value for sample in samples], kernel(s.trigger_length)).tolist()
    age = total = 0  # `total` is y × 2^smoothing, with what the division left over.
    for sample, x in zip(samples, convolution, strict=False):
        age = 0 if sample.is_break else age + 1
        total = 0 if age < s.blank else total + x - (total >> s.smoothing)
        yield total >> s.smoothing


def phase_of(a: int, b: int, c: int) -> int:
    """Return the phase of the peak b, between the outputs a and c."""
    is_peak = b >= a and (b - a) + (b - c) > 0
    return min(PHASES * (b - c) // ((b - a) + (b - c)), PHASES - 1) if is_peak else MIDDLE_PHASE


class _NoiseCounter:
    def __init__(self, s: Settings, p: Parameters) -> None:
        self._per_level = 1 << NOISE_COUNT_FRACTION + MOST_SMOOTHING - BRISK_SMOOTHING
        self._step = 1 << MOST_SMOOTHING - max(s.smoothing, BRISK_SMOOTHING)
        self._count, self._most = 0, (self._per_level << p.loudness_bits) - 1

    @property
    def level(self) -> int:
        return self._count // self._per_level

    def count(self, high: bool) -> None:
        self._count = max(0, min(self._count + self._step * (NOISE_COUNT_RISE if high else -1), self._most))


def kernel(length: int) -> Ints:
    """Return the trigger's kernel as integers, newest sample first, for a line through `length` earlier samples.

    Calibration takes the kernel from here. But after its first weight this kernel is a straight line, and other code
    relies on that form and must change with it:

    * `_convolve` in `model/engines/frontend/trigger.py` takes the kernel's second difference to have only five terms.
    * `hdl/frontend/trigger.py` holds no weights. It forms the output from two running sums of the samples.
    * `PEAK_BITS` and the registers `trigger_weight` and `threshold`, in `model/spec`, are sized for these weights.
    """
    lag = np.arange(1, length + 1)
    return np.concatenate([[length * (length - 1) // 2], 3 * lag - 2 * length - 1])


def unit_kernel(length: int) -> Floats:
    """Return the kernel scaled to give an output in ADC counts. For a length of 5 it is the paper's."""
    weights = kernel(length)
    return weights / weights[0]


def impulse_response(length: int, smoothing: int = 0) -> Floats:
    """Return the trigger's output, in counts, after one sample of one count. It ends once it has fallen by e⁻¹⁶."""
    share = 2.0**-smoothing
    return np.convolve(unit_kernel(length), share * (1 - share) ** np.arange(16 << smoothing if smoothing else 1))


def least_height(calibration: ChannelCalibration, parameters: Parameters) -> int:
    """Return a height a little below the one that reaches the threshold. Noise had a part in firing any lower event."""
    settings = calibration.trigger
    response = np.convolve(calibration.template, impulse_response(settings.length, settings.smoothing)).max()
    return int(min(_LEAST_SHARE * settings.threshold / response, 65535 if parameters.full_range else 4095))


def faint_height(calibration: ChannelCalibration) -> int:
    """Return the same for the faint trigger, or 0. It holds for lone pulses, and not in a burst of false firings."""
    if not (faint := calibration.trigger.faint):
        return 0
    response = np.convolve(calibration.template, faint_response(*faint.filters)).max()
    return int(np.clip(_LEAST_SHARE * faint.threshold / response, 1, 4095))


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
    smoothing: int
    use_phases: int

    @classmethod
    def of(cls, calibration: ChannelCalibration) -> "TriggerWords":
        settings = calibration.trigger
        weight = int(kernel(settings.length)[0])
        return cls(
            trigger_length=settings.length,
            trigger_weight=weight,
            threshold=int(np.ceil(settings.threshold * weight)),
            blank=max(settings.length, settings.peak + 1),
            hold=settings.hold,
            shadow=int(settings.shadow * (1 << Parameters.shadow_fraction)),
            fade=settings.fade,
            use_echo=int(settings.echo is not None),
            echo_stride=settings.echo.stride if settings.echo else 0,
            smoothing=settings.smoothing,
            use_phases=int(calibration.heads is not None),
        )


def retrigger_words(settings: TriggerSettings) -> Ints:
    """Return the retrigger correction's table, which ends in a zero. It is rounded up, so that rounding never fires."""
    values = np.array(settings.echo.values if settings.echo else ())
    return np.ceil(place(values, 0, Parameters.echo_length) * 2**Parameters.echo_fraction).astype(np.int64)
