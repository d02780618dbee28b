"""Learning a channel's corrections: those that sharpen its spectrum most, as far as there is evidence for them."""

from collections.abc import Collection
from typing import Self

import numpy as np

from ...model.spec.events import Table, extras_of
from ...model.spec.stream import Floats, Ints, Marks
from ..files.labels import distinct
from .baseline import split_baselines
from .corrections import ADDED, AMPLITUDE_TERMS, DRIFTS, PAPER_TERMS, RETIRED, TERMS, ChannelCorrection, of_next
from .cuts import clock
from .entropy import entropy, sharpen
from .gain import other_lines_agree, track_gain
from .peaks import find_peaks

NO_GAIN = "it sharpens the spectrum no more than chance would"
NO_DRIFT = "the baseline does not drift"
REFUSED = "the drift is too large to be the gain's, or the lines disagree on it"
_FEWEST_EVENTS, _MOST_EVENTS = 50, 30_000
_TAIL_SHARE, _TAIL_SIGMAS = 0.01, 4.0
"""A pulse is on a tail if its tail level is over this share of the line's height or, if too few are, this many σ."""
_EVENTS, _ON_TAIL, _FOLLOWED = "events", "pulses on a tail", "pulses with another on their tail"
_NEEDS = {
    "arrival_harmonics": (_EVENTS, 800),
    "prior_level": (_ON_TAIL, 10),
    "prior_root": (_ON_TAIL, 30),
    **dict.fromkeys([*AMPLITUDE_TERMS, "spacing"], (_ON_TAIL, 150)),
    **dict.fromkeys(["previous_height", "prior_shape", "baseline_shape"], (_ON_TAIL, 400)),
    "next_height": (_FOLLOWED, 400),
}
"""Which pulses each correction is learned from, and how many of them it needs."""
_CAP_QUANTILES = (1.0, 0.95, 0.85)
"""A few pulses on very high tails could bend the polynomial for all, so tail levels are capped. Each of these quantiles
of the tail levels is tried as the cap."""
_HIGHEST_CAP = 3.0
"""No cap is over this many times the second quantile. Beyond that, a polynomial could move the few pulses onto any line
at no cost to the rest."""
_SEEN_ERRORS = 0.998
"""Errors of the baseline are capped at this quantile. A higher rate than was learned at makes far larger ones."""
_BASELINE_FORMS = (("drift", "baseline_error"), ("baseline",))
"""Either the whole baseline changes the gain, as in the paper, or its drift does and its error adds to the height."""
_LEAST_DRIFT = 0.6
"""The least scatter of the drift, over that of the baselines' errors. The errors alone give it half of this. They go
with errors in height, so a correction that was learned from them would spoil another run whose baseline does drift."""
_CLEAR_DRIFT = 3.0
"""Errors that last for several pulses give it more. Below this, its correction is not carried beyond what was seen."""
_FIRST_KERNEL = 0.01
"""The first kernel's width, over the line's height. It can find a line under errors of several per cent."""
_EVIDENCE = 2.5
"""A correction must lower the entropy of all events together by this many nats, and by one more for each coefficient
(two if the correction is not the paper's)."""
_STRUCTURE = 100.0
"""Nats by which a narrower kernel must describe a line better to show that it has parts, as a doublet does."""
_NOTABLE_DRIFT, _MOST_DRIFT, _MOST_SURE_DRIFT = 0.003, 0.008, 0.03
"""Changes of gain over a run: one with the baseline that is worth a warning, and the most that is believed, from one
line alone and from lines that agree or that the user has named as steady."""
_ADVICE = "name steady states with --state or steady lines with --line"


