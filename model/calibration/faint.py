"""Choosing the faint trigger, and measuring what share of small pulses the triggers find."""

from itertools import product

import numpy as np
from scipy.signal import fftconvolve

from ..engines.frontend.trigger import Trigger
from ..fixed.frontend.faint import faint_response, tail_rate
from ..fixed.frontend.trigger import impulse_response
from ..spec.calibration import ChannelCalibration, Efficiency, FaintTrigger
from ..spec.constants import LONE_RISE_BITS, MOST_SMOOTHING
from ..spec.parameters import Parameters
from ..spec.stream import Block, Floats, place
from .readout.noise import MeasuredNoise, simulated_noise
from .trigger import excess_noise

_THRESHOLD_SIGMAS = 5.7
"""Gaussian noise passes this once in 10⁸ samples, which leaves room for real noise's longer tails."""
_WANTED = 10
"""A filter that finds half of the pulses of this many σ is slow enough. A slower one times them less well."""
_NEAR_BEST = 1.1
"""If none does, the quickest is taken that comes within this factor of the best."""
_WORTHWHILE = 0.75
"""It must lower the height at which half are found to this share of the fast trigger's."""
_TALLER = 2.0
"""It stays silent for long enough after a pulse this many times the calibration's tallest."""
_QUICKER = 1.15
"""It is made blind to a tail at least this much quicker than the template's. A slower tail then only lowers its output,
where a quicker one could fire it."""
_STEPS, _EACH = np.geomspace(0.5, 2, 9), 60
"""The efficiency is measured at these multiples of the height at which half should be found, with so many pulses."""


def choose_faint(
    cal: ChannelCalibration, noise: MeasuredNoise, residual: Floats, tallest: float
) -> FaintTrigger | None:
    """Return the faint trigger, unless the fast one does about as well. `residual` is the data less their pulses."""
    fast, options = cal.trigger, list[tuple[float, FaintTrigger]]()
    room = min(max(Parameters.delay_length, 1 << fast.fast_delay.bit_length()), cal.length // 2)
    lone = cal.rise << LONE_RISE_BITS
    rate = -_QUICKER * np.expm1(-cal.sample_period / cal.decay_time)
    # Cancelling the decay shortens the silence after most pulses, but lengthens it after one that undershoots.
    settings = sorted(range(64), key=tail_rate)
    tails = (next(tail for tail in settings if tail_rate(tail) >= rate), settings[0])
    for high, low, tail in product(range(1, MOST_SMOOTHING + 1), range(MOST_SMOOTHING + 1), tails):
        if not high - 4 <= low <= high or 1 << high > 2 * cal.decay_time / cal.sample_period:
            continue
        weights = faint_response(high, low, tail)
        response = fftconvolve(cal.template, weights)[: cal.length]
        peak, sigma = int(np.argmax(response)), float(np.sqrt(noise.variance(weights)))
        # Noise can end a peak early by about half its width, and the fast trigger must have fired by then.
        width = int(np.argmax(response[peak:] < 0.8 * response[peak]))
        hold = max(width, fast.fast_delay + width + 1 - peak, 2)
        threshold = _THRESHOLD_SIGMAS * sigma
        lifted = np.flatnonzero(response * _TALLER * tallest > threshold / 4)
        # While a tall pulse holds the output down, a faint one would be missed or mistimed.
        lowered = np.flatnonzero(response * tallest < -threshold)
        quiet = int(min(max(lifted.max(initial=0) + peak + 2 * hold, lowered.max(initial=0), lone), cal.length))
        if peak + hold < room and lone <= quiet and 1 / 16 < threshold < 2000:
            faint = FaintTrigger(high=high, low=low, tail=tail, threshold=threshold, peak=peak, hold=hold, quiet=quiet)
            options.append((threshold / response[peak], faint))
    if not options:
        return None
    enough = max(_WANTED * cal.resolution.sigma, _NEAR_BEST * min(half for half, _ in options))
    options = sorted((option for option in options if option[0] <= enough), key=lambda o: (o[1].delay, o[0]))
    quickest = {faint.tail: (half, faint) for half, faint in reversed(options)}
    half, faint = min(quickest.values(), key=lambda option: option[1].quiet)
    excess = min(excess_noise(noise, faint_response(*faint.filters), residual), 2)
    if half * excess > _WORTHWHILE * _fast_half(cal):
        return None
    return faint.model_copy(update={"threshold": faint.threshold * excess})


def _fast_half(cal: ChannelCalibration) -> float:
    fast = cal.trigger
    return fast.threshold / float(fftconvolve(cal.template, impulse_response(fast.length, fast.smoothing)).max())


def widened_for_faint(cal: ChannelCalibration, noise: MeasuredNoise) -> float:
    """Return a `max_shift` that passes a pulse of twice the faint threshold, or as near to that as a doubling comes."""
    if not (faint := cal.trigger.faint):
        return cal.max_shift
    weights = faint_response(*faint.filters)
    response, near = fftconvolve(cal.template, weights), max(faint.peak // 4, 1)
    bend = (2 - (response[faint.peak - near] + response[faint.peak + near]) / response[faint.peak]) / near**2
    jitter = np.sqrt(noise.variance(np.diff(weights, prepend=0, append=0))) / (2 * faint.threshold * bend)
    return float(np.clip(0.5 + 3 * jitter, cal.max_shift, min(2 * cal.max_shift, 100)))


def measure_efficiency(cal: ChannelCalibration) -> Efficiency:
    """Put lone pulses of several heights on noise like the detector's, and count those that fire a trigger."""
    faint, half = cal.trigger.faint, _fast_half(cal)
    if faint:
        half = faint.threshold / fftconvolve(cal.template, faint_response(*faint.filters)).max()
    gap = cal.window.reach + (faint.quiet if faint else 0) + 2 * cal.trigger.delay + cal.trigger.length
    heights, count = half * _STEPS, len(_STEPS) * _EACH
    signal = np.zeros((count + 1, gap))
    # Each pulse is faded out before the next, which a step would otherwise meet.
    signal[1:] = np.tile(heights, _EACH)[:, None] * place(cal.template, 0, gap) * np.minimum(np.linspace(4, 0, gap), 1)
    samples = np.rint(signal.ravel() + simulated_noise(cal, signal.size) + 0x4000).clip(0, 0xFFFF).astype(np.int64)
    plain = cal.model_copy(update={"polarity": 1, "signed": False, "lineariser": None})
    onsets = np.flatnonzero(Trigger(plain).push(Block(samples, np.arange(len(samples)) == 0)).fires) - cal.trigger.delay
    nearest = np.rint(onsets / gap).astype(int)
    found = np.isin(np.arange(1, count + 1), nearest[np.abs(onsets - nearest * gap) <= cal.rise + cal.trigger.delay])
    shares = np.maximum.accumulate(found.reshape(_EACH, -1).mean(axis=0))
    return Efficiency(
        heights=tuple(heights.tolist()),
        shares=tuple(shares.round(3).tolist()),
        half_height=float(np.interp(0.5, shares + 1e-9 * np.arange(len(shares)), heights)),
    )
