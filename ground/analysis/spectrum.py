"""From an event table to a spectrum: cuts, an energy scale for each channel, and line fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from ...model.reference.live_time import Arrivals
from ...model.spec.choices import Cut
from ...model.spec.errors import MultipulseError, grouped
from ...model.spec.events import IDLE, STEP, Table, by_channel, with_columns
from ...model.spec.stream import Floats, Ints, Marks
from ..files.good_times import GoodTimes
from ..files.json_files import Json
from ..files.samples.states import in_states
from .cuts import apply_cuts, check_cut, estimate_decay, rows_of
from .energy_scale import KNOWN_STRETCH, ChannelScale, EnergyScale, Scales, find_scale
from .line_fit import ANY_STRETCH, LineFit, fit_gaussian
from .lines import Line, parse_line
from .matching import Found, match_lines
from .peaks import find_peaks
from .rates import Observed, doubts, with_rates, witnesses

STRONGEST = "strongest line"
_MOST_LINES, _MOST_BINS = 16, 100_000
_FAR_WIDER, _AT_ONCE = 1.5, 1_000_000
_TENTHS = (1, 2, 4, 6, 8, 9, 10, 11, 12, 15)
"""The scale's uncertainty is reported at the lines, and at these tenths of the highest one's energy."""


@dataclass(frozen=True)
class ChannelSpectrum:
    channel: int
    rows: Ints
    """The rows of the event table that belong to this channel."""
    scale: EnergyScale | None
    fits: dict[str, LineFit]
    problems: list[str]
    live_time: float | None = None
    """The seconds in which the source gave as many photons as the cut kept. It is None without the events' times."""

    def uncertainty(self) -> dict[str, list[float]]:
        """Return some `energies` and the scale's `errors` there, as standard deviations in eV."""
        if self.scale is None:
            return {"energies": [], "errors": []}
        round_numbers = (float(f"{self.scale.energies[-1] * tenths / 10:.2g}") for tenths in _TENTHS)
        energies = sorted({*self.scale.energies, *round_numbers})
        return {"energies": energies, "errors": self.scale.uncertainty(np.array(energies)).tolist()}


