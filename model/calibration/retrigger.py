"""The retrigger correction: the most that a pulse's own rising edge adds to the trigger's output after it has fired."""

import numpy as np
from scipy.interpolate import CubicSpline

from ..fixed.frontend.trigger import impulse_response
from ..spec.calibration import Echo, TriggerSettings
from ..spec.parameters import Parameters
from ..spec.stream import Floats, Ints, place

_WORDS = Parameters.echo_length - 1
_LOWEST, _HIGHEST = -0.9, 1.9
"""The range of the correction, as shares of a peak."""
_JITTER = 0.75
"""Samples by which a pulse may be later or earlier than its peak says."""
_MARGIN = 0.25
"""The share by which the response may be off, as pulses on a tail or of another height rise differently."""
_FAINT = 0.02
"""The correction ends once it lifts the output by less than this share of a peak."""
_FALSE = 0.002
"""The share of pulses that the correction may split in two."""
_SHARES, _QUANTILE, _FEW = (0.0, 0.9, 0.98), 0.8, 5
"""The response is measured over all pulses, and again over the highest 10 % and 2 %, if there are `_FEW` or more. A
fifth of them may hide a second pulse, so a quantile stands for the largest response."""


def choose_echo(
    template: Floats,
    trigger: TriggerSettings,
    output: Floats | None = None,
    fired: Ints | None = None,
    least_gap: int = 0,
) -> Echo:
    """Compute the correction from the template, and raise it to the measured `output` after the samples that `fired`.

    Past its positive lobe it is never above 0, so the trigger still sees all that it would see without it. It also
    keeps firings `least_gap` samples apart, unless the second pulse is much the larger.
    """
    response = np.convolve(template, impulse_response(trigger.length, trigger.smoothing))[: len(template)]
    curve, lags = CubicSpline(np.arange(len(response)), response), np.arange(trigger.fast_delay + 1, len(response) - 1)
    shifts = np.linspace(-1, 1, 9) * max(_JITTER, trigger.hold / 8)
    upper = np.max([curve(lags + shift) / curve(trigger.peak + shift) for shift in shifts], axis=0)
    lobe = int(np.argmax(np.append(upper, 0) <= 0))
    span = min(lobe + int(np.argmax(np.append(upper[lobe + 1 :], 0) > -_FAINT)) + 1, _WORDS << 7)
    upper = place(upper, 0, span)
    if output is not None and fired is not None:
        upper = np.maximum(upper, _measured(output, fired, trigger, span))
    upper += _MARGIN * np.abs(upper)
    upper[: max(least_gap - trigger.hold - 1, 0)] = _HIGHEST
    lobe = int(np.argmax(np.append(upper, 0) <= 0))
    upper[lobe:] = np.minimum(upper[lobe:], 0)
    stride = ((span - 1) // _WORDS).bit_length()
    words = place(upper, 0, _WORDS << stride).reshape(_WORDS, -1).max(axis=1).clip(_LOWEST, _HIGHEST)
    return Echo(stride=stride, values=tuple(np.trim_zeros(words.round(4), "b").tolist()))


def is_plausible(echo: Echo, fired: Ints, firings: int) -> bool:
    """Whether close pairs can explain that with the correction there are so many `firings`, where before it `fired`.

    The rate of pairs is judged from the gaps that are a few times longer than the correction.
    """
    span, gaps = len(echo.values) << echo.stride, np.diff(fired)
    expected = int(np.sum((gaps > span) & (gaps <= 5 * span))) / 4
    return firings - len(fired) <= 2 * expected + 3 + _FALSE * len(fired)


def _measured(output: Floats, fired: Ints, trigger: TriggerSettings, span: int) -> Floats:
    """Return the output after lone firings, as shares of their peaks. Half the threshold is taken off, as noise."""
    fired = fired[np.diff(fired, append=len(output)) > span]
    peaks = output[fired - trigger.hold]
    shares = (output[fired[:, None] + 1 + np.arange(span)] - trigger.threshold / 2) / peaks[:, None]
    groups = [shares[np.argsort(peaks)[int(share * len(peaks)) :]] for share in _SHARES]
    found = [np.quantile(group, _QUANTILE, axis=0) for group in groups if len(group) >= _FEW]
    return np.max([np.full(span, -1.0), *found], axis=0)
