"""A first look at pulse data, with no calibration: which way pulses go, and roughly where they are.

Data are *upright* when they have been multiplied by the polarity, so that pulses go upwards.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from ...spec.errors import MultipulseError
from ...spec.stream import Block, Floats, Ints, as_signed


class Pulses(NamedTuple):
    """Pulses in order of time."""

    anchors: Ints
    """The steepest point of each."""
    heights: Floats


def segment_edges(data: Block) -> Ints:
    """Return where each unbroken stretch starts, and then where the last ends."""
    return np.concatenate([[0], np.flatnonzero(data.breaks[1:]) + 1, [len(data.breaks)]])


def segment_bounds(data: Block, positions: Ints) -> tuple[Ints, Ints]:
    """Return the start and the end of the unbroken stretch around each position."""
    edges = segment_edges(data)
    index = np.searchsorted(edges[:-1], positions, "right") - 1
    return edges[index], edges[index + 1]


def robust_sigma(values: Floats) -> float:
    """The standard deviation of the Gaussian core, and no less than an ADC's rounding adds."""
    values = values[:: len(values) // 200_000 + 1]
    deviations = np.abs(values - np.median(values))
    return max(float(np.quantile(deviations, 0.6827)), 0.4)


def _rises(data: Block, lag: int) -> tuple[Floats, Floats]:
    """The change over `lag` samples at every sample (0 across a break), and the valid changes alone."""
    segment = np.cumsum(data.breaks)
    valid = np.zeros(len(segment), bool)
    valid[lag:] = segment[lag:] == segment[:-lag]
    change = np.where(valid, data.samples - np.roll(data.samples, lag), 0).astype(float)
    return change, change[valid]


def wraps(data: Block) -> bool:
    """Say whether these are signed samples stored as unsigned, which leap through 0 more often than through 32768."""
    unsigned, signed = (np.sum(np.abs(np.diff(b.samples))[~b.breaks[1:]] > 0x8000) for b in (data, as_signed(data)))
    return bool(data.samples.min(initial=0) >= 0 and unsigned > 2 * signed + 4)


def find_polarity(data: Block) -> int:
    """Return 1 if pulses go upwards, and -1 if downwards.

    Pulses rise faster than they fall, so the largest changes go their way. The very largest are clipped, as a few may
    be flux jumps.
    """
    _, changes = _rises(data, 4)
    if len(changes) < 32:
        raise MultipulseError("there are too few consecutive samples to calibrate from")
    limit = np.sort(np.abs(changes))[-16]
    return 1 if np.sum(np.clip(changes, -limit, limit) ** 3) >= 0 else -1


def find_pulses(upright: Block) -> tuple[Pulses, int]:
    """Find the steepest point of each clear pulse, and the time scale, in samples, on which pulses stand out best."""
    found, smooth = {}, ndimage.median_filter(upright.samples, 5)
    for lag in (2, 4, 8, 16, 32, 64, 128, 256):
        change, valid = _rises(upright, lag)
        if len(valid) < max(len(change) // 2, 4 * lag):
            break
        # At high rates no sample is off a tail, and only a higher difference shows the noise.
        wiggle = (valid[2 * lag :] - 2 * valid[lag:-lag] + valid[: -2 * lag]) / np.sqrt(10)
        sigma = min(robust_sigma(valid), 2 * robust_sigma(wiggle))
        peaks, _ = signal.find_peaks(change, height=6 * sigma, prominence=8 * sigma, distance=2 * lag)
        # A pulse stays up, where a spike does not.
        peaks = peaks[smooth[np.minimum(peaks + 2, len(change) - 1)] - upright.samples[peaks - lag] > change[peaks] / 2]
        if len(peaks):
            width = int(np.median(signal.peak_widths(change, peaks, wlen=64 * lag + 512)[0])) + 2
            sizes = np.maximum(change[peaks] - change[np.maximum(peaks - width, 0)], change[peaks])
            middle = np.quantile(sizes, 0.5, weights=sizes, method="inverted_cdf")
            found[lag] = (peaks, sizes, float(middle) / sigma)
    if not found:
        raise MultipulseError("no pulses stand out from the noise; is this a noise file?")
    best = max(clarity for _, _, clarity in found.values())
    lag = min(lag for lag, (_, _, clarity) in found.items() if clarity >= 0.7 * best)
    peaks, sizes, _ = found[lag]
    return Pulses(peaks, sizes), lag


def typical_height(heights: Floats) -> float:
    """Return the height of the strongest line. A sensor's pulse shape changes with height, and matters most there."""
    logs = np.sort(np.log(heights))
    near = np.searchsorted(logs, logs + 0.03) - np.searchsorted(logs, logs - 0.03)
    line = np.abs(logs - logs[np.argmax(near * np.exp(logs / 2))]) <= 0.04
    return float(np.exp(np.median(logs[line])))