def learn_correction(
    channel: int,
    events: Table,
    paper_only: bool = False,
    heights: Floats | None = None,
    *,
    steady: bool = False,
    max_drift: float | None = None,
) -> ChannelCorrection:
    """Learn corrections from one channel's events in order of time, for their own heights or else for `heights`.

    Flagged events, and those whose height is nan, count only as the others' neighbours. `steady` says that the others'
    energies are known not to change. A drift of the gain is refused if it is over `max_drift`, as a share.
    """
    lacking = [term for term, name in AMPLITUDE_TERMS.items() if name not in extras_of(events)]
    names = [name for name in (PAPER_TERMS if paper_only else TERMS) if name not in (*lacking, *RETIRED)]
    every = np.asarray(events["height"]) if heights is None else heights
    found = _learn_terms(channel, events, every, names, paper_only)
    if found.events < _FEWEST_EVENTS:
        return found
    chosen = _teachers(events, every)
    times, sigma = clock(events)[chosen], float(np.median(events["sigma"][chosen]))
    apart = "state" in (events.dtype.names or ()) and not steady
    groups = distinct(events["state"][chosen])[1].astype(int) if apart else np.zeros(len(chosen), int)

    def follow(values: Floats) -> tuple[Floats, Floats] | None:
        peaks = [] if paper_only or values.min() <= 0 else find_peaks(values, sigma)
        most = 1.5 * (max_drift or _MOST_SURE_DRIFT)
        return track_gain(times, values, groups, peaks[0], sigma, most) if peaks else None

    slope = found.drift_slope
    change = np.maximum(1 + slope * (split_baselines(events)[0][chosen] - found.reference), 0.1)
    plain = found.apply(events, every)[chosen] / change
    track = follow(plain * change)
    # If a drift in time is as large without the baseline's, the baseline only happened to follow a part of it.
    if track and slope and (alone := follow(plain)) and np.std(alone[1]) < 1.3 * np.std(track[1]):
        track, change = alone, np.ones(len(chosen))
    timing = {"gain_times": tuple(track[0].tolist()), "gains": tuple(track[1].tolist())} if track else {}

    # The slow part of the correction is judged as a whole, since its terms can stand in for each other.
    change = change / (np.interp(times, *track) if track else 1)
    size = float(np.ptp(np.quantile(np.log(change), [0.005, 0.995])))
    agree = other_lines_agree(plain, plain * change, find_peaks(plain * change, sigma)) if size else None
    limit = max_drift or (_MOST_SURE_DRIFT if steady or agree else _MOST_DRIFT)
    if size > limit or agree is False:
        why = "the other lines do not move with it" if agree is False else f"over {limit:.1%} is too much for a gain"
        note = (
            f"refused to correct a drift of {size:.2%} or more in the strongest line, as {why}. If its energy changed, "
            f"{_ADVICE}. If it is the gain, give --max-drift"
        )
        rest = _learn_terms(channel, events, every, [name for name in names if name not in DRIFTS], paper_only)
        skipped = rest.skipped | {name: REFUSED for name in DRIFTS if name in names}
        return rest.model_copy(update={"skipped": skipped, "notes": (note,)})
    if track:
        # With the lines sharper, the other corrections are learned better.
        found = _learn_terms(channel, events, every / np.interp(clock(events), *track), names, paper_only)
    note = (
        f"took out a drift of {size:.2%} {'in time' if track else 'with the baseline'}, on the evidence of one line. "
        f"If the energy itself changed, {_ADVICE}"
    )
    unsure = (track or size > _NOTABLE_DRIFT) and not (steady or agree)
    return found.model_copy(update=timing | {"notes": (note,) if unsure else ()})


