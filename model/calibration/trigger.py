"""Choosing the trigger's kernel and settings from the template, the noise and the pulses that are in the data."""

from itertools import product

import numpy as np
from scipy.signal import fftconvolve

from ..fixed.frontend.trigger import impulse_response
from ..spec.calibration import TriggerSettings, Whitener
from ..spec.constants import MIDDLE_PHASE, MOST_SMOOTHING, PHASES
from ..spec.stream import Floats
from .noise import MeasuredNoise
from .template.shape import Shape
from .template.spline import Spline

_LENGTHS = (5, 10, 20, 40, 63)
_THRESHOLD_SIGMAS = 6.0
_SURE = 8.5
"""A pulse that stands this many σ above the trigger's noise fires it 99 times in 100."""
_SMALL = 0.17
"""The trigger is to be sure of pulses this share of a typical one, even if the data have none so small."""
_JITTER_ERROR = 1.5
"""What the trigger's jitter may leave unfitted of a typical pulse, in σ."""
_NEARLY = 1.33
"""If no kernel does all that is wanted, the quickest is taken that comes within this factor of the best."""


def _response(shape: Shape, length: int, smoothing: int) -> tuple[Floats, Floats]:
    """Return the trigger's kernel, and its output for a pulse of height 1."""
    weights = impulse_response(length, smoothing)
    return weights, fftconvolve(shape.values, weights)[: len(shape.values)]


def excess_noise(noise: MeasuredNoise, weights: Floats, residual: Floats) -> float:
    """Return how many times more rms noise a kernel sees in the `residual` than in `noise`, or 1 if not clearly so.

    The residual is the pulse data less its fitted pulses.
    """
    # The quietest quarter of a Gaussian lies within 0.319 σ, and pulses that are left hardly reach into it.
    seen = float(np.quantile(np.abs(fftconvolve(residual[: 1 << 20], weights, "valid")), 0.25)) / 0.319
    ratio = seen / float(np.sqrt(noise.variance(weights)))
    return ratio if ratio > 1.25 else 1.0


def choose_kernel(shape: Shape, noise: MeasuredNoise, whitener: Whitener, smallest: float) -> tuple[int, int]:
    """Return the length and smoothing of the kernel that recovers soonest from a pulse, of those that do two things.

    It must be sure to find a pulse of the height `smallest`. And it must time a typical pulse so well that the fit,
    which is linear in the time, leaves little of it unexplained.
    """
    bend = np.linalg.norm(whitener.apply(np.gradient(shape.basis[1]))) * shape.height / whitener.noise_rms
    shortfalls, busy = {}, {}
    for kernel in product(_LENGTHS, range(min(int(np.log2(shape.rise + 1)), MOST_SMOOTHING) + 1)):
        weights, response = _response(shape, *kernel)
        top, sigma = int(np.argmax(response)), np.sqrt(noise.variance(weights))
        near = max(int(np.argmax(response[top:] < 0.9 * response[top])), 1)
        sharpness = shape.height * (2 * response[top] - response[max(top - near, 0)] - response[top + near]) / near**2
        # Noise moves a peak as far as its own change over that distance makes up for the peak's fall.
        drift = np.sqrt(noise.variance(np.diff(weights, prepend=0, append=0))) / sharpness
        jitter_squared = min(drift**2, np.sqrt(2) * sigma / sharpness)
        blind = _SURE * sigma / response[top] / min(smallest, _SMALL * shape.height)
        shortfalls[kernel] = max(blind, jitter_squared / 2 * bend / _JITTER_ERROR)
        busy[kernel] = np.flatnonzero(np.abs(response) > 0.25 * response[top])[-1]
    enough = max(1, _NEARLY * min(shortfalls.values()))
    return min((k for k in busy if shortfalls[k] <= enough), key=lambda k: (busy[k], shortfalls[k]))


def aligned_start(spline: Spline, start: float, weights: Floats) -> float:
    """Move the template's `start` earlier, by under a sample, so that the trigger's phases are right on average."""
    offsets = np.arange(4 * PHASES)[:, None] / (4 * PHASES)
    time = start + offsets + np.arange(int(spline.scales.peak - start) + len(weights) + 3)
    outputs = fftconvolve(spline(time), weights[None], axes=1)[:, : time.shape[1] - 1]
    tops = outputs[:, :-1].argmax(axis=1)[:, None]
    before, peak, after = np.take_along_axis(outputs, tops + [-1, 0, 1], axis=1).T
    phases = np.minimum(np.floor(PHASES * (peak - after) / (2 * peak - before - after)), PHASES - 1)
    # The engines take the template's time at the peak to be a whole number, plus the phase.
    whole = np.mean(tops[:, 0] + offsets[:, 0] - (phases - MIDDLE_PHASE) / PHASES)
    return start - (-whole % 1)


def choose_trigger(shape: Shape, noise: MeasuredNoise, length: int, smoothing: int = 0) -> TriggerSettings:
    """Choose the trigger's other settings from the noise, and from the kernel's response to the template."""
    weights, response = _response(shape, length, smoothing)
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
        smoothing=smoothing,
    )
