"""Splits a channel's fitted baselines into flux jumps, the slow drift that gain follows, and the fit's own errors.

A flux jump is a step in the baseline where the SQUID readout relocks a whole flux quantum away. Under pile-up, a sensor
that is not linear gives a wrong baseline, always to the same side. So the drift is taken from the most common baseline
among the least crowded pulses, and not from their median.
"""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import interpolate, ndimage

from ...model.spec.events import Table, step_of
from ...model.spec.stream import Floats, Ints
from .cuts import clock

LEAST_JUMP = 256.0
"""The least step, in ADC counts, that is a flux jump. A quantum is usually 4,096, and drift between pulses far less."""
_NEIGHBOURS, _AGREEING = 21, 5
"""The running mode looks at `_NEIGHBOURS` baselines, and finds the `_AGREEING` that lie closest together."""
_AROUND = np.append(np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1, 3), -1)
"""Where an event looks for its quantum, in quiet events. A short stretch between two jumps has few modes of its own."""
_HARMLESS_TAIL = 10.0
"""A tail level of this many σ does not disturb the fitted baseline."""
_QUIET_SHARE = 0.25
"""At least this share of the pulses, the least crowded ones, is used to follow the drift."""
_AT_ONCE = 100_000
"""A long channel is worked on so many events at a time, to need little memory."""


def split_baselines(events: Table, in_time: bool = True) -> tuple[Floats, Floats]:
    """Return the drift at each event, and the error of that event's baseline. The events must be in order of time.

    Flux jumps are taken out of both, so the drift stays on the first event's flux quantum. Unless it is followed
    `in_time`, it is followed from event to event, which is less exact where it is steep.
    """
    baselines, quiet = events["baseline"], _least_crowded(events)
    if len(quiet) == 0:
        return np.full(len(events), np.median(baselines) if len(events) else 0.0), np.zeros(len(events))
    known, levels, quanta, threshold = _steady_levels(events, quiet, in_time)
    drift = _trend(clock(events), known, levels) if in_time else np.zeros(len(events))
    levels, errors = _smooth(levels - drift[known]), np.empty(len(events))
    drift += np.interp(np.arange(len(events), dtype=float), known, levels)
    del known, levels
    for start in range(0, len(events), _AT_ONCE):
        rows = np.arange(start, min(start + _AT_ONCE, len(events)))
        # Near a jump the mode may be on either side of it, so each event takes the nearest of the quanta around it.
        around = np.searchsorted(quiet, rows) + _AROUND[:, None]
        choices = baselines[rows] - drift[rows] - quanta[around.clip(0, len(quiet) - 1)]
        nearest = np.choose(np.argmin(np.abs(choices), axis=0), choices)
        # A larger error than pile-up could make is a jump that came and went.
        tails = np.abs(events["prior_level"][(rows + np.arange(-4, 5)[:, None]).clip(0, len(events) - 1)]).max(axis=0)
        errors[rows] = np.where(np.abs(nearest) > threshold + tails, 0, nearest)
    return drift, errors


def _least_crowded(events: Table) -> Ints:
    """Return the events whose baselines show the drift best."""
    tail_levels = np.abs(events["prior_level"])
    # Pulses of one window share its baseline, and count once.
    is_first = (np.diff(events["baseline"], prepend=np.inf) != 0) | (tail_levels == 0)
    quiet = np.flatnonzero((events["flags"] == 0) & is_first)
    if len(quiet) == 0:
        return quiet
    crowding = np.asarray(ndimage.maximum_filter1d(tail_levels, 3))[quiet]
    limit = np.quantile(crowding, float(np.clip(3 * _NEIGHBOURS / len(quiet), _QUIET_SHARE, 1)))
    return quiet[crowding <= max(limit, _HARMLESS_TAIL * np.median(events["sigma"][quiet]))]


def _steady_levels(events: Table, quiet: Ints, in_time: bool) -> tuple[Ints, Floats, Floats, float]:
    """Return the `quiet` events that agree with their neighbours, their baselines with no jumps, and `_jumps`."""
    modes = _running_mode(events["baseline"][quiet])
    quanta, threshold = _jumps(modes, LEAST_JUMP * step_of(events))
    levels = events["baseline"][quiet] - quanta
    misses = np.abs(levels - _smooth(modes - quanta))
    if in_time:
        # On a steep drift the modes lag, most of all at the ends of the run. Whichever way agrees better is taken.
        flat = levels - _trend(clock(events)[quiet], np.arange(len(quiet)), levels)
        misses = min(misses, np.abs(flat - _smooth(_running_mode(flat))), key=lambda each: np.quantile(each, 0.75))
    # For Gaussian scatter this keeps what is within 3 standard deviations.
    close = misses <= 12 * np.quantile(misses, 0.2)
    return quiet[close], levels[close], quanta, threshold


def _trend(times: Floats, known: Ints, levels: Floats) -> Floats:
    """Join the medians of groups of `levels`, which are those of the events `known`, and run on at the ends."""
    groups = max(len(known) // _NEIGHBOURS, 2)
    if len(known) < groups * _AGREEING:
        return np.zeros(len(times))
    # The few that do not fill a group are left out evenly, so that the last group ends the run.
    rows = np.linspace(0, len(known) - 1, len(known) // groups * groups).round().astype(int).reshape(groups, -1)
    at, medians = (np.median(values[rows], axis=1) for values in (times[known], levels))
    if np.any(np.diff(at) <= 0):
        return np.zeros(len(times))
    # A pause in the run is no reason to expect more drift than over two groups.
    near = times.clip(at[0] - 2 * (at[1] - at[0]), at[-1] + 2 * (at[-1] - at[-2]))
    return np.asarray(interpolate.make_interp_spline(at, medians, k=1)(near))


def _smooth(values: Floats) -> Floats:
    return np.asarray(
        ndimage.median_filter(values, _NEIGHBOURS, mode="nearest" if len(values) < _NEIGHBOURS else "mirror")
    )


def _running_mode(values: Floats) -> Floats:
    """Estimate the mode around each value, as the middle one of the few neighbours that lie closest together."""
    size = min(_NEIGHBOURS, len(values))
    agreeing, modes = min(_AGREEING, size), []
    for block in np.array_split(sliding_window_view(values, size), len(values) // _AT_ONCE + 1):
        windows = np.sort(block, axis=1)
        tightest = np.argmin(windows[:, agreeing - 1 :] - windows[:, : size - agreeing + 1], axis=1)
        modes.append(windows[np.arange(len(windows)), tightest + agreeing // 2])
    return np.pad(np.concatenate(modes), (size // 2, (size - 1) // 2), "edge")


def _jumps(modes: Floats, least: float) -> tuple[Floats, float]:
    """Return the offsets whose subtraction removes the flux jumps, and the least step that counted as a jump."""
    steps = np.abs(np.diff(modes))
    usual = steps[(steps > 0) & (steps < least)]
    threshold = max(least, 10 * float(np.median(usual)) if len(usual) else 0)
    levels = modes.copy()
    # Each stretch is matched to the levelled values before it, so a short stretch leaves no lasting error.
    for edge, last in pairwise([*(np.flatnonzero(steps > threshold) + 1), len(modes)]):
        before, after = levels[max(edge - _NEIGHBOURS, 0) : edge], levels[edge : min(last, edge + _NEIGHBOURS)]
        levels[edge:last] -= np.median(after) - np.median(before)
    return modes - levels, threshold
