"""Resolution against usable rate: multi-pulse fitting and optimal filters, on one stream."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from threadpoolctl import threadpool_limits

from ...model.reference.filters import apply_filters, filter_suite
from ...model.spec.calibration import ChannelCalibration
from ...model.spec.choices import Cut
from ...model.spec.errors import MultipulseError
from ...model.spec.events import EVENTS, STEP, Table, in_file_units, with_columns
from ...model.spec.stream import Floats, Ints, Marks, Recording, positions_of
from ..files.json_files import Json
from ..files.samples.states import recorded_times
from .baseline import split_baselines
from .cuts import AFTER, BEFORE, apply_cuts, isolated
from .energy_scale import find_scale
from .line_fit import LineFit, fit_gaussian, fit_line
from .lines import Line
from .matching import match_lines
from .peaks import Peak, find_peaks
from .sharpening import learn_correction
from .spectrum import STRONGEST

Kind = Literal["multi-pulse", "filter", "constrained filter", "grading"]
"""A constrained filter is also blind to earlier tails. Grading gives each pulse the longest filter that has room."""


def _label(cut: Cut) -> str:
    return "no cut" if cut == "none" else f"{cut} cut"


@dataclass(frozen=True)
class Point:
    """One point of the trade-off: the events that one method keeps, and the line width that it reaches."""

    kind: Kind
    label: str
    """The cut, or the filter's length."""
    kept: Marks
    veto: float | None
    """The seconds around a pulse in which there may be no other pulse, or None if the method has further rules."""
    fit: LineFit | None
    """The fit of the line, or None if the method leaves no line that can be fitted."""

    @property
    def name(self) -> str:
        return f"{self.kind}, {self.label}" if self.label else self.kind


@dataclass(frozen=True)
class Tradeoff:
    """Every method's result on one channel. `duration` is in seconds, and rates are per second."""

    channel: int
    events: Table
    duration: float
    line: str
    unit: str
    points: Sequence[Point]

    @property
    def rate(self) -> float:
        return len(self.events) / self.duration

    def with_cut(self, cut: Cut) -> Point:
        return next(point for point in self.points if point.label == _label(cut))

    def share(self, point: Point) -> float:
        return int(point.kept.sum()) / max(len(self.events), 1)

    def rival(self, ours: Point) -> Point | None:
        """Of the filters whose line is no wider than that of `ours`, return the one that keeps most events."""
        width = ours.fit.fwhm.value if ours.fit else np.inf
        sharp = [p for p in self.points if p.kind != "multi-pulse" and p.fit and p.fit.fwhm.value <= width]
        return max(sharp, key=self.share, default=None)

    def usable_rate(self, point: Point) -> float:
        return int(point.kept.sum()) / self.duration

    def summary(self) -> dict[str, Json]:
        methods = [
            {
                "name": point.name,
                "kind": point.kind,
                "events": int(point.kept.sum()),
                "usable_rate": self.usable_rate(point),
                "veto": point.veto,
                "expected_rate": None if point.veto is None else self.rate * float(np.exp(-self.rate * point.veto)),
                "fit": point.fit and point.fit.summary(),
            }
            for point in self.points
        ]
        about = {name: getattr(self, name) for name in ("channel", "duration", "rate", "line", "unit")}
        return about | {"events": len(self.events), "methods": methods}


def weigh_methods(
    recording: Recording,
    calibration: ChannelCalibration,
    events: Table,
    lines: Sequence[Line] = (),
    lengths: Sequence[float] = (),
    decay_time: float | None = None,
    paper_only: bool = False,
) -> Tradeoff:
    """Measure the resolution and the usable rate of multi-pulse fitting with each cut, and of each optimal filter.

    `events` are the recording's, in counts, from any engine. Resolution is that of the first line, or else of the
    strongest. The filters use the events' triggers, baseline drift and tail levels. Each method learns its own
    corrections.
    """
    events = in_file_units(events, [calibration])
    try:
        with threadpool_limits(1):
            points = _points(recording, calibration, events, _Meter(events, lines, paper_only), lengths, decay_time)
    except MultipulseError as error:
        raise MultipulseError(f"{recording.name}: {error}") from None
    duration = float(np.diff(recorded_times(recording)).sum())
    name, unit = (lines[0].name, "eV") if lines else (STRONGEST, "file units" if calibration.units else "counts")
    return Tradeoff(recording.channel, events, duration, name, unit, points)


