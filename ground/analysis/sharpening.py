"""Learning a channel's corrections: those that sharpen its spectrum most, as far as there is evidence for them."""

from collections.abc import Collection
from typing import Self

import numpy as np

from ...model.spec.events import Table, extras_of
from ...model.spec.stream import Floats
from .baseline import split_baselines
from .corrections import ADDED, AMPLITUDE_TERMS, PAPER_TERMS, TERMS, ChannelCorrection, of_next
from .entropy import entropy, sharpen
from .peaks import find_peaks

NO_GAIN = "it sharpens the spectrum no more than chance would"
_FEWEST, _MOST = 50, 30_000
_PILED, _FELT = 0.01, 4.0
"""The least prior level of a pulse on a tail: over the line's height or, if too few reach that, in σ."""
_EVENTS, _ON_TAIL, _UNDER = "events", "pulses on a tail", "pulses with another on their tail"
_NEEDS = {
    "arrival_harmonics": (_EVENTS, 800),
    "prior_level": (_ON_TAIL, 10),
    "prior_root": (_ON_TAIL, 30),
    "next_level": (_UNDER, 150),
    **dict.fromkeys([*AMPLITUDE_TERMS, "spacing"], (_ON_TAIL, 150)),
    **dict.fromkeys(["previous_height", "prior_shape", "baseline_shape"], (_ON_TAIL, 400)),
    "next_height": (_UNDER, 400),
}
_PRIOR_SHARES = (1.0, 0.95, 0.85)
"""A few pulses on very high tails could bend the polynomial for all, so it may stop at these shares of the tails."""
_FURTHEST = 3.0
"""It always stops at this many times the second of them. It could move pulses beyond that onto any line, at no cost."""
_RIVALS = (("drift", "baseline_error"), ("baseline",))
"""Either the whole baseline changes the gain, as in the paper, or its drift does and its error adds to the height."""
_WIDEST = 0.01
"""The first kernel, as a share of the line's height. It sees through errors of several per cent."""
_EVIDENCE = 2.5
"""Nats that a correction must gain in all, beyond one for each coefficient, or two if it is not the paper's."""
_STRUCTURE = 100.0
"""Nats by which a narrower kernel must describe a line better to show that it has parts, as a doublet does."""


