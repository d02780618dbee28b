"""The trigger: each sample's distance above a line through the samples before it, and one firing per peak.

A peak counts if it exceeds the threshold and stands unbeaten for `hold` samples, so the trigger fires a fixed time
after a pulse starts, whatever its height. It re-arms below half the threshold. A share of each peak, the *shadow*,
is added to the threshold and then fades, because the convex tail of a large pulse looks like a small pulse.
"""

from dataclasses import dataclass

import numba
import numpy as np

from .calibration import ChannelCalibration, TriggerSettings
from .parameters import Parameters
from .stream import Block, Ints, Marks

_SHADOW_FRACTION = Parameters.shadow_fraction


def kernel(length: int) -> Ints:
    """The convolution's weights, newest sample first. Divided by the first, they are the paper's for length 5."""
    lag = np.arange(1, length + 1)
    return np.concatenate([[length * (length - 1) // 2], 3 * lag - 2 * length - 1])


@dataclass(frozen=True)
class TriggerWords:
    """The trigger's settings as integers. They do not depend on word lengths, so every engine fires alike."""

    length: int
    threshold: int
    blank: int
    """After a break, nothing counts until the kernel is full and a whole template fits before its peak."""
    hold: int
    shadow: int
    fade: int

    @classmethod
    def of(cls, settings: TriggerSettings) -> "TriggerWords":
        return cls(
            length=settings.length,
            threshold=int(np.ceil(settings.threshold * kernel(settings.length)[0])),
            blank=max(settings.length, settings.peak),
            hold=settings.hold,
            shadow=int(settings.shadow * (1 << _SHADOW_FRACTION)),
            fade=settings.fade,
        )


@dataclass(frozen=True)
class Marked:
    """Samples after the trigger."""

    levels: Ints
    """Each sample less its origin, with pulses going upwards."""
    origins: Ints
    """The first sample since the last break."""
    breaks: Marks
    fires: Marks
    clipped: Marks
    skipped: int


class Trigger:
    """One channel's trigger. The first sample that it sees is a break."""

    def __init__(self, settings: TriggerSettings, polarity: int, sample_range: tuple[int, int]) -> None:
        self._words = TriggerWords.of(settings)
        self._polarity, self._range = polarity, sample_range
        self._recent = np.zeros(settings.length, np.int64)
        self._origin: int | None = None
        self._state = np.zeros(6, np.int64)

    @classmethod
    def of(cls, calibration: ChannelCalibration) -> "Trigger":
        return cls(calibration.trigger, calibration.polarity, calibration.sample_range)

    def push(self, block: Block) -> Marked:
        words, samples, breaks = self._words, block.samples.astype(np.int64), block.breaks.copy()
        breaks[0] |= self._origin is None
        origins = np.concatenate([[self._origin or 0], samples[breaks]])[np.cumsum(breaks)]
        levels = self._polarity * (samples - origins)
        extended = np.concatenate([self._recent, levels])
        self._recent, self._origin = extended[-words.length :], int(origins[-1])
        excess = np.convolve(extended, kernel(words.length), "valid")
        fires = _find_peaks(
            excess, breaks, self._state, words.threshold, words.blank, words.hold, words.shadow, words.fade
        )
        return Marked(levels, origins, breaks, fires, np.isin(samples, self._range), block.skipped)


@numba.njit(cache=True)
def _find_peaks(
    excess: Ints, breaks: Marks, state: Ints, threshold: int, blank: int, hold: int, share: int, fade: int
) -> Marks:
    age, best, waited, spent, shadow, faded = state
    fires = np.zeros(len(excess), np.bool_)
    for n in range(len(excess)):
        if breaks[n]:
            age = best = waited = spent = shadow = faded = 0
        value = excess[n] if age >= blank else 0
        age += 1
        if best > 0:
            if value > best:
                best, waited = value, 0
            else:
                waited += 1
                fires[n] = waited == hold
        elif spent:
            spent = int(2 * value >= threshold + shadow)
        elif value > threshold + shadow:
            best, waited = value, 0
        faded += 1
        if fires[n]:
            shadow = max(shadow, best * share // (1 << _SHADOW_FRACTION))
            best, spent, faded = 0, 1, 0
        elif faded == fade:
            shadow, faded = shadow // 2, 0
    state[:] = (age, best, waited, spent, shadow, faded)
    return fires
