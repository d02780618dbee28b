"""The template: an average of clean, aligned pulses, with its tail continued by exponentials."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from ..errors import MultipulseError
from ..floating import place
from ..stream import Block, Floats, Ints
from .survey import Pulses, robust_sigma, segment_bounds, typical

LONGEST = 32768
_ENOUGH, _MOST = 100, 1000


@dataclass(frozen=True)
class Shape:
    """A pulse with a peak of 1, from just before it rises until long after it matters."""

    values: Floats
    decay: float
    """Samples in which the tail falls by a factor e."""
    error: float
    """The noise left in one sample of the average."""
    height: float
    """Of the pulses that were averaged, in ADC counts."""
    count: int

    @property
    def rise(self) -> int:
        return int(np.argmax(self.values))

    @property
    def basis(self) -> Floats:
        """The template and its central difference, which is right to second order in a shift either way."""
        return np.array([self.values, np.gradient(np.append(0.0, self.values))[1:]])

    @property
    def arrival(self) -> int:
        """The sample nearest to where the rising edge passes 1 % of the peak."""
        below = np.flatnonzero(self.values[: self.rise] < 0.01)
        index = int(below[-1]) if len(below) else 0
        return round(float(np.interp(0.01, self.values[index : index + 2], [index, index + 1])))


@dataclass(frozen=True)
class Fitted:
    """What a fit with an earlier template found. Its onsets are the pulses' anchors."""

    basis: Floats
    shifts: Floats
    residual: Floats


