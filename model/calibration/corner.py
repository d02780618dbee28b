"""The first samples of a pulse that starts with a corner, which no smooth template follows.

For each phase, the template and its slope are fitted there afresh to the pulses that the trigger gives that phase.
"""

import numpy as np

from ..engines.frontend.marks import PHASE
from ..engines.frontend.trigger import Trigger
from ..spec.calibration import ChannelCalibration
from ..spec.constants import MIDDLE_PHASE, PHASES
from ..spec.stream import Block, Floats, Ints, nearest
from .template.learning import Learned

_AROUND = 2
"""The corner lies within this many samples of the template's arrival."""
_FEWEST = 12
_SIGNIFICANT = 30
"""A sample is changed if that lowers its χ² by this much, which chance does once in three million, and halves it too.
A smaller gain does nothing for a height, and can come from the noise that the pulses' times share with the sample."""
_OUTLYING = 6
"""A pulse is left out if it misses the fit by this many times the median miss, which is 4 σ."""
_ELSEWHERE = 2
"""If the template misses the rest of the rise by this many times more than the corner, the whole shape varies."""


def sharpened_heads(cal: ChannelCalibration, learned: Learned, start: float, data: Block) -> Floats:
    """Return the calibration's `heads`, corrected near the corner. Its template starts at `start` on the spline."""
    heads = np.array(cal.heads).reshape(2, -1, PHASES)
    # A lineariser spreads a corner over several samples, by a shape that changes within one phase.
    if learned.is_nonlinear or cal.lineariser:
        return heads.reshape(2, -1)
    marked = Trigger(cal).push(data)
    if len(fired := np.flatnonzero(marked.fires)) < _FEWEST * PHASES:
        return heads.reshape(2, -1)
    own = fired[nearest(fired - cal.trigger.delay, learned.times + start)]
    onsets, phases = own - cal.trigger.delay, (marked.marks[own] >> PHASE).astype(int)
    shifts = learned.times + start - onsets + (phases - MIDDLE_PHASE) / PHASES
    usable = (np.abs(shifts) < 2 / PHASES) & (learned.heights > cal.typical_height / 4)
    if usable.sum() < _FEWEST or _varies_in_shape(cal, learned.residual, onsets[usable]):
        return heads.reshape(2, -1)
    for phase in range(PHASES):
        chosen = usable & (phases == phase)
        if chosen.sum() < _FEWEST:
            continue
        heights = learned.heights[chosen]
        columns = np.column_stack([heights, -heights * shifts[chosen]])
        for n in range(max(cal.arrival - _AROUND, 0), min(cal.arrival + _AROUND + 1, heads.shape[1])):
            places = onsets[chosen] + n
            values = learned.residual[places] + heights * learned.spline(places - learned.times[chosen])
            values -= _slow_noise(learned.residual, places)
            heads[:, n, phase] = _refitted(heads[:, n, phase], columns, values)
    return heads.reshape(2, -1)


def _varies_in_shape(cal: ChannelCalibration, residual: Floats, onsets: Ints) -> bool:
    """Whether the pulses' shapes differ beyond the corner. Their fitted times then follow their shapes, and would give
    a false slope."""
    corner = cal.arrival + _AROUND + 1
    places = np.minimum(onsets[:, None] + np.arange(max(cal.rise, corner) + 1), len(residual) - 1)
    misses = np.median(np.abs(residual[places] - _slow_noise(residual, onsets)[:, None]), axis=0)
    return bool(misses[corner:].max() > _ELSEWHERE * misses[:corner].max())


def _slow_noise(residual: Floats, places: Ints) -> Floats:
    """Return what is left in the samples shortly before each of the `places`, which those share."""
    return np.median(residual[np.maximum(places[:, None] - np.arange(3, 8), 0)], axis=1)


def _refitted(smooth: Floats, columns: Floats, values: Floats) -> Floats:
    """Return the template and its slope at one sample. They stay the `smooth` ones unless the pulses demand it."""
    # Each pulse counts by its shape alone at first, so that a few tall ones of another shape cannot lead the fit.
    fitted = np.linalg.lstsq(columns / columns[:, :1], values / columns[:, 0])[0]
    kept = np.ones(len(values), bool)
    for _ in range(3):
        misses = np.abs(values - columns @ fitted)
        kept = misses <= _OUTLYING * np.median(misses)
        fitted = np.linalg.lstsq(columns[kept], values[kept])[0]
    before, after = (np.sum((values - columns @ each)[kept] ** 2) for each in (smooth, fitted))
    return fitted if before - after > after * max(_SIGNIFICANT / (kept.sum() - 2), 1) else smooth
