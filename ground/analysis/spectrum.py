"""From an event table to a spectrum: cuts, an energy scale for each channel, and line fits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np

from ...model.spec.choices import Cut
from ...model.spec.errors import MultipulseError
from ...model.spec.events import Table, by_channel, with_columns
from ...model.spec.stream import Floats, Ints, Marks
from ..files.json_files import Json
from ..files.samples.states import IDLE, is_idle
from .cuts import apply_cuts, check_cut, estimate_decay
from .energy_scale import EnergyScale, find_scale, fit_line
from .line_fit import LineFit, fit_gaussian
from .lines import Line, parse_line
from .peaks import find_peaks

STRONGEST = "strongest line"
_MOST_LINES, _MOST_BINS = 16, 100_000


@dataclass(frozen=True)
class ChannelSpectrum:
    channel: int
    rows: Ints
    """The rows of the event table that belong to this channel."""
    scale: EnergyScale | None
    fits: dict[str, LineFit]
    problems: list[str]


@dataclass(frozen=True)
class Spectrum:
    """What `spectrum` found. With no lines there is no energy scale, and the unit is ADC counts."""

    events: Table
    """The events, with an `energy` column if there is a scale. It is nan in a channel whose lines were not found."""
    values: Floats
    """Each event's energy, or else its corrected or raw height."""
    unit: str
    cut: Cut
    kept: Marks
    shares: dict[Cut, float]
    """The share that each cut keeps of the events in the chosen states."""
    decay_time: float | None
    sigma: float
    """The typical noise of one value."""
    fits: dict[str, LineFit]
    """The fit of each line to all channels together."""
    channels: Sequence[ChannelSpectrum]
    notes: Sequence[str]
    """Warnings that a reader should see before trusting the spectrum."""

    def named_fits(self) -> dict[str, LineFit]:
        """Return the fits to all channels together or, with no energy scale to join them, each channel's own."""
        return self.fits or {f"Channel {c.channel}, {name}": fit for c in self.channels for name, fit in c.fits.items()}

    def histogram(self) -> Table:
        """Return `low`, `high` and `counts`, in bins of 1, 2 or 5 times a power of ten that resolve the noise."""
        values = self.values[self.kept]
        top = max(float(values.max(initial=0)), self.sigma)
        least = max(self.sigma / 2, top / _MOST_BINS)
        width = min(w for w in np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least)) if w >= least)
        edges = np.round(np.arange(int(top / width) + 2) * width, 9)
        counts = np.histogram(values, edges)[0]
        return with_columns(np.zeros(len(counts), []), low=edges[:-1], high=edges[1:], counts=counts)

    def summary(self) -> dict[str, Json]:
        """The content of `spectrum.json`."""
        return {
            "format": "multipulse spectrum",
            "version": 1,
            "unit": self.unit,
            "events": len(self.events),
            "cut": self.cut,
            "kept": int(self.kept.sum()),
            "shares": {cut: share for cut, share in self.shares.items()},
            "decay_time": self.decay_time,
            "notes": list(self.notes),
            "lines": {name: fit.summary() for name, fit in self.fits.items()},
            "channels": [
                {
                    "channel": c.channel,
                    "events": len(c.rows),
                    "kept": int(self.kept[c.rows].sum()),
                    "scale": c.scale and {"heights": c.scale.heights, "energies": c.scale.energies},
                    "lines": {name: fit.summary() for name, fit in c.fits.items()},
                    "problems": c.problems,
                }
                for c in self.channels
            ],
        }


def parse_lines(lines: Sequence[str | float] | str | float) -> list[Line]:
    parsed = [parse_line(line) for line in ([lines] if isinstance(lines, str | int | float) else lines)]
    if len({line.peak() for line in parsed}) < len(parsed) or len(parsed) > _MOST_LINES:
        raise MultipulseError(f"give at most {_MOST_LINES} lines, and no two of the same energy")
    return parsed