def _points(
    recording: Recording,
    calibration: ChannelCalibration,
    events: Table,
    meter: "_Meter",
    lengths: Sequence[float],
    decay_time: float | None,
) -> list[Point]:
    decay, trusted = decay_time or calibration.decay_time, events["flags"] == 0
    typical = meter.reference.centre if meter.reference else calibration.typical_height * calibration.step
    cuts = apply_cuts(events, decay, typical)
    points = []
    for cut, kept in cuts.items():
        values = meter.values(np.where(kept, events["height"], np.nan))
        veto = (BEFORE + AFTER) * decay if cut == "time" else None
        points.append(Point("multi-pulse", _label(cut), kept, veto, meter.fit(values[kept])))

    arrivals = np.rint(positions_of(recording, events["sample"])).astype(np.int64)
    filters = filter_suite(calibration, lengths, decay, _room(recording, calibration, arrivals[trusted]))
    filters.sort(key=lambda f: -f.before - f.after)
    allowed = [np.flatnonzero(trusted & isolated(events["time"], f.before, f.after)) for f in filters]
    graded = np.full(len(events), np.nan)
    results = apply_filters(recording, filters, [arrivals[r] for r in allowed], signed=calibration.signed)
    for each, rows, found in zip(filters, allowed, results, strict=True):
        heights = np.full(len(events), np.nan)
        heights[rows] = found * calibration.step
        kept = np.isfinite(heights)
        values = meter.values(heights, each.sigma * calibration.step)
        kind = "constrained filter" if each.constrained else "filter"
        points.append(Point(kind, each.name, kept, each.before + each.after, meter.fit(values[kept])))
        graded = np.where(np.isnan(graded), values, graded)
    kept = np.isfinite(graded)
    points.append(Point("grading", "", kept, None, meter.fit(graded[kept])))
    return points


def _room(recording: Recording, calibration: ChannelCalibration, arrivals: Ints) -> tuple[int, int] | None:
    """If the data are triggered records, return how many samples nearly all have before and after their pulse."""
    starts, position = [], 0
    for block in recording.blocks():
        starts.append(position + np.flatnonzero(block.breaks))
        position += len(block.samples)
    edges = np.concatenate([*starts, [position]])
    if len(arrivals) == 0 or len(edges) < len(arrivals) / 4 + 2:
        return None
    record = np.searchsorted(edges[1:-1], arrivals, "right")
    jitter = calibration.rise // 4 + 2
    before, after = (int(np.median(room)) - jitter for room in (arrivals - edges[record], edges[record + 1] - arrivals))
    return (before, after) if min(before, after) >= 8 else None


class _Meter:
    """Measures the same line in each method's heights."""

    def __init__(self, events: Table, lines: Sequence[Line], paper_only: bool) -> None:
        self._events, self._lines, self._paper_only = events, lines, paper_only
        self._drifting = with_columns(
            events[[*(EVENTS.names or ()), *{STEP} & {*(events.dtype.names or ())}]],
            baseline=split_baselines(events)[0],
        )
        trusted, self._neighbours = events["flags"] == 0, ()
        self._sigma = float(np.median(events["sigma"][trusted])) if trusted.any() else 1.0
        heights = self._correct(events["height"], None)[trusted]
        self.reference: Peak | None = next(iter(find_peaks(heights, self._sigma)), None)
        if lines:
            found = match_lines(heights, self._sigma, lines)[0]
            if found[0].peak is None:
                raise MultipulseError(f"{lines[0].name} has no peak of its own, so its width cannot be measured")
            self._lines = [replace(each.line, height=each.peak.centre, reach=0.05) for each in found if each.peak]
            self.reference, self._neighbours = found[0].peak, found[0].neighbours

    def _correct(self, heights: Floats, sigma: float | None) -> Floats:
        table = self._events if sigma is None else with_columns(self._drifting, sigma=np.full(len(heights), sigma))
        return learn_correction(0, table, self._paper_only, heights).apply(table, heights)

    def values(self, heights: Floats, sigma: float | None = None) -> Floats:
        """Return the heights corrected, on a scale that all methods share. Those that a method drops are nan.

        `sigma` is given for a filter. A filter is corrected with the baseline's drift alone, since the errors in the
        multi-pulse fit's baselines do not affect it.
        """
        values, sigma = self._correct(heights, sigma), sigma or self._sigma
        if self.reference is None:
            return values
        # With no lines, the reference is put at 1,000 on the scale, whatever the units of the heights.
        lines = self._lines or [Line("", (1000.0,), height=self.reference.centre)]
        unit = 1.0 if self._lines else self.reference.centre / 1000
        for known in (lines, lines[:1]):
            try:
                return unit * find_scale(values[np.isfinite(values)], sigma, known)[0](values)
            except MultipulseError:
                continue  # Too few events are left to show those lines.
        return values * unit * lines[0].peak() / self.reference.centre

    def fit(self, values: Floats) -> LineFit | None:
        if self.reference is None:
            return None
        centre = self._lines[0].peak() if self._lines else self.reference.centre
        peaks = find_peaks(values, self._sigma * centre / self.reference.centre)
        near = [peak for peak in peaks if abs(peak.centre - centre) < 2 * peak.width]
        try:
            if near and self._lines:
                return fit_line(values, self._lines[0], near[0].width, self._neighbours)
            return fit_gaussian(values, centre, near[0].width) if near else None
        except MultipulseError:
            return None