@dataclass(frozen=True)
class Spectrum:
    """What `spectrum` found. With no lines there is no energy scale, and the unit is that of the heights."""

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

    def scales(self) -> Scales:
        """Return the energy scales, as they are saved for other runs."""
        found = [c.scale.model_dump() | {"channel": c.channel} for c in self.channels if c.scale]
        corrected = "corrected" in (self.events.dtype.names or ())
        return Scales(corrected=corrected, channels=tuple(map(ChannelScale.model_validate, found)))

    def histogram(self) -> Table:
        """Return `low`, `high` and `counts`, in bins of 1, 2 or 5 times a power of ten that resolve the noise."""
        values = self.values[self.kept]
        top = max(float(values.max(initial=0)), self.sigma)
        least = max(self.sigma / 2, top / _MOST_BINS)
        width = min(w for w in np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least)) if w >= least)
        edges = np.round(np.arange(int(top / width) + 2) * width, 3 - int(np.log10(width)))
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
                    "live_time": c.live_time,
                    "scale": c.scale and {**c.scale.model_dump(exclude={"channel"}), "uncertainty": c.uncertainty()},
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
    events: Table,
    lines: Sequence[Line],
    cut: Cut = "time",
    decay_time: float | None = None,
    states: Sequence[str] = (),
    scales: Scales | None = None,
    good_times: GoodTimes | None = None,
    in_place: bool = False,
) -> Spectrum:
    """Cut the events, find each channel's energy scale from `lines`, and fit those lines or else the strongest.

    Only events in `states` are fitted, if any are given. The scales come from every state that is not idle, so that one
    state can be measured against the lines of another. With saved `scales`, the lines are only fitted. With
    `in_place`, any energies go into the events' own column.
    """
    check_cut(cut)
    if len(events) == 0:
        raise MultipulseError("there are no events")
    timed = bool(np.isfinite(events["time"]).all())
    if decay_time is not None and not timed:
        raise MultipulseError("the events have no times to compare with --decay-time; decode them with a calibration")
    chosen, names = in_states(events, states), events.dtype.names or ()
    if not chosen.any():
        raise MultipulseError(f"every event is in one of the states {', '.join(IDLE)}; choose one with --state")
    active, corrected, scaled = chosen | in_states(events, ()), "corrected" in names, bool(lines or scales)
    if scales and scales.corrected != corrected:
        kinds = ("raw", "corrected") if corrected else ("corrected", "raw")
        raise MultipulseError(
            "the saved scale is for {} heights, but these are {}; treat both runs alike".format(*kinds)
        )
    heights = events["corrected" if corrected else "height"]
    groups = list(by_channel(events))
    decay = decay_time or estimate_decay(rows_of(events, rows) for _, rows in groups)
    if scaled and not in_place:
        events = with_columns(events, energy=np.zeros(len(events)))
    values = events["energy"] if scaled else heights
    passed: dict[Cut, Marks] = {name: np.zeros(len(events), bool) for name in get_args(Cut)}
    channels, matches, observed = [], [], []
    for channel, rows in groups:
        own, height = rows_of(events, rows), rows_of(heights, rows)
        usable = active[rows] & (own["flags"] == 0) & np.isfinite(height)
        sigma = float(np.median(own["sigma"][usable])) if usable.any() else 1.0
        peaks = find_peaks(height[usable], sigma)
        typical = peaks[0].centre if peaks else float(np.median(own["height"]))
        for name, marks in apply_cuts(own, decay, typical).items():
            passed[name][rows] = marks
        usable &= passed[cut][rows]
        scale, fits, problems = None, {}, []
        try:
            if scaled:
                values[rows] = np.nan
                if scales:
                    scale = _saved_scale(scales, channel)
                    found = _on_scale(scale(height[usable]), sigma * scale.energies[0] / scale.heights[0], lines)
                else:
                    scale, found, problems = find_scale(height[usable], sigma, lines)
                for some in np.array_split(rows, len(rows) // _AT_ONCE + 1):
                    values[some] = scale(heights[some])
                matches.append((int(usable.sum()), scale, found))
                fits, bad = _fit_lines(values[rows][usable & chosen[rows]], found, scale)
                problems += bad
            elif peaks:
                fits = {STRONGEST: fit_gaussian(height[usable & chosen[rows]], peaks[0].centre, peaks[0].width)}
                problems = _bad_fits(fits)
            else:
                problems = ["there is no line in the spectrum"]
        except MultipulseError as error:
            problems = [str(error)]
        good = good_times.of(channel) if good_times else None
        arrivals = Arrivals.of(own["time"], own["flags"], chosen[rows], good) if timed else None
        sound = witnesses(own, arrivals)
        spreads = (own["sigma"][sound] / np.maximum(np.abs(own["height"][sound]), 1e-30)).astype(np.float32)
        observed.append(Observed(arrivals, rows_of(values, rows), usable & chosen[rows], sound, spreads))
        problems += doubts(own, arrivals)
        fits = with_rates(fits, observed[-1:])
        live_time = arrivals and arrivals.live_time(observed[-1].kept)
        channels.append(ChannelSpectrum(channel, rows, scale, fits, problems, live_time))
    if scaled and not any(channel.scale for channel in channels):
        raise MultipulseError(f"channel {channels[0].channel}: {channels[0].problems[0]}")

    kept = passed[cut] & chosen & np.isfinite(values)
    notes = grouped(f"channel {c.channel}: {problem}" for c in channels for problem in c.problems)
    if scaled:
        notes += _odd_ones(channels, [np.array_equal(heights[rows], events["height"][rows]) for _, rows in groups])
    together = channels[0].fits if len(channels) == 1 else {}
    if lines and len(channels) > 1:
        _, scale, found = max(matches, key=lambda match: match[0])
        together, bad = _fit_lines(values[kept], found, scale)
        together = with_rates(together, observed)
        notes += [f"all channels together: {problem}" for problem in bad]
    if not corrected:
        notes.append("the heights are not corrected; 'multipulse correct' does that")
    if decay is None and cut != "none":
        notes.append("too few pulses lie on tails to show the decay time, so there is no time cut; give --decay-time")
    return Spectrum(
        events=events,
        values=values,
        unit="eV" if scaled else "file units" if STEP in names else "counts",
        cut=cut,
        kept=kept,
        shares={name: float(marks[chosen].mean()) for name, marks in passed.items()},
        decay_time=decay if timed else None,
        sigma=_typical_noise(events["sigma"], channels, kept if kept.any() else ~kept),
        fits=together,
        channels=channels,
        notes=notes,
    )


def _typical_noise(sigmas: Floats, channels: Sequence[ChannelSpectrum], counted: Marks) -> float:
    """Return the median `sigma` of the `counted` events, in eV where there is a scale."""
    gains = (c.scale.energies[0] / c.scale.heights[0] if c.scale else 1 for c in channels)
    noise = [gain * sigmas[c.rows[counted[c.rows]]] for c, gain in zip(channels, gains, strict=True)]
    return max(float(np.median(np.concatenate(noise), overwrite_input=True)), 1e-100)


def _odd_ones(channels: Sequence[ChannelSpectrum], uncorrected: Sequence[bool]) -> list[str]:
    """Return a warning for each channel that may widen the lines of all channels together."""
    notes = [
        f"channel {c.channel}: no correction was applied to it, though other channels have some"
        for c, is_raw in zip(channels, uncorrected, strict=True)
        if is_raw and c.fits and not all(uncorrected)
    ]
    for name in dict.fromkeys(name for c in channels for name in c.fits):
        fits = {c.channel: c.fits[name] for c in channels if name in c.fits}
        usual = np.quantile([fit.fwhm.value / fit.centre.value for fit in fits.values()], 0.5, method="lower")
        for channel, fit in fits.items():
            if fit.fwhm.value - 3 * fit.fwhm.error > _FAR_WIDER * usual * fit.centre.value > 0:
                times = fit.fwhm.value / fit.centre.value / usual
                notes.append(f"channel {channel}: its {name} is {times:.1f} times as wide as in the median channel")
    return grouped(notes)


def _saved_scale(scales: Scales, channel: int) -> EnergyScale:
    for scale in scales.channels:
        if scale.channel == channel:
            return scale
    raise MultipulseError("there is no saved scale for this channel")


def _on_scale(energies: Floats, sigma: float, lines: Sequence[Line]) -> list[Found]:
    """Find the widths and neighbours of lines whose places are known."""
    pinned = [replace(line, height=line.peak(), reach=0.01) for line in lines]
    try:
        return match_lines(energies, sigma, pinned)[0] if lines else []
    except MultipulseError:
        return [Found(line, None, 1.0, 0.0, sigma, ()) for line in lines]


def _fit_lines(energies: Floats, found: Sequence[Found], scale: EnergyScale) -> tuple[dict[str, LineFit], list[str]]:
    fits, problems = {}, []
    for each in found:
        name, energy = each.line.name, each.line.peak(0 if each.line.widths else each.sigma)
        try:
            fit = fits[name] = each.fit(energies, KNOWN_STRETCH if len(scale.energies) > 1 else ANY_STRETCH)
        except MultipulseError as error:
            problems.append(f"{name}: {error}")
            continue
        miss = fit.centre.value - energy
        if abs(miss) > max(4 * fit.centre.error, fit.fwhm.value / 4) and fit.is_good:
            problems.append(f"{name} lies {miss:+.1f} eV from its energy, so the scale is wrong there for these events")
    return fits, problems + _bad_fits(fits)


def _bad_fits(fits: dict[str, LineFit]) -> list[str]:
    return [
        f"the fit of {'the ' * (name == STRONGEST)}{name} is bad: "
        + (
            f"its deviance is {fit.deviance:.1f} a bin, so the peak may be another line, or a blend"
            if fit.significance > 3
            else "the line does not stand out from its background"
        )
        for name, fit in fits.items()
        if not fit.is_good
    ]
