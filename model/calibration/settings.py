"""Trigger and window settings, and the template's length, all scaled from the pulse shape and the noise."""

import numpy as np

from ..fixed.frontend.trigger import unit_kernel
from ..reference.exact import model_matrix
from ..spec.calibration import TriggerSettings, Whitener, WindowSettings
from ..spec.parameters import Parameters
from ..spec.stream import Floats, place
from .noise import MeasuredNoise
from .shape import LONGEST, Shape

MOST_CURVATURE = 0.06
_LENGTHS = (5, 10, 20, 40, 63)
_THRESHOLD_SIGMAS = 6.0
_CLEAR = 50.0
"""A typical pulse this far above the noise lets the trigger see pulses an eighth of its size."""


def _response(shape: Shape, length: int) -> tuple[Floats, Floats]:
    """Return the trigger's kernel, and its output for a pulse of height 1."""
    weights = unit_kernel(length)
    return weights, np.convolve(shape.values, weights)[: len(shape.values)]


def excess_noise(noise: MeasuredNoise, length: int, residual: Floats) -> float:
    """Return how many times more rms noise the trigger sees in the `residual` than in `noise`, or 1 if not clearly so.

    The residual is the pulse data less its fitted pulses.
    """
    weights = unit_kernel(length)
    # The quietest quarter of a Gaussian lies within 0.319 σ, and pulses that are left hardly reach into it.
    seen = float(np.quantile(np.abs(np.convolve(residual, weights, "valid")), 0.25)) / 0.319
    ratio = seen / float(np.sqrt(noise.variance(weights)))
    return ratio if ratio > 1.25 else 1.0


def choose_trigger_length(shape: Shape, noise: MeasuredNoise) -> int:
    """Choose the paper's length of kernel, unless pulses rise too slowly for it to see them clearly."""
    signal_to_noise = {}
    for length in _LENGTHS:
        weights, response = _response(shape, length)
        signal_to_noise[length] = shape.height * response.max() / np.sqrt(noise.variance(weights))
    enough = min(_CLEAR, 0.75 * max(signal_to_noise.values()))
    return min(length for length in _LENGTHS if signal_to_noise[length] >= enough)


def choose_trigger(shape: Shape, noise: MeasuredNoise, length: int) -> TriggerSettings:
    """Choose the trigger's other settings from the noise, and from the kernel's response to the template."""
    weights, response = _response(shape, length)
    peak = int(np.argmax(response))
    lobe_end = peak + int(np.argmax(response[peak:] < response[peak] / 2))
    ringing = response[lobe_end:] - 4 * shape.error * np.linalg.norm(weights)
    ringing[: int(np.argmax(ringing <= 0))] = 0
    lags = np.arange(len(ringing)) + lobe_end - peak
    fade = int(max(shape.decay, lags[ringing >= ringing.max() / 2].max(initial=0))) + 1
    # Half as much again as the template rings, since a sensor's large pulses ring more than its small ones.
    shadow = 1.5 * np.max(ringing * 2.0 ** np.minimum(lags // fade, 3)) / response[peak]
    sigma = float(np.sqrt(noise.variance(weights)))
    # However quiet the data, the template's own errors are not pulses.
    threshold = max(_THRESHOLD_SIGMAS * sigma, 0.01 * shape.height * response[peak])
    return TriggerSettings(
        length=length,
        threshold=float(threshold),
        peak=peak,
        hold=max(lobe_end - peak, 2),
        shadow=float(np.clip(shadow, 0, 0.5)),
        fade=fade,
    )


def choose_window(decay: float, rise: int) -> WindowSettings:
    """Scale a window to the decay time. The long lead pins the baseline, which matters most in white noise."""
    decay = min(decay, (LONGEST - rise) / 10)
    return WindowSettings(
        lead=int(11 * decay), reach=rise + int(6 * decay), settle=rise + int(3 * decay), guard=max(rise // 4, 4)
    )


def choose_length(shape: Shape, whitener: Whitener) -> int:
    """Choose the template's length: 11 decay times, or more if that leaves out over 10⁻⁸ of the whitened energy.

    It is cut short where it would need a larger memory than leaving out 10⁻⁶ does.
    """
    energy = whitener.apply(place(shape.values, 0, min(2 * len(shape.values), LONGEST))) ** 2
    left = np.cumsum(energy[::-1])[::-1] / energy.sum()
    least, ample = (int(np.sum(left > share)) for share in (1e-6, 1e-8))
    least = max(least, shape.rise + int(5 * shape.decay))
    memory = max(1 << (least - 1).bit_length(), Parameters().template_length)
    return min(max(ample, shape.rise + int(11 * shape.decay)), memory, LONGEST)


def fit_window(window: WindowSettings, length: int) -> WindowSettings:
    """Shorten a window in proportion, if it is over twice the `template_length` of the core that its template needs."""
    longest = 2 * max(1 << (length - 1).bit_length(), Parameters().template_length)
    scale = min(7 / 8 * longest / (window.lead + window.reach + 16 * window.guard), 1)
    return WindowSettings(**{name: max(int(scale * value), 1) for name, value in window})


def max_shift(shape: Shape, whitener: Whitener) -> float:
    """Return the shift at which a first-order treatment of arrival misses the height by about 2 %."""
    template, slope = whitener.apply(shape.basis)
    return float(np.clip(0.2 * np.linalg.norm(template) / np.linalg.norm(slope), 1.5, 100))


def curvature(shape: Shape, whitener: Whitener, window: WindowSettings) -> float:
    """Return the share of its height that the fit loses, per squared sample of shift.

    A pulse that is shifted by δ holds ½δ² of the template's second difference, which the basis lacks.
    """
    bend = np.convolve(shape.values, [0.5, -1, 0.5])[1:-2]
    columns = whitener.apply(model_matrix(shape.basis, [window.lead], window.lead + window.reach).T)
    data = whitener.apply(place(bend, window.lead, window.lead + window.reach))
    return float(np.clip(-np.linalg.lstsq(columns.T, data, rcond=None)[0][1], -MOST_CURVATURE, MOST_CURVATURE))