def make_spectrum(
    events: Table, lines: Sequence[Line], cut: Cut = "time", decay_time: float | None = None, states: Sequence[str] = ()
) -> Spectrum:
    """Cut the events, find each channel's energy scale from `lines`, and fit those lines or else the strongest.

    Only events in `states` are fitted, if any are given. The scales come from every state that is not idle, so that one
    state can be measured against the lines of another.
    """
    check_cut(cut)
    if len(events) == 0:
        raise MultipulseError("there are no events")
    timed = bool(np.isfinite(events["time"]).all())
    if decay_time is not None and not timed:
        raise MultipulseError("the events have no times to compare with --decay-time; decode them with a calibration")
    active, chosen = _states(events, states)
    corrected = "corrected" in (events.dtype.names or ())
    heights = events["corrected" if corrected else "height"]
    groups = list(by_channel(events))
    decay = decay_time or estimate_decay(events[rows] for _, rows in groups)
    values, noise = np.array(heights, float), np.array(events["sigma"], float)
    passed: dict[Cut, Marks] = {name: np.zeros(len(events), bool) for name in get_args(Cut)}
    channels, widths = [], {line.name: [] for line in lines}
    for channel, rows in groups:
        own, height = events[rows], heights[rows]
        usable = active[rows] & (own["flags"] == 0) & np.isfinite(height)
        sigma = float(np.median(own["sigma"][usable])) if usable.any() else 1.0
        peaks = find_peaks(height[usable], sigma)
        typical = peaks[0].centre if peaks else float(np.median(own["height"]))
        for name, marks in apply_cuts(own, decay, typical).items():
            passed[name][rows] = marks
        usable &= passed[cut][rows]
        scale, fits, problems = None, {}, []
        try:
            if lines:
                values[rows] = np.nan
                scale, matched = find_scale(height[usable], sigma, lines)
                values[rows], noise[rows] = scale(height), noise[rows] * scale.energies[0] / scale.heights[0]
                for line, peak in zip(lines, matched, strict=True):
                    widths[line.name].append(peak.width * line.peak() / peak.centre)
                last = {name: found[-1] for name, found in widths.items()}
                fits, problems = _fit_lines(values[rows][usable & chosen[rows]], lines, last)
            elif peaks:
                fits = {STRONGEST: fit_gaussian(height[usable & chosen[rows]], peaks[0].centre, peaks[0].width)}
            else:
                problems = ["there is no line in the spectrum"]
        except MultipulseError as error:
            problems = [str(error)]
        channels.append(ChannelSpectrum(channel, rows, scale, fits, problems))
    if lines and not any(channel.scale for channel in channels):
        raise MultipulseError(f"channel {channels[0].channel}: {channels[0].problems[0]}")

    kept = passed[cut] & chosen & np.isfinite(values)
    together = channels[0].fits if len(channels) == 1 else {}
    if lines and len(channels) > 1:
        together = _fit_lines(values[kept], lines, {name: float(np.median(found)) for name, found in widths.items()})[0]
    notes = [f"channel {c.channel}: {problem}" for c in channels for problem in c.problems]
    if not corrected:
        notes.append("the heights are not corrected; 'multipulse correct' does that")
    if decay is None and cut != "none":
        notes.append("too few pulses lie on tails to show the decay time, so there is no time cut; give --decay-time")
    return Spectrum(
        events=with_columns(events, energy=values) if lines else events,
        values=values,
        unit="eV" if lines else "counts",
        cut=cut,
        kept=kept,
        shares={name: float(marks[chosen].mean()) for name, marks in passed.items()},
        decay_time=decay if timed else None,
        sigma=max(float(np.median(noise[kept] if kept.any() else noise)), 1e-6),
        fits=together,
        channels=channels,
        notes=notes,
    )


def _states(events: Table, states: Sequence[str]) -> tuple[Marks, Marks]:
    """Mark the events to draw the energy scale from, and those to keep: in the given states, or else not idle."""
    if "state" not in (events.dtype.names or ()):
        if states:
            raise MultipulseError("there is no column 'state' to choose from")
        return np.ones(len(events), bool), np.ones(len(events), bool)
    labels = events["state"].astype(str)
    for state in states:
        if state not in labels:
            raise MultipulseError(
                f"no event has the state {state!r}, only {', '.join(map(repr, np.unique(labels).tolist()))}"
            )
    active = ~is_idle(events)
    if not states and not active.any():
        raise MultipulseError(f"every event is in one of the states {', '.join(IDLE)}; choose one with --state")
    chosen = np.isin(labels, states) if states else active
    return active | chosen, chosen


def _fit_lines(
    energies: Floats, lines: Sequence[Line], widths: dict[str, float]
) -> tuple[dict[str, LineFit], list[str]]:
    fits, problems = {}, []
    for line in lines:
        try:
            fits[line.name] = fit_line(energies, line, widths[line.name])
        except MultipulseError as error:
            problems.append(f"{line.name}: {error}")
    return fits, problems
