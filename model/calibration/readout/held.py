"""Samples that the readout held constant: at a converter's rail, over lost packets, or where it suppressed zeros.

They are not the detector's, so a calibration leaves out the pulses that they touch.
"""

from typing import NamedTuple

import numpy as np

from ...spec.errors import MultipulseError
from ...spec.stream import Block, Ints, Marks
from ..template.spline import Scales
from ..template.survey import robust_sigma

_CHANCE = 1e-3
"""Noise alone gives a run that is taken for a held one in this share of recordings."""
_LEAST_NOISE, _MOST_REPEATS = 1.0, 0.3
"""With less noise than the first, in counts, or a larger share of repeats, a signal is often constant by itself."""
_SUPPRESSED = 0.1
_FEWEST_AT_RAIL, _PILED = 3, 4
"""A rail is reached by so many pulses, and holds so many times the samples of the codes just inside it."""
_SPOILED = 7
"""A spoiled pulse's tail is left out for this many times `Scales.span`."""


class Held(NamedTuple):
    rail: int | None
    """The converter's last code in the direction of the pulses, if any reach it."""
    clipped: Marks
    filled: Marks
    """Each sample that is held anywhere else."""


def find_held(data: Block, polarity: int) -> Held:
    upright = polarity * data.samples.astype(np.int64)
    top, none = upright == upright.max(), np.zeros(len(upright), bool)
    inside = np.sort(upright[~top])[-8 * int(top.sum()) - 8 :]
    usual = len(inside) / max(len(np.unique(inside)), 1)
    is_rail = (
        np.sum(top[1:] & top[:-1]) >= _FEWEST_AT_RAIL <= np.sum(top[1:] & ~top[:-1]) and top.sum() > _PILED * usual
    )
    clipped = top if is_rail and top.mean() < 0.5 else none
    return Held(polarity * int(upright.max()) if clipped.any() else None, clipped, constant_runs(data) & ~clipped)


def constant_runs(data: Block) -> Marks:
    """Mark each sample in a run of equal ones that is too long for the noise around it."""
    steps = np.diff(data.samples.astype(np.int64))
    repeats = np.append(False, (steps == 0) & ~data.breaks[1:])
    moving = (steps[1:] != 0) & (steps[:-1] != 0)
    if moving.sum() < 100 or robust_sigma(np.diff(steps)[moving]) < _LEAST_NOISE * np.sqrt(6):
        return np.zeros(len(repeats), bool)
    share = max(float(repeats[1:][~repeats[:-1]].mean()), 1e-3)
    runs = np.cumsum(~repeats)
    least = 3 + np.log(_CHANCE / len(repeats)) / np.log(share) if share < _MOST_REPEATS else np.inf
    return np.bincount(runs)[runs] >= least


def suppression(data: Block) -> str:
    """Say so if much of the data is constant, other than at the ends of their range in the middle of a pulse."""
    # A third or more of a constant run's samples equal the two before them, which is much quicker to count.
    repeats = data.samples[1:] == data.samples[:-1]
    if 3 * np.count_nonzero(repeats[1:] & repeats[:-1]) < _SUPPRESSED * len(data.samples):
        return ""
    constant = constant_runs(data)
    values, counts = np.unique(data.samples[constant], return_counts=True)
    if not len(values) or (share := counts.max() / len(constant)) < _SUPPRESSED:
        return ""
    return (
        f"{share:.0%} of the samples are the constant {values[counts.argmax()]}, as if the readout suppressed zeros or "
        "stayed at a rail. Turn that off, or save each stretch that it kept as a record, and give --records"
    )


def refuse_suppressed(data: Block) -> None:
    if fault := suppression(data):
        raise MultipulseError(fault)


def spoiled_stretches(held: Marks, scales: Scales) -> tuple[Ints, Ints]:
    """Return where each stretch starts and ends that has a held sample, with the pulse that it may be part of."""
    places = np.flatnonzero(held)
    before, after = int(scales.after(1)), int(scales.after(_SPOILED))
    firsts = np.diff(places, prepend=-len(held) - before - after) > before + after
    return np.maximum(places[firsts] - before, 0), places[np.roll(firsts, -1)] + after


def without(data: Block, starts: Ints, ends: Ints) -> Block:
    """Cut these stretches out, and leave a break in the place of each."""
    every = np.arange(len(data.samples))
    kept = np.searchsorted(starts, every, "right") == np.searchsorted(ends, every, "right")
    return Block(data.samples[kept], (data.breaks | ~np.append(False, kept[:-1]))[kept])
