"""Following a gain that drifts in time, and telling such a drift from a real change of the photons' energy."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solveh_banded

from ...model.spec.stream import Floats, Ints
from .entropy import entropy
from .peaks import Peak, find_peaks

_EVENTS_A_KNOT, _MOST_SEGMENTS = 60, 256
_FIRST_KERNEL = 0.0015
"""The first kernel's least width, as a share of the height. It joins the places between which a line has moved."""
_STEPS = (0.25, 0.5, 1.0, 2.0, 4.0)
_OTHER_LINES, _NATS = 0.01, 10.0
"""Events further than this share from the strongest line are of others. A change of `_NATS` is evidence."""


def track_gain(
    times: Floats, heights: Floats, groups: Ints, line: Peak, sigma: float, most: float
) -> tuple[Floats, Floats] | None:
    """Return times, and the gain at each by which to divide heights, or None if the gain shows no drift.

    The gain is straight between the times, and lowers the entropy of the log heights. Events are compared only within
    their `groups`, so a shift of a line between two states of the experiment is kept. The search ends once the gain has
    changed by over `most`.
    """
    segments = 1 << int(np.log2(np.clip(len(times) // _EVENTS_A_KNOT, 1, _MOST_SEGMENTS)))
    knots = np.unique(times[np.linspace(0, len(times) - 1, segments + 1).astype(int)])
    if len(knots) < 2:
        return None
    logs, gains = np.log(heights), np.zeros(len(knots))
    logs += groups * (np.ptp(logs) + 10)
    width = max(max(line.width, sigma) / line.centre, _FIRST_KERNEL)
    while True:
        for _ in range(12):
            left = logs - np.interp(times, knots, gains)
            value, slopes = entropy(left, width)
            if (step := _step(times, slopes * len(times), knots)) is None:
                break
            moved = np.interp(times, knots, step)
            values = [entropy(left - size * moved, width)[0] for size in _STEPS]
            if (value - min(values)) * len(times) < _NATS / 2:
                break
            gains += _STEPS[int(np.argmin(values))] * step
            if np.ptp(gains) > most:
                return knots, np.exp(gains)
        peaks = find_peaks(heights / np.exp(np.interp(times, knots, gains)), sigma, sharp=True) if gains.any() else []
        narrowest = max(sigma, (peaks[0].width if peaks else line.width / 2)) / line.centre
        if width <= 1.2 * narrowest:
            return (knots, np.exp(gains - np.interp(times, knots, gains).mean())) if gains.any() else None
        width = max(width / 2, narrowest)


def _step(times: Floats, scores: Floats, knots: Floats) -> Floats | None:
    """Return Newton's step at each knot, on the spacing of knots with most evidence, or None if none has enough.

    `scores` are the slopes of the total entropy. With no drift they are noise, whose fit gives a χ² statistic.
    """
    best, step, scatter = 0.0, None, float(np.mean(scores**2))
    for stride in 1 << np.arange(int(np.log2(len(knots) - 1)) + 1) if scatter else ():
        own = np.unique(np.append(knots[::stride], knots[-1]))
        place = np.interp(times, own, np.arange(len(own)))
        left = np.minimum(place.astype(int), len(own) - 2)
        share = place - left

        def sums(weights: Floats, following: Floats, left: Ints = left, size: int = len(own)) -> Floats:
            return np.bincount(np.append(left, left + 1), np.append(weights, following), size).astype(float)

        pull = sums(scores * (1 - share), scores * share)
        bands = np.array([sums(0 * share, share * (1 - share)), sums((1 - share) ** 2, share**2) + 1])
        found = solveh_banded(bands, pull) / scatter
        evidence = float(pull @ found) - 1.5 * len(own) - 4 * np.sqrt(2 * len(own)) - 10
        if evidence > best:
            best, step = evidence, np.interp(knots, own, found)
    return step


def other_lines_agree(before: Floats, after: Floats, peaks: Sequence[Peak]) -> bool | None:
    """Say whether a change of gain that sharpens the strongest line sharpens the rest too, or None if they do not tell.

    `peaks` are those of the heights `after` it.
    """
    if not peaks:
        return None
    rest = (np.abs(after / peaks[0].centre - 1) > max(_OTHER_LINES, 6 * peaks[0].width / peaks[0].centre)) & (after > 0)
    rest &= before > 0
    if rest.sum() < _EVENTS_A_KNOT:
        return None
    width = peaks[0].width / peaks[0].centre
    gain = (entropy(np.log(before[rest]), width)[0] - entropy(np.log(after[rest]), width)[0]) * rest.sum()
    return None if abs(gain) < _NATS + 0.05 * rest.sum() else bool(gain > 0)