def _teachers(events: Table, heights: Floats) -> Ints:
    """Return the events to learn from, spread over the run."""
    usable = np.flatnonzero((events["flags"] == 0) & (heights > 0))
    return usable[:: (len(usable) - 1) // _MOST_EVENTS + 1]


def _learn_terms(channel: int, events: Table, every: Floats, names: list[str], paper_only: bool) -> ChannelCorrection:
    names = list(names)
    usable = np.flatnonzero((events["flags"] == 0) & (every > 0))
    blank = ChannelCorrection(channel=channel, events=len(usable), drift_in_time=True)
    if len(usable) < _FEWEST_EVENTS:
        reason = f"too few unflagged events: {len(usable)} of the {_FEWEST_EVENTS} needed"
        return blank.model_copy(update={"skipped": dict.fromkeys(names, reason)})
    chosen = _teachers(events, every)
    # A change of gain moves the few tallest events most, so they would lead the search, though they form no line.
    chosen = chosen[every[chosen] <= np.max(np.quantile(every[chosen], [0.75, 0.97]) * [2, 1])]
    heights, sigma = every[chosen], float(np.median(events["sigma"][chosen]))
    peaks = find_peaks(heights, sigma)
    if not peaks:
        return blank.model_copy(update={"skipped": dict.fromkeys(names, "there is no line to sharpen")})

    line, (drift, error) = peaks[0].centre, split_baselines(events)
    middle, tail_levels = float(np.median(drift)), events["prior_level"][chosen] / line
    piled, skipped = tail_levels[tail_levels > _TAIL_SHARE], {}
    piled = (
        piled
        if len(piled) >= _NEEDS["prior_level"][1]
        else tail_levels[tail_levels > min(_TAIL_SIGMAS * sigma / line, _TAIL_SHARE)]
    )
    following = of_next(events["prior_level"])[chosen] / line
    following = following[following > _TAIL_SHARE]
    for name, (what, needed) in _NEEDS.items():
        count = len({_EVENTS: chosen, _ON_TAIL: piled, _FOLLOWED: following}[what])
        if name in names and count < needed:
            skipped[name] = f"too few {what}: {count} of the {needed} needed"
            names.remove(name)
    wander, scatter = np.std(drift[chosen]), np.ptp(np.quantile(error[chosen], [0.16, 0.84])) / 2
    if not paper_only and wander < _LEAST_DRIFT * scatter:
        skipped |= {name: NO_DRIFT for name in DRIFTS if name in names}
        names = [name for name in names if name not in DRIFTS]
    common = {"line": line, "reference": middle, "baseline_reach": float(np.abs(drift - middle).max())}
    if not paper_only and wander < _CLEAR_DRIFT * scatter:
        common["largest_drift"] = common["baseline_reach"]
    common["largest_error"] = float(np.quantile(np.abs(error[chosen]), _SEEN_ERRORS))
    levels = {"highest_prior": ("prior_level", piled), "highest_next": ("next_height", following)}
    limits = {field: values for field, (name, values) in levels.items() if name in names}
    choices = [
        blank.model_copy(update=common | {field: _cap(values, share) for field, values in limits.items()})
        for share in _CAP_QUANTILES[: None if limits else 1]
    ]
    moves = [{name: columns[chosen] for name, columns in choice.moves(events, every).items()} for choice in choices]
    forms = [[name for name in names if name not in left_out] for left_out in _BASELINE_FORMS[: 1 if paper_only else 2]]
    pilot = _Search(heights, moves[len(moves) // 2])
    widths = pilot.narrow(forms[-1], max(_FIRST_KERNEL * line, sigma), max(sigma, 1e-6 * line))
    form = min(forms, key=lambda form: _Search(heights, moves[len(moves) // 2]).anneal(form, widths).cost())
    searches = [_Search(heights, each).anneal(form, widths) for each in moves]
    search, choice = min(zip(searches, choices, strict=True), key=lambda pair: pair[0].value)
    skipped |= dict.fromkeys(sorted(set(names) - set(form)), NO_GAIN)
    skipped |= dict.fromkeys(search.prune(widths[-1]), NO_GAIN)
    search.anneal(list(search.found), [widths[-1] / 2])
    search.widen_on_tails(tail_levels > _TAIL_SHARE, widths[-1] / 2, sigma)
    coefficients = {name: tuple(values.tolist()) for name, values in search.found.items()}
    return choice.model_copy(update={"coefficients": coefficients, "skipped": skipped})


def _cap(levels: Floats, share: float) -> float:
    return float(min(np.quantile(levels, share), _HIGHEST_CAP * np.quantile(levels, _CAP_QUANTILES[1])))


def _penalty(name: str) -> float:
    return _EVIDENCE + TERMS[name] * (1 if name in PAPER_TERMS else 2)


class _Search:
    """A search for the corrections. `found` holds the best coefficients so far, and `value` the entropy they leave."""

    def __init__(self, heights: Floats, moves: dict[str, Floats]) -> None:
        self._heights, self._moves = heights, moves
        self.found: dict[str, Floats] = {}
        self.value = np.inf

    def solve(self, names: Collection[str], width: float) -> tuple[dict[str, Floats], float]:
        """Return the best coefficients for just these corrections, starting from `found`, and their entropy."""
        moves = np.hstack([np.zeros((len(self._heights), 0)), *(self._moves[name] for name in names)])
        start = np.array([value for name in names for value in self.found.get(name, [0.0] * TERMS[name])])
        # Corrections overlap, so those that stay first take over what they can of any that is left out.
        for name in self.found.keys() - set(names) if names else ():
            start += np.linalg.lstsq(moves, self._moves[name] @ self.found[name], rcond=1e-9)[0]
        scaling = np.array([name not in ADDED for name in names for _ in range(TERMS[name])], bool)
        found, value = sharpen(self._heights, moves, scaling, width, start)
        ends = np.cumsum([TERMS[name] for name in names], dtype=int)
        return dict(zip(names, np.split(found, ends), strict=False)), value

    def anneal(self, names: list[str], widths: list[float]) -> Self:
        """Solve with each kernel width in turn, starting each time from the last result."""
        for width in widths:
            self.found, self.value = self.solve(names, width)
        return self

    def cost(self) -> float:
        """Return the entropy of all events together, plus a penalty for each correction."""
        return self.value * len(self._heights) + sum(map(_penalty, self.found))

    def narrow(self, names: list[str], width: float, sigma: float) -> list[float]:
        """Halve the kernel for as long as that describes the spectrum better, and return the widths that were used."""
        widths = []
        while True:
            self.found, self.value = self.solve(names, width)
            widths.append(width)
            corrected = self._corrected(self.found)
            # A kernel narrower than the lines finds evidence in chance clumps, so it needs clear structure within them.
            narrowest = min((peak.width for peak in find_peaks(corrected, sigma)[:2]), default=sigma)
            gain = (entropy(corrected, width)[0] - entropy(corrected, width / 2)[0]) * len(corrected)
            if width / 2 < sigma or gain <= (_STRUCTURE if width / 2 < narrowest else 0):
                return widths
            width /= 2

    def widen_on_tails(self, on_tail: Marks, width: float, sigma: float) -> None:
        """Solve again for the corrections that act only on a tail, with a kernel as much wider as those pulses scatter.

        The `width` suits lone pulses. It would put a chance clump of the others on the line, and neglect the rest.
        """
        names = [name for name in self.found if name in _NEEDS and _NEEDS[name][0] == _ON_TAIL]
        corrected = self._corrected(self.found)
        if not names or not (peaks := find_peaks(corrected, sigma)):
            return
        misses = np.abs(corrected / peaks[0].centre - 1)
        piled, lone = (misses[which & (misses < _FIRST_KERNEL)] for which in (on_tail, ~on_tail))
        if min(len(piled), len(lone)) >= _NEEDS["prior_level"][1] and np.median(piled) > np.median(lone) > 0:
            again = _Search(self._corrected(self.found.keys() - set(names)), self._moves)
            again.found = {name: self.found[name] for name in names}
            self.found |= again.solve(names, width * float(np.median(piled) / np.median(lone)))[0]

    def _corrected(self, names: Collection[str]) -> Floats:
        return sum((self._moves[name] @ self.found[name] for name in sorted(names)), start=self._heights)

    def prune(self, width: float) -> list[str]:
        """Drop the corrections for which there is too little evidence, the paper's last, and return their names."""
        dropped = []
        for name in reversed(list(self.found)):
            without, worse = self.solve([other for other in self.found if other != name], width)
            if (worse - self.value) * len(self._heights) < _penalty(name):
                self.found, self.value = without, worse
                dropped.append(name)
        return dropped
