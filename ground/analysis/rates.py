"""Each line's incident rate: its fitted counts, over the time for which the cut was live at its energy."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.reference.live_time import Arrivals
from ...model.spec.events import Table
from ...model.spec.stream import Floats, Marks
from .line_fit import Estimate, LineFit

_BAND, _OVERDRIVEN_BAND, _WIDTHS = 0.04, 0.15, 3
"""Events within this share of a line's energy, or this many of its widths, are lost as its own are. Most flagged events
are measured well enough to fall inside, and a pair that the trigger took for one pulse falls outside."""
_SIGMAS = 3
_STRAY = 0.03
"""A window has failed if its baseline is off by this share of a tall pulse."""
_FEWEST_UNFLAGGED = 0.1
_APERTURE, _FAINT_BACKGROUND = 3, 0.1
"""A line is counted within so many widths, if as wide a range beside that holds under this share of its counts."""


class Observed(NamedTuple):
    """One channel's events in order of time."""

    arrivals: Arrivals | None
    values: Floats
    kept: Marks
    witnesses: Marks
    spreads: Floats
    """Each witness's `sigma` over its height. A second look leaves that of a suspect far wider than a line."""


def witnesses(events: Table, arrivals: Arrivals | None) -> Marks:
    """Mark lone events whose heights are about right, by rules that hardly depend on those heights."""
    unflagged = events["flags"] == 0
    if arrivals is None or not unflagged.any():
        return np.zeros(len(events), bool)
    baselines, flagged, sound = events["baseline"], np.flatnonzero(~unflagged), arrivals.lone.copy()
    beside = np.flatnonzero(unflagged & np.convolve(~unflagged, np.ones(3, bool), "same"))
    if len(flagged):
        stray = np.abs(baselines[flagged] - np.interp(flagged, beside, baselines[beside]))
        sound[flagged] &= stray < _STRAY * np.quantile(events["height"][unflagged], 0.9)
    levels = np.abs(events["prior_level"])
    return sound & (levels <= np.median(levels)) if arrivals.overdriven else sound


def doubts(events: Table, arrivals: Arrivals | None) -> list[str]:
    """Return a warning if the channel's rates may be further off than their errors say."""
    if not (arrivals and arrivals.overdriven and np.mean(events["flags"] == 0) < _FEWEST_UNFLAGGED):
        return []
    return ["pile-up keeps the sensor beyond its calibrated range, so the lines' rates may be off by a tenth"]


def with_rates(fits: Mapping[str, LineFit], channels: Sequence[Observed]) -> dict[str, LineFit]:
    """Add the photons a second that each line gives in all these channels together, unless that cannot be known."""
    kept = np.concatenate([channel.values[channel.kept] for channel in channels])
    centres = np.array([fit.centre.value for fit in fits.values()])
    return {name: _with_rate(fit, _with_wings(fit, kept, centres), centres, channels) for name, fit in fits.items()}


def _with_wings(fit: LineFit, values: Floats, centres: Floats) -> float:
    """Return a line's counts. Pile-up gives it wings, which the fit of a Gaussian takes for background."""
    reach, fitted = _APERTURE * fit.fwhm.value, fit.counts.value
    distances = np.abs(values - fit.centre.value)
    inside, beside = (int(count) for count in np.histogram(distances, [0, reach, 2 * reach])[0])
    is_alone = np.sum(np.abs(centres - fit.centre.value) < 2 * reach) == 1 and beside < _FAINT_BACKGROUND * fitted
    return float(inside - beside) if is_alone and fitted < inside - beside < 1.15 * fitted else fitted


def _count_near(values: Floats, spreads: Floats, centre: float, reach: float, centres: Floats) -> int:
    """Count the values within `reach` of a line, and those beyond it whose own error allows it and no nearer line."""
    distances = np.abs(values - centre)
    vague = values[(distances >= reach) & (distances < _SIGMAS * spreads * np.abs(values))]
    return int(np.sum(distances < reach) + np.sum(centres[np.abs(vague[:, None] - centres).argmin(axis=1)] == centre))


def _with_rate(fit: LineFit, counts: float, centres: Floats, channels: Sequence[Observed]) -> LineFit:
    centre, rate, variance, kept = fit.centre.value, 0.0, 0.0, 0
    for arrivals, values, passed, sound, spreads in channels:
        share = _OVERDRIVEN_BAND if arrivals and arrivals.overdriven else _BAND
        reach = max(share * centre, _WIDTHS * fit.fwhm.value)
        band = np.abs(values - centre) < reach
        if arrivals and sound.any():
            count = _count_near(values[sound], spreads, centre, reach, centres)
            time = arrivals.lone_time * float(sound.sum() / arrivals.lone.sum())
            rate += count / time
            variance += count / time**2
            kept += int(np.sum(band & passed))
        elif (band & passed).any():
            return fit
    if not (rate and kept and fit.counts.value > 0):
        return fit
    # The fit's own error includes the counting of the kept events, which cancels.
    background = max((fit.counts.error / fit.counts.value) ** 2 - 1 / kept, 0)
    own = rate * counts / kept
    return replace(fit, rate=Estimate(own, own * float(np.sqrt(variance / rate**2 + background))))