def average_pulses(upright: Block, pulses: Pulses, margin: int, span: int, fitted: Fitted | None = None) -> Shape:
    """Average the cleanest pulses for up to `span` samples, from `margin` samples before their anchors.

    Each counts only until the next pulse or break. With `fitted`, the tails of earlier pulses come off first.
    """
    data = upright.samples.astype(float) if fitted is None else fitted.residual
    first, last = segment_bounds(upright, pulses.anchors)
    starts = pulses.anchors - margin
    stops = np.minimum(last, np.append(starts[1:], len(data)))
    previous = np.append(-LONGEST, pulses.anchors[:-1])
    quiet = np.where(previous >= first, starts - previous, span)
    chosen = _cleanest(pulses, np.minimum(quiet, span), (starts - first >= 4) & (stops - starts > 3 * margin))

    stack, scatter = np.full((len(chosen), span), np.nan), []
    for row, index in zip(stack, chosen, strict=True):
        start = starts[index]
        before = data[max(first[index], start - max(min(quiet[index], span) // 3, 4)) : start]
        if fitted is not None and abs(fitted.shifts[index]) > 0.75:
            start = max(start + round(fitted.shifts[index]), first[index])
        piece = data[start : max(min(stops[index], start + span), start + 1)] - before.mean()
        row[: len(piece)] = piece / pulses.heights[index]
        if fitted is not None:
            own = np.array([1, -fitted.shifts[index]]) @ fitted.basis
            row[: len(piece)] += place(own, pulses.anchors[index] - start, len(piece))
        scatter.append(before.std())
    # A record that starts on the tail of an unseen pulse has a sloping start, and a hidden pulse has a wrong shape.
    stack = stack[:, : int(np.isfinite(stack).sum(axis=1).max())]
    misfit = np.sqrt(np.nanmean((stack - np.nanmedian(stack, axis=0)) ** 2, axis=1))
    good = (misfit <= 2.5 * np.median(misfit)) & (scatter <= 2.5 * np.median(scatter) + 0.5)
    stack, heights = stack[good], pulses.heights[chosen[good]]
    counts = np.isfinite(stack).sum(axis=0)
    covered = int(np.sum(counts >= np.ceil(len(stack) / 20)))
    mean, counts = np.nanmean(stack[:, :covered], axis=0), counts[:covered]
    peak = float(mean.max())
    noise = max(float(np.median(scatter)), 0.3) / np.median(heights) / peak
    return _finish(mean / peak, noise / np.sqrt(counts), float(np.median(heights) * peak), len(stack))


def lay_pulses(data: Block, basis: Floats, onsets: Ints, amplitudes: Floats) -> Floats:
    """The sum of pulses over the span of `data`, each a combination of the basis vectors that ends at a break."""
    total = np.zeros(len(data.samples))
    for onset, end, weights in zip(onsets, segment_bounds(data, onsets)[1], amplitudes, strict=True):
        length = min(basis.shape[1], end - onset)
        total[onset : onset + length] += weights @ basis[:, :length]
    return total


def _cleanest(pulses: Pulses, quiet: Ints, whole: np.ndarray) -> Ints:
    """Pulses of the strongest line with the longest quiet time before them."""
    candidates = np.flatnonzero(pulses.usable & whole & (pulses.heights > 0))
    if len(candidates) == 0:
        raise MultipulseError("no pulse is clean enough for a template: each needs a few quiet samples before it")
    candidates = candidates[typical(pulses.heights[candidates], 3 * _ENOUGH)]
    ranked = candidates[np.argsort(-quiet[candidates], kind="stable")]
    clean = int(np.sum(quiet[ranked] >= 0.5 * quiet[ranked[0]]))
    return np.sort(ranked[: min(max(clean, min(_ENOUGH, (len(ranked) + 2) // 3)), _MOST)])


def _finish(mean: Floats, error: Floats, height: float, count: int) -> Shape:
    """Cut an average to start just before its rise, and continue its tail."""
    peak = int(np.argmax(mean))
    flat = np.flatnonzero(mean[:peak] < max(3 * error[0], 2e-4))
    start = max(int(flat[-1]) - 1, 0) if len(flat) else 0
    mean, error, peak = mean[start:], error[start:], peak - start
    high, low = (int(np.argmax(np.append(mean[peak:], 0) < level)) for level in (0.6, 0.6 / np.e))
    low = min(low, len(mean) - peak - 1)
    if low <= high:
        raise MultipulseError("pulses do not fall to half their height before the record ends or the next one starts")
    decay = (low - high) / np.log(mean[peak + high] / max(mean[peak + low], 0.6 / np.e))
    decay = float(np.clip(decay, 2.0, LONGEST / 8)) if np.isfinite(decay) else float(low - high)
    return Shape(_continue_tail(mean, error, peak + high, decay), decay, float(error[0]), height, count)


def _continue_tail(mean: Floats, error: Floats, falling: int, decay: float) -> Floats:
    """Hand over to one or two fitted exponentials where the average ends or sinks into its noise."""
    width = max(int(decay / 4), 2)
    clear = np.abs(ndimage.uniform_filter1d(mean, width)) > 20 * error
    join = max(int(np.flatnonzero(np.append(True, clear))[-1]), min(falling + width, len(mean)))
    first = max(falling, join - int(1.5 * decay))
    time, weights = np.arange(len(mean) - first), 1 / error[first:]

    def solve(log_decays: Floats) -> tuple[Floats, Floats]:
        columns = np.exp(-time[:, None] / np.exp(log_decays)) * weights[:, None]
        sizes = np.linalg.lstsq(columns, mean[first:] * weights, rcond=None)[0]
        return sizes, columns @ sizes - mean[first:] * weights

    # A decay much slower than the measured tail is long cannot be told from an error in the baseline.
    bounds = np.log(decay / 4), np.log(max(2 * decay, (len(mean) - falling) / 3))
    one, two = (
        optimize.least_squares(lambda log_decays: solve(log_decays)[1], np.log(decay * np.array(guess)), bounds=bounds)
        for guess in ([1.0], [0.7, 1.5])
    )
    # The average's noise is coloured, so a second exponential always helps a little. Only a clear gain is believed.
    best = two.x if two.cost < 0.6 * one.cost and one.cost > len(time) / 2 else one.x
    length = min(max(int(first + 16 * np.exp(best).max()), len(mean), 256), LONGEST)
    values = np.zeros(length)
    values[first:] = np.exp(-np.arange(length - first)[:, None] / np.exp(best)) @ solve(best)[0]
    measured = np.clip((join - np.arange(join)) / min(width, join - first), 0, 1)
    values[:join] = measured * mean[:join] + (1 - measured) * values[:join]
    return values


def rough_shape(upright: Block, pulses: Pulses, scale: int) -> Shape:
    """A first template, looking back far enough to see each pulse start and on far enough to see it fall."""
    slope = np.diff(upright.samples, prepend=upright.samples[0])
    anchors = pulses.anchors[:_MOST, None] - np.arange(4 * scale + 64)
    profile = np.median(slope[np.maximum(anchors, 0)], axis=0)
    steepest = int(np.argmax(profile[: scale + 1]))
    rising = np.append(profile[steepest:], 0) > max(0.05 * profile[steepest], robust_sigma(profile) / 4)
    foot = steepest + int(np.argmin(rising))
    margin = foot + foot // 4 + 4
    span = 32 * margin
    while True:
        try:
            shape = average_pulses(upright, pulses, margin, min(span, LONGEST))
            if span >= min(6 * shape.decay, LONGEST):
                return shape
        except MultipulseError:
            if span >= LONGEST:
                raise
        span *= 4