def learn_correction(
    channel: int, events: Table, paper_only: bool = False, heights: Floats | None = None
) -> ChannelCorrection:
    """From one channel's events in order of time, for their own heights or else for `heights`.

    Flagged events, and those whose height is nan, count only as the others' neighbours.
    """
    lacking = [term for term, name in AMPLITUDE_TERMS.items() if name not in extras_of(events)]
    names = [name for name in (PAPER_TERMS if paper_only else TERMS) if name not in lacking]
    every = np.asarray(events["height"]) if heights is None else heights
    usable = np.flatnonzero((events["flags"] == 0) & (every > 0))
    blank = ChannelCorrection(channel=channel, events=len(usable))
    if len(usable) < _FEWEST:
        reason = f"too few unflagged events: {len(usable)} of the {_FEWEST} needed"
        return blank.model_copy(update={"skipped": dict.fromkeys(names, reason)})
    chosen = usable[:: (len(usable) - 1) // _MOST + 1]
    heights, sigma = every[chosen], float(np.median(events["sigma"][chosen]))
    peaks = find_peaks(heights, sigma)
    if not peaks:
        return blank.model_copy(update={"skipped": dict.fromkeys(names, "there is no line to sharpen")})

    line, drift = peaks[0].centre, split_baselines(events)[0]
    middle, priors = float(np.median(drift)), events["prior_level"][chosen] / line
    piled, skipped = priors[priors > _PILED], {}
    piled = piled if len(piled) >= _NEEDS["prior_level"][1] else priors[priors > min(_FELT * sigma / line, _PILED)]
    following = of_next(events["prior_level"])[chosen] / line
    following = following[following > _PILED]
    for name, (what, needed) in _NEEDS.items():
        count = len({_EVENTS: chosen, _ON_TAIL: piled, _UNDER: following}[what])
        if name in names and count < needed:
            skipped[name] = f"too few {what}: {count} of the {needed} needed"
            names.remove(name)
    common = {"line": line, "reference": middle, "baseline_reach": float(np.abs(drift - middle).max())}
    levels = {"highest_prior": ("prior_level", piled), "highest_next": ("next_level", following)}
    limits = {field: values for field, (name, values) in levels.items() if name in names}
    choices = [
        blank.model_copy(update=common | {field: _reach(values, share) for field, values in limits.items()})
        for share in _PRIOR_SHARES[: None if limits else 1]
    ]
    moves = [{name: columns[chosen] for name, columns in choice.moves(events, every).items()} for choice in choices]
    forms = [[name for name in names if name not in rivals] for rivals in _RIVALS[: 1 if paper_only else 2]]
    pilot = _Search(heights, moves[len(moves) // 2])
    widths = pilot.narrow(forms[-1], max(_WIDEST * line, sigma), max(sigma, 1e-6 * line))
    form = min(forms, key=lambda form: _Search(heights, moves[len(moves) // 2]).anneal(form, widths).cost())
    searches = [_Search(heights, each).anneal(form, widths) for each in moves]
    search, choice = min(zip(searches, choices, strict=True), key=lambda pair: pair[0].value)
    skipped |= dict.fromkeys(sorted(set(names) - set(form)), NO_GAIN)
    skipped |= dict.fromkeys(search.prune(widths[-1]), NO_GAIN)
    search.anneal(list(search.found), [widths[-1] / 2])
    coefficients = {name: tuple(values.tolist()) for name, values in search.found.items()}
    return choice.model_copy(update={"coefficients": coefficients, "skipped": skipped})


def _reach(levels: Floats, share: float) -> float:
    return float(min(np.quantile(levels, share), _FURTHEST * np.quantile(levels, _PRIOR_SHARES[1])))


def _charge(name: str) -> float:
    return _EVIDENCE + TERMS[name] * (1 if name in PAPER_TERMS else 2)


class _Search:
    """The best coefficients so far, and the entropy that they leave."""

    def __init__(self, heights: Floats, moves: dict[str, Floats]) -> None:
        self._heights, self._moves = heights, moves
        self.found: dict[str, Floats] = {}
        self.value = np.inf

    def solve(self, names: Collection[str], width: float) -> tuple[dict[str, Floats], float]:
        moves = np.hstack([np.zeros((len(self._heights), 0)), *(self._moves[name] for name in names)])
        start = np.array([value for name in names for value in self.found.get(name, [0.0] * TERMS[name])])
        # Corrections overlap, so those that stay first take over what they can of any that is left out.
        for name in self.found.keys() - set(names) if names else ():
            start += np.linalg.lstsq(moves, self._moves[name] @ self.found[name], rcond=1e-9)[0]
        scaling = np.array([name not in ADDED for name in names for _ in range(TERMS[name])], bool)
        found, value = sharpen(self._heights, moves, scaling, width, start)
        return dict(
            zip(names, np.split(found, np.cumsum([TERMS[name] for name in names], dtype=int)), strict=False)
        ), value

    def anneal(self, names: list[str], widths: list[float]) -> Self:
        for width in widths:
            self.found, self.value = self.solve(names, width)
        return self

    def cost(self) -> float:
        """The entropy of all events, and a charge for each correction."""
        return self.value * len(self._heights) + sum(map(_charge, self.found))

    def narrow(self, names: list[str], width: float, sigma: float) -> list[float]:
        """Halve the kernel for as long as that describes the spectrum better, and return the widths that were used."""
        widths = []
        while True:
            self.found, self.value = self.solve(names, width)
            widths.append(width)
            corrected = sum((self._moves[name] @ values for name, values in self.found.items()), start=self._heights)
            # A kernel narrower than the lines finds evidence in chance clumps, so it needs clear structure within them.
            narrowest = min((peak.width for peak in find_peaks(corrected, sigma)[:2]), default=sigma)
            gain = (entropy(corrected, width)[0] - entropy(corrected, width / 2)[0]) * len(corrected)
            if width / 2 < sigma or gain <= (_STRUCTURE if width / 2 < narrowest else 0):
                return widths
            width /= 2

    def prune(self, width: float) -> list[str]:
        """Drop the corrections for which there is too little evidence, the paper's last, and return their names."""
        dropped = []
        for name in reversed(list(self.found)):
            without, worse = self.solve([other for other in self.found if other != name], width)
            if (worse - self.value) * len(self._heights) < _charge(name):
                self.found, self.value = without, worse
                dropped.append(name)
        return dropped
