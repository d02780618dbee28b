"""Corrections to pulse heights, which need only the event table, and the file that carries them to other data.

The *tail level* (the column `prior_level`) is what earlier pulses still add to the signal when a pulse arrives.
"""

from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ...model.spec.calibration import Record
from ...model.spec.errors import MultipulseError
from ...model.spec.events import EXTRAS, Table, extras_of, step_of
from ...model.spec.stream import Floats
from ..files.json_files import JsonFormat
from ..files.output import Location
from .baseline import LEAST_JUMP, split_baselines
from .cuts import clock

PAPER_TERMS = {"baseline": 1, "arrival": 2, "prior_level": 2}
"""The paper's three corrections, and how many coefficients each has."""
AMPLITUDE_TERMS = {f"previous_{name}": name for name in EXTRAS}
"""The corrections that need a basis of more than two vectors, each with the column of amplitudes that it uses."""
TERMS = PAPER_TERMS | {
    "drift": 1,
    "baseline_error": 1,
    "arrival_harmonics": 8,
    "prior_root": 1,
    "next_level": 3,
    **dict.fromkeys(AMPLITUDE_TERMS, 4),
    "spacing": 3,
    "previous_height": 3,
    "prior_shape": 3,
    "next_height": 6,
    "baseline_shape": 3,
}
"""How many coefficients each correction has. `docs/guides/analysis.md` gives their formulas."""

RETIRED = ("next_level",)
"""The corrections that are no longer learned. Saved ones still apply."""
ADDED = ("baseline_error", "baseline_shape", "prior_root", *AMPLITUDE_TERMS)
"""The corrections that add to a height. The others scale it."""
DRIFTS = ("baseline", "drift")
"""The corrections that follow the baseline's slow drift, and so can follow anything else that changes slowly."""

_TRUSTED_REACHES = 3
"""The correction for drift is trusted this many times as far as the baseline drifted while it was learned."""
_DATED = 1e9
"""Times beyond this are Unix times."""
_AT_ONCE, CONTEXT = 100_000, 3
"""Terms are worked out for so many events at a time, and depend on no neighbour further than the second number."""
_TALLEST = 2.0
"""A neighbour's height is capped at this many times the strongest line's."""


def of_next(values: Floats) -> Floats:
    return np.append(values, 0)[1:]


def of_previous(values: Floats) -> Floats:
    return np.append(0, values)[:-1]


