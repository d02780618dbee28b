"""Measuring the pulse shape: an average of clean pulses or, where the rate leaves none, a deconvolution."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal

from ..spec.errors import MultipulseError
from ..spec.stream import Block, Floats, Ints, place
from .shape import LONGEST, Shape, finish_shape
from .survey import Pulses, robust_sigma, segment_bounds, typical

_FEW, _ENOUGH, _MOST = 50, 300, 1000
REALIGN = 0.75
"""A pulse that the fit puts further than this from its trigger is moved by whole samples before it is averaged."""


@dataclass(frozen=True)
class Fitted:
    """What a fit with an earlier template found. Its onsets are the pulses' anchors."""

    basis: Floats
    shifts: Floats
    residual: Floats


def lay_pulses(data: Block, basis: Floats, onsets: Ints, amplitudes: Floats) -> Floats:
    """The sum of pulses over the span of `data`, each a combination of the basis vectors that ends at a break."""
    total = np.zeros(len(data.samples))
    for onset, end, weights in zip(onsets, segment_bounds(data, onsets)[1], amplitudes, strict=True):
        length = min(basis.shape[1], end - onset)
        total[onset : onset + length] += weights @ basis[:, :length]
    return total


def measure_shape(upright: Block, pulses: Pulses, margin: int, span: int, fitted: Fitted | None = None) -> Shape:
    """Measure the shape over `span` samples, about 12 decay times, starting `margin` samples before the anchors."""
    first, last = segment_bounds(upright, pulses.anchors)
    starts = pulses.anchors - margin
    previous, following = np.append(-2 * LONGEST, pulses.anchors[:-1]), np.append(starts[1:], last[-1:])
    quiet = np.minimum(np.where(previous >= first, starts - previous, span), span)
    stops = np.minimum(last, following)
    usable = pulses.usable & (pulses.heights > 0) & (starts - first >= 4) & (stops - starts > 3 * margin)
    clean = usable & (quiet >= span // 3)
    lasting = clean & ((stops == last) | (stops - starts >= span // 3))
    crowded = pulses.usable.sum() >= 2 * _FEW and lasting.sum() < min(_FEW, pulses.usable.sum() / 8)
    if crowded and np.median(last - first) > 8 * span:
        return _deconvolve(upright, pulses, margin, span, fitted)
    if not usable.any():
        raise MultipulseError("no pulse is clean enough for a template; calibrate on a run at a lower rate")
    if clean.sum() < min(_FEW, usable.sum() / 3):
        clean = usable & (quiet >= np.quantile(quiet[usable], 2 / 3))
    chosen = np.flatnonzero(clean)[typical(pulses.heights[clean], _ENOUGH)][:_MOST]
    leads = np.minimum(starts - first, np.maximum(quiet // 3, 4))
    return _average(upright, pulses, chosen, starts, np.minimum(stops, starts + span), leads, fitted)


def _average(
    upright: Block, pulses: Pulses, chosen: Ints, starts: Ints, stops: Ints, leads: Ints, fitted: Fitted | None
) -> Shape:
    """Average the `chosen` pulses, each from its start to its stop, less the mean of the `leads` samples before it."""
    data = upright.samples.astype(float) if fitted is None else fitted.residual
    rows, scatter = [], []
    for index in map(int, chosen):
        start = int(starts[index])
        before = data[start - leads[index] : start]
        if fitted is not None and abs(fitted.shifts[index]) > REALIGN:
            start = int(np.clip(start + round(fitted.shifts[index]), start - leads[index], stops[index] - 1))
        row = (data[start : stops[index]] - before.mean()) / pulses.heights[index]
        if fitted is not None:
            row += place(np.array([1, -fitted.shifts[index]]) @ fitted.basis, pulses.anchors[index] - start, len(row))
        rows.append(row)
        scatter.append(before.std())
    longest = max(map(len, rows))
    stack = np.array([np.pad(row, (0, longest - len(row)), constant_values=np.nan) for row in rows])
    # A record that starts on the tail of an unseen pulse has a sloping start, and a hidden pulse has a wrong shape.
    misfit = np.sqrt(np.nanmean((stack - np.nanmedian(stack, axis=0)) ** 2, axis=1))
    good = (misfit <= 2.5 * np.median(misfit)) & (scatter <= 2.5 * np.median(scatter) + 0.5)
    stack, height = stack[good], float(np.median(pulses.heights[chosen[good]]))
    counts = np.isfinite(stack).sum(axis=0)
    counts = counts[counts >= np.ceil(len(stack) / 20)]
    mean = np.nanmean(stack[:, : len(counts)], axis=0)
    error = max(float(np.median(scatter)), 0.3) / height / np.sqrt(counts)
    return finish_shape(mean / mean.max(), error / mean.max(), height * float(mean.max()), len(stack))


def _deconvolve(upright: Block, pulses: Pulses, margin: int, span: int, fitted: Fitted | None) -> Shape:
    """Find by least squares the one shape that gives the data, when it is placed at each pulse with that height.

    It works on differences of samples, which have no baseline.
    """
    data = upright.samples.astype(float) if fitted is None else fitted.residual
    changes = np.where(upright.breaks, 0, np.diff(data, prepend=data[0]))
    if fitted is not None:
        # Two pulses that made one trigger leave a large residual on the rising edge, which says nothing of the shape.
        edges = np.minimum(pulses.anchors[:, None] + np.arange(np.argmax(fitted.basis[0]) + margin), len(data) - 1)
        misfit = np.linalg.norm(changes[edges], axis=1)
        changes[edges[misfit > 2 * np.median(misfit)]] = 0
    train = np.bincount(np.maximum(pulses.anchors - margin, 0), np.maximum(pulses.heights, 0), len(data))
    # Pulses that the trigger missed add a constant on average, which the mean absorbs.
    train -= train.mean()

    def lagged(values: Floats) -> Floats:
        return signal.correlate(values, train)[len(data) - 1 :][:span]

    shape = np.cumsum(linalg.solve_toeplitz(lagged(train), lagged(changes)))
    if fitted is not None:
        shape += place(fitted.basis[0], margin, span)
    shape -= shape[: max(margin // 2, 1)].mean()
    heights, peak = pulses.heights[pulses.usable & (pulses.heights > 0)], float(shape.max())
    error = np.full(span, max(robust_sigma(changes) / np.linalg.norm(heights) / peak, 1e-5))
    return finish_shape(shape / peak, error, float(np.median(heights)) * peak, len(heights))


def rough_shape(upright: Block, pulses: Pulses, scale: int) -> Shape:
    """Measure a first template, looking back far enough to see each pulse start and on far enough to see it fall."""
    slope = np.diff(upright.samples, prepend=upright.samples[0])
    anchors = pulses.anchors[:_MOST, None] - np.arange(4 * scale + 64)
    profile = np.median(slope[np.maximum(anchors, 0)], axis=0)
    steepest = int(np.argmax(profile[: scale + 1]))
    rising = np.append(profile[steepest:], 0) > 0.05 * profile[steepest]
    foot = steepest + int(np.argmin(rising))
    margin = foot + foot // 4 + 4
    span = 32 * margin
    while True:
        try:
            shape = measure_shape(upright, pulses, margin, min(span, LONGEST))
            if span >= min(8 * shape.decay, LONGEST):
                return shape
        except MultipulseError:
            if span >= LONGEST:
                raise
        span *= 2