class ChannelCorrection(Record):
    """One channel's corrections. Heights and baselines are in the units of the event table."""

    channel: int = Field(ge=0)
    events: int = Field(default=0, ge=0)
    """The number of events that the corrections were learned from."""
    line: Annotated[float, Field(gt=0)] = 1.0
    """The height of the strongest line. The formulas take tail levels as shares of it."""
    reference: float = 0.0
    """The median baseline."""
    baseline_reach: float = Field(default=0.0, ge=0)
    """The furthest that the baseline drifted from `reference`."""
    drift_in_time: bool = False
    """Whether they were learned with the drift followed in time. See `split_baselines`."""
    highest_prior: float = Field(default=0.0, ge=0)
    """The cap on a pulse's tail level, over `line`. Too few pulses were seen above it to trust a polynomial there."""
    highest_next: float = Field(default=0.0, ge=0)
    """The cap on the next pulse's tail level. It is separate because a cut on a pulse's own does not limit it."""
    largest_error: Annotated[float, Field(ge=0)] | None = None
    """The cap on a baseline's error in `baseline_shape`, for the same reason."""
    largest_drift: Annotated[float, Field(ge=0)] | None = None
    """The cap on the drift, where that was too slight to tell from the baselines' errors."""
    coefficients: dict[str, tuple[float, ...]] = Field(default_factory=dict)
    skipped: dict[str, str] = Field(default_factory=dict)
    """The reason why each correction that has no coefficients was left out."""
    gain_times: tuple[float, ...] = ()
    """Times of events of the run that was learned from. The gain is straight between them."""
    gains: tuple[Annotated[float, Field(ge=0.1, le=10)], ...] = ()
    """The gain at each of those times, by which heights are divided after the other corrections."""
    notes: tuple[str, ...] = ()
    """What a user should know: a correction that was refused, or one that may have taken out a real change."""

    @model_validator(mode="after")
    def _has_known_terms(self) -> Self:
        for name, values in self.coefficients.items():
            if len(values) != TERMS.get(name):
                raise ValueError(f"there is no correction {name!r} with {len(values)} coefficients")
        if len(self.gains) != len(self.gain_times) or any(a >= b for a, b in pairwise(self.gain_times)):
            raise ValueError("there must be one gain for each of gain_times, which must rise")
        return self

    def is_same_run(self, events: Table) -> bool:
        """Whether these are the events in which the gain was followed, or some of them. It means nothing for others."""
        times, knots = np.sort(clock(events)), np.array(self.gain_times)
        knots = knots[(knots >= times.min(initial=np.inf)) & (knots <= times.max(initial=-np.inf))]
        if len(knots) == 0 or len(times) < 2:
            return False
        # Runs with no dates all start at zero, so it is the events at those very times that show which run this is.
        close = 0.01 * float(np.median(np.diff(times)))
        hits = np.searchsorted(times, knots + close, "right") > np.searchsorted(times, knots - close)
        return bool((knots[0] > _DATED and np.isfinite(events["time"]).all()) or hits.mean() > 0.6)

    @property
    def drift_slope(self) -> float:
        """The share by which heights are raised for each count of the baseline's drift."""
        return sum(values[0] for name, values in self.coefficients.items() if name in DRIFTS)

    def doubts(self, events: Table) -> list[str]:
        """Return what a user should know who applies these corrections to events that they were not learned from."""
        found, furthest = [], float(np.abs(self._baselines(events)[0]).max(initial=0))
        if self.gains and not self.is_same_run(events):
            found.append("the saved drift of gain in time is another run's, and is not used")
        unproven = abs(self.drift_slope) * (furthest - _TRUSTED_REACHES * self.baseline_reach)
        if unproven > 0 and unproven * self.line > np.median(events["sigma"]):
            found.append(
                f"the baseline drifts by {furthest:.3g} counts, but by only {self.baseline_reach:.3g} where its "
                f"correction was learned, so heights may be {unproven:.2%} out; learn corrections from these events"
            )
        return found

    def _baselines(self, events: Table) -> tuple[Floats, Floats]:
        """Return each event's drift from the `reference`, and its baseline's error."""
        drift, error = split_baselines(events, self.drift_in_time)
        middle = float(np.median(drift)) if len(drift) else self.reference
        # Other data may have locked on another flux quantum. Their own middle is then the only reference.
        jumped = abs(middle - self.reference) > LEAST_JUMP * step_of(events) + self.baseline_reach
        return drift - (middle if jumped else self.reference), error

    def moves(
        self, events: Table, heights: Floats, baselines: tuple[Floats, Floats] | None = None
    ) -> dict[str, Floats]:
        """Return each correction's terms, for one channel's events in order of time.

        Each is a matrix of events × coefficients, which holds what a coefficient of 1 would add to `heights`. If
        the events are only some of a channel's, `baselines` gives their drifts and errors.
        """
        drift, error = baselines or self._baselines(events)
        drift = drift if self.largest_drift is None else drift.clip(-self.largest_drift, self.largest_drift)
        shift = events["sample"] - np.rint(events["sample"])
        levels, sizes = (np.nan_to_num(events[name] / self.line).clip(0) for name in ("prior_level", "height"))
        # p and q are the tail levels under this pulse and the next. u is the share of the previous pulse that is left,
        # and so measures the time since it. The time to the next pulse is not used: together with q it would reveal
        # this pulse's own height, and a line could then be squeezed to any width.
        p, q = np.minimum(levels, self.highest_prior), np.minimum(of_next(levels), self.highest_next)
        u = np.minimum(levels / np.maximum(of_previous(sizes + levels), 1e-3), 1)
        before, after = of_previous(np.minimum(sizes, _TALLEST)), of_next(np.minimum(sizes, _TALLEST))
        capped = error if self.largest_error is None else error.clip(-self.largest_error, self.largest_error)
        columns = {
            "baseline": [drift + error],
            "drift": [drift],
            "baseline_error": [error],
            "arrival": [shift, shift**2 - 1 / 12],
            "prior_level": [p, p**2],
            "arrival_harmonics": [wave(2 * np.pi * n * shift) for n in (1, 2, 3, 4) for wave in (np.cos, np.sin)],
            "prior_root": [self.line * np.sqrt(p)],
            "next_level": [q, q**2, q**3],
            "spacing": [np.sqrt(u), u, u**2],
            "previous_height": [before * np.sqrt(u), before * u**2, before**2 * u],
            "prior_shape": [p**3, p * of_previous(p), p * of_previous(p) ** 2],
            "next_height": [np.sqrt(q), after * np.sqrt(q), after * q, after * q**2, p * q, p * q**2],
            "baseline_shape": [capped**2 / self.line, capped * p, capped * q],
        }
        for term, name in AMPLITUDE_TERMS.items():
            if name in extras_of(events):
                amplitude = of_previous(events[name].clip(-self.line, self.line))
                columns[term] = [
                    amplitude * np.sqrt(u),
                    amplitude * u,
                    amplitude * u**2,
                    of_previous(amplitude * u) * u,
                ]
        return {
            name: np.column_stack(values) * (1 if name in ADDED else heights[:, None])
            for name, values in columns.items()
        }

    def apply(self, events: Table, heights: Floats | None = None) -> Floats:
        """Return the events' corrected heights. Given another method's `heights` of the same pulses, correct those."""
        heights = np.asarray(events["height"]) if heights is None else heights
        for name in self.coefficients.keys() & {t for t, n in AMPLITUDE_TERMS.items() if n not in extras_of(events)}:
            raise MultipulseError(
                f"has no column {AMPLITUDE_TERMS[name]}, which the corrections of channel {self.channel} need; "
                "fit with the calibration that they were learned with"
            )
        (drift, error), corrected = self._baselines(events), np.array(heights, float)
        for start in range(0, len(events), _AT_ONCE):
            first = max(start - CONTEXT, 0)
            near, own = slice(first, start + _AT_ONCE + CONTEXT), slice(start - first, start - first + _AT_ONCE)
            moves = self.moves(events[near], heights[near], (drift[near], error[near]))
            for name, values in self.coefficients.items():
                corrected[start : start + _AT_ONCE] += moves[name][own] @ values
        del drift, error
        if self.gains and self.is_same_run(events):
            corrected /= np.interp(clock(events), self.gain_times, self.gains)
        return corrected


class Corrections(Record):
    """Every channel's corrections. This class is also the schema of their file."""

    channels: tuple[ChannelCorrection, ...]

    @model_validator(mode="after")
    def _has_no_repeats(self) -> Self:
        if len({c.channel for c in self.channels}) != len(self.channels):
            raise ValueError("a channel appears twice")
        return self


_FORMAT = JsonFormat("multipulse correction", 3, Corrections, "correct --save")


def write_corrections(corrections: Corrections, path: Location) -> None:
    _FORMAT.write(corrections, path)


def read_corrections(path: Location) -> Corrections:
    return _FORMAT.read(path)
