"""Which peak is which line, judged on the whole spectrum.

A *guess* pairs some lines with peaks. It carries a Gaussian estimate of the sensor's response, log(height/energy) as a
smooth function of energy, which each pair narrows as in a Kalman filter. Its score is the log of its odds against peaks
that lie at random. Guesses grow line by line, through the named lines and then the other lines of their elements, and
the best are kept. Peaks that are left over may be explained by the K lines of any other element.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ...model.spec.errors import MultipulseError
from ...model.spec.stream import Floats
from .line_fit import LineFit, fit_line
from .lines import Emission, Line, common_elements, emissions, parse_line
from .peaks import Peak, find_peaks

_PRIORS = (
    (0.35, (0, -0.02, 0, 0, 0), (10, 0.025, 0.003, 0.0005, 0.002)),
    (0.40, (0, -0.08, -0.005, 0, 0), (10, 0.07, 0.015, 0.003, 0.005)),
    (0.25, (0, -0.1, 0, 0, -0.03), (10, 0.15, 0.06, 0.015, 0.13)),
)
"""Sensors that compress little, moderately and strongly: their share, and the means and standard deviations of the
response's terms in 1, u, u², u³ and log u, where u is energy over that of the highest named line."""
_MOST_PEAKS, _GATE, _BEAM, _REACH = 60, 3.7, 200, 30.0
"""A peak may be `_GATE` standard deviations from where a line is due. `_BEAM` guesses within `_REACH` are kept."""
_ABSENT, _HIDDEN, _UNSEEN, _UNNAMED, _MISFIT = 10.0, 2.0, 3.0, 2.5, 10.0
"""What it costs a guess: a named line with no peak, or one under another peak; a missing line of a known element that
should show; an element that was not named; and a line whose peak does not have its shape."""
_MOST_FITTED = 12
_SURE = np.log(50)
"""The lead that the best guess needs over any that takes another peak for a named line."""
_DOUBLET = 0.0035
"""The parts of one line lie within this share of its energy."""
_STRETCH_ERROR = 0.01
"""How far a doublet's fitted separation is trusted, given that real line shapes depend on chemistry."""


@dataclass(frozen=True)
class Found:
    """A named line, and what its fit needs to know."""

    line: Line
    peak: Peak | None
    """None if the line has no peak of its own."""
    power: float
    """The power of energy that height goes as there. `power_error` is its standard deviation."""
    power_error: float
    sigma: float
    """A first guess at the resolution, as a standard deviation in eV."""
    neighbours: tuple[Line, ...]

    def fit(self, energies: Floats, stretch_error: float) -> LineFit:
        return fit_line(energies, self.line, self.sigma, self.neighbours, stretch_error)

    def fit_peak(self, heights: Floats) -> tuple[LineFit, float, float]:
        """Fit the line on the straight scale that touches the response at its peak.

        Return the fit, the height of its centre, and the eV in one unit of height.
        """
        assert self.peak is not None
        peak, own = self.peak.centre, self.line.peak(self.sigma)
        slope = own / peak / self.power
        # A doublet measures its own stretch. In any other line that would only blur the fit.
        error = 0.25 if self.line.is_doublet else float(np.hypot(self.power_error, 0.01))
        fit = self.fit(own + (heights - peak) * slope, error)
        return fit, peak + (fit.centre.value - own) / slope, slope

    def includes(self, other: Peak) -> bool:
        """Whether another peak is a weaker part of this line's published shape."""
        if self.peak is None or not self.line.widths or other.count > self.peak.count:
            return False
        return self.line.covers(self.line.peak() * (other.centre / self.peak.centre) ** (1 / self.power), self.sigma)

    def stretch_sigmas(self, fit: LineFit) -> float:
        """By how many standard deviations a doublet is further apart, in `fit_peak`, than the match implies."""
        if not self.line.is_doublet:
            return 0.0
        stretch = fit.others["stretch"]
        return (stretch.value - 1) / float(np.linalg.norm([stretch.error, self.power_error, _STRETCH_ERROR]))


@dataclass(frozen=True)
class _Guess:
    score: float
    mean: Floats
    covariance: Floats
    named: tuple[tuple[int, int], ...] = ()
    """Pairs of a named line's number and its peak's."""
    used: frozenset[int] = frozenset()
    elements: tuple[tuple[str, float], ...] = ()
    """Each series of lines that is present, such as `MnK`, with the events in a line of relative intensity 1."""

    def costing(self, cost: float) -> "_Guess":
        return replace(self, score=self.score - cost)


def match_lines(heights: Floats, sigma: float, lines: Sequence[Line]) -> tuple[list[Found], list[str]]:
    """Find the peak of each line, and return those with any doubts. `sigma` is the noise of a height."""
    search = _Search(heights, sigma, lines)
    guesses = search.named_lines()
    if not guesses:
        names = ", ".join(line.name for line in sorted(lines, key=Line.peak))
        raise MultipulseError(
            f"no peaks match {names}; {_listed(search.peaks)}. Name fewer lines, or give each as LINE@HEIGHT"
        )
    if any(line.series for line in lines):
        guesses = [search.other_elements(guess) for guess in _distinct(guesses, 3)[:36]]
    waiting, guesses = _distinct(guesses, 1)[:_MOST_FITTED], []
    for guess in waiting:
        # Fits are slow, so they are made only while they can change the outcome.
        if guesses and guess.score < max(each.score for each in guesses) - _SURE:
            break
        guesses.append(guess.costing(search.misfit(guess)) if len(waiting) > 1 else guess)
    guesses = _best(guesses, _MOST_FITTED, _SURE)
    found, doubts = search.found(guesses[0]), []
    for rival in guesses[1:]:
        pairs = [(ours, theirs) for ours, theirs in zip(found, search.found(rival), strict=True) if ours.peak]
        for ours, theirs in pairs if not doubts else ():
            if ours.peak and theirs.peak and ours.peak != theirs.peak and not ours.includes(theirs.peak):
                doubts.append(
                    f"the match is ambiguous: {ours.line.name} is taken to be the peak at {ours.peak.centre:.5g}, but "
                    f"could be that at {theirs.peak.centre:.5g}. Name more lines, or give it as LINE@HEIGHT"
                )
                break
    for each in found:
        if each.peak and each.line.height and abs(each.line.height - each.peak.centre) > _near(each.peak):
            doubts.append(
                f"{each.line.name} is pinned at {each.line.height:g}, but its peak is at {each.peak.centre:.5g}"
            )
    if not all(0.5 < each.power < 1.03 + each.power_error for each in found):
        doubts.append("the match is doubtful: the heights do not grow with energy as a calorimeter's do")
    return found, doubts


def _near(peak: Peak) -> float:
    return max(3 * peak.width, 0.002 * peak.centre)


def _best(guesses: list[_Guess], count: int, reach: float) -> list[_Guess]:
    ranked = sorted(guesses, key=lambda guess: -guess.score)[:count]
    return [guess for guess in ranked if guess.score > ranked[0].score - reach]


def _distinct(guesses: list[_Guess], count: int) -> list[_Guess]:
    """Keep the best `count` of any guesses that never give one named line two peaks."""
    kept: list[_Guess] = []
    for guess in sorted(guesses, key=lambda guess: -guess.score):
        peaks = dict(guess.named)
        if sum(all(peaks.get(line, peak) == peak for line, peak in other.named) for other in kept) < count:
            kept.append(guess)
    return kept


def _listed(peaks: list[Peak]) -> str:
    return f"the strongest are at {', '.join(f'{peak.centre:.5g}' for peak in peaks[:8])}"


class _Search:
    def __init__(self, heights: Floats, sigma: float, lines: Sequence[Line]) -> None:
        self._heights, self._sigma, self._lines = heights, sigma, lines
        self.peaks = find_peaks(heights, sigma, sharp=True)
        if not self.peaks:
            raise MultipulseError("there is no line in the spectrum")
        pinned = {n: self._pinned(line) for n, line in enumerate(lines) if line.height is not None}
        self.peaks = list(dict.fromkeys([*self.peaks[:_MOST_PEAKS], *(p for near in pinned.values() for p in near)]))
        self._pins = {n: [self.peaks.index(peak) for peak in near] for n, near in pinned.items()}
        centres, widths, self._counts = np.array([(p.centre, p.width, max(p.count, 1)) for p in self.peaks]).T
        self._logs, self._widths, self._top = np.log(centres), widths / centres, max(map(Line.peak, lines))
        self._density = len(self.peaks) / max(np.ptp(self._logs), 1.0)
        self._terms, self._merged = cache(self._terms_at), cache(self._merged_at)

    def _pinned(self, line: Line) -> list[Peak]:
        """Return the peaks that a pin can mean: the nearest, and any other part of the same line."""
        height = line.height or 0.0
        near = [p for p in self.peaks if abs(p.centre - height) <= max(_near(p), line.reach * height)]
        if not near:
            # With its place known, a line needs less evidence.
            faint = find_peaks(self._heights[np.abs(self._heights / height - 1) < 0.1], self._sigma, 3.5, sharp=True)
            near = [peak for peak in faint if abs(peak.centre - height) <= _near(peak)]
        if not near:
            raise MultipulseError(f"no peak is near {height:g}, where {line.name} is pinned; {_listed(self.peaks)}")
        nearest = min(near, key=lambda peak: abs(peak.centre - height))
        parts = [peak for peak in self.peaks if abs(peak.centre / nearest.centre - 1) < _DOUBLET]
        return [max([nearest, *parts], key=lambda peak: peak.count)] if len(line.energies) > 1 else [nearest]

    def _terms_at(self, energy: float) -> Floats:
        u = energy / self._top
        return np.array([1, u, u**2, u**3, np.log(u)])

    def _merged_at(self, split: float) -> Floats:
        """Return how far each peak is wide enough to hold both parts of a doublet, from 0 to 1."""
        return np.clip(self._widths / split * 4 - 1, 0, 1) if split else np.zeros(len(self.peaks))

    def _predict(self, guess: _Guess, line: Emission) -> tuple[Floats, Floats]:
        """Return how far each peak is from where the guess puts a line, in log height, and the variance of that."""
        terms, place = self._terms(line.energy), np.log(line.energy) - 0.27 * line.split * self._merged(line.split)
        own = (0.4 * self._widths) ** 2 + (0.6 / line.energy + 1e-4) ** 2
        return self._logs - place - terms @ guess.mean, terms @ guess.covariance @ terms + own

    def _pairings(self, guess: _Guess, line: Emission, only: Sequence[int] = ()) -> Iterator[tuple[int, _Guess]]:
        """Yield each free peak that could be that line, with the guess that takes it."""
        misses, variances = self._predict(guess, line)
        pull = guess.covariance @ self._terms(line.energy)
        for n in only or np.flatnonzero(misses**2 < _GATE**2 * variances).tolist():
            if n not in guess.used:
                odds = -0.5 * (misses[n] ** 2 / variances[n] + np.log(2 * np.pi * variances[n] * self._density**2))
                mean, left = guess.mean + pull * misses[n] / variances[n], np.outer(pull, pull) / variances[n]
                yield (
                    n,
                    _Guess(
                        guess.score + odds, mean, guess.covariance - left, guess.named, guess.used | {n}, guess.elements
                    ),
                )

    def _is_hidden(self, guess: _Guess, line: Emission, count: float) -> bool:
        """Whether a line of `count` events would be lost in a stronger peak."""
        misses, variances = self._predict(guess, line)
        close = np.abs(misses) < 5 * self._widths + _DOUBLET / 2 + np.minimum(2 * np.sqrt(variances), _DOUBLET)
        return bool(np.any(close & (self._counts > count)))

    def _with_strength(self, guess: _Guess, peak: int, series: str, line: Emission) -> _Guess:
        """Score a peak's strength against the other lines of its series, or note it if it is the first of them."""
        known = dict(guess.elements).get(series)
        strength = self._counts[peak] / line.intensity / (1 + 0.7 * self._merged(line.split)[peak])
        if known is None:
            return replace(guess, elements=(*guess.elements, (series, strength)))
        sigmas = np.log(strength / known) / (0.6 if series.endswith("K") else 1.0)
        return guess.costing(min(sigmas**2 / 2, 6) - 1)

    def _companion(self, guess: _Guess, series: str, line: Emission) -> list[_Guess]:
        """Return the ways in which a further line of an element that is present can be seen, or not."""
        expected = dict(guess.elements).get(series, 0) * line.intensity
        if expected == 0:
            return [guess]
        shows = expected > 5 * self._faintest and not self._is_hidden(guess, line, expected / 2)
        seen = [self._with_strength(taken, n, series, line) for n, taken in self._pairings(guess, line)]
        return [guess.costing(_UNSEEN * shows), *seen]

    @cached_property
    def _faintest(self) -> float:
        return float(np.clip(self._counts.min(), 30, 200))

    def _named(self, guess: _Guess, number: int) -> list[_Guess]:
        line, grown = self._lines[number], []
        own, known = line.emission, dict(guess.elements).get(line.series)
        for n, taken in self._pairings(guess, own, self._pins.get(number, ())):
            taken = replace(taken, named=(*taken.named, (number, n)))
            # People calibrate on strong lines.
            if known is None and number not in self._pins:
                taken = taken.costing(
                    np.log(self._counts.max() / self._counts[n]) * (1 if len(self._lines) < 2 else 0.5)
                )
            grown.append(self._with_strength(taken, n, line.series, own) if line.series else taken)
        if number not in self._pins and len(self._lines) > 2:
            hidden = guess.named and self._is_hidden(guess, own, (known or 0) * own.intensity)
            faint = known is not None and known * own.intensity < 3 * self._faintest
            grown.append(guess.costing(_HIDDEN if faint or (hidden and known) else _ABSENT / (1 + bool(hidden))))
        return grown

    def named_lines(self) -> list[_Guess]:
        """Return the guesses for the named lines and the others of their elements, the best first."""
        lines = self._lines
        guesses = [_Guess(np.log(share), np.array(mean), np.diag(np.square(sigmas))) for share, mean, sigmas in _PRIORS]
        order = sorted(range(len(lines)), key=lambda n: (n not in self._pins, -lines[n].emission.intensity))
        for series in dict.fromkeys(lines[n].series for n in order):
            own = [n for n in order if lines[n].series == series]
            for number in own:
                guesses = _best([new for guess in guesses for new in self._named(guess, number)], _BEAM, _REACH)
            for other in emissions(series):
                if all(abs(other.energy / lines[n].peak() - 1) > 8e-4 for n in order):
                    grown = [new for guess in guesses for new in self._companion(guess, series, other)]
                    guesses = _best(grown, _BEAM, _REACH)
        return [guess for guess in guesses if len(guess.named) >= max(min(len(lines), 2), len(lines) / 2)]

    def other_elements(self, guess: _Guess) -> _Guess:
        """Explain what peaks it can by the K lines of elements that were not named."""
        guesses, known = [guess], common_elements()
        energies = np.array([emissions(series)[0].energy for series in known])
        terms = np.array([self._terms(energy) for energy in energies.tolist()])
        for peak in range(min(len(self.peaks), 16)):
            grown = []
            for each in guesses:
                grown.append(each)
                spreads = np.sqrt(np.einsum("ij,jk,ik->i", terms, each.covariance, terms)) + self._widths[peak] + 5e-4
                sigmas = np.abs(self._logs[peak] - np.log(energies) - terms @ each.mean) / spreads
                for n in np.argsort(sigmas)[: 3 * (peak not in each.used)].tolist():
                    if sigmas[n] < _GATE and spreads[n] < 0.1 and known[n] not in dict(each.elements):
                        grown += self._with_element(each, peak, known[n])
            guesses = _best(grown, 4, 8.0)
        return guesses[0]

    def _with_element(self, guess: _Guess, peak: int, series: str) -> list[_Guess]:
        first, *others = emissions(series)
        pairs = self._pairings(guess, first, [peak])
        guesses = [self._with_strength(taken, peak, series, first).costing(_UNNAMED) for _, taken in pairs]
        for other in others:
            guesses = _best([new for each in guesses for new in self._companion(each, series, other)], 1, _REACH)
        return guesses

    def misfit(self, guess: _Guess) -> float:
        """Return what it costs a guess that its two strongest Kα lines do not have their shapes."""
        doublets = [each for each in self.found(guess) if each.peak and each.line.widths and "Ka" in each.line.name]
        cost = 0.0
        for each in sorted(doublets, key=lambda each: -each.peak.count if each.peak else 0)[:2]:
            try:
                fit = each.fit_peak(self._heights)[0]
                cost += min(each.stretch_sigmas(fit) ** 2 / 2 + _MISFIT * (not fit.is_good), _MISFIT)
            except MultipulseError:
                cost += _MISFIT / 2
        return cost

    def found(self, guess: _Guess) -> list[Found]:
        families = [line for series, _ in guess.elements for line in _families(series)]
        results, peaks = [], dict(guess.named)
        for number, line in enumerate(self._lines):
            energy, misses = line.peak(), self._predict(guess, line.emission)[0]
            slopes = self._terms(energy) * [0, 1, 2, 3, 0] + [0, 0, 0, 0, 1]
            power, error = float(np.clip(1 + slopes @ guess.mean, 0.1, 3)), np.sqrt(slopes @ guess.covariance @ slopes)
            own = peaks.get(number, int(np.argmin(np.abs(misses))))
            sigma = float(self._widths[own] * energy / power)
            known = [*(other for other in self._lines if other != line), *families]
            known = [o for o in {o.peak(): o for o in known}.values() if o.name[:4] != line.name[:4] or not o.series]
            # A peak that no known line explains is a neighbour too, unless it may be a part of this line.
            others = []
            for n in np.flatnonzero(np.abs(misses) < 0.3).tolist():
                place = float(energy * np.exp((misses[n] - misses[own] * (number in peaks)) / power))
                if n != own and not any(each.covers(place, sigma) for each in (line, *known) if each.widths):
                    others.append(Line("", (place,)))
            peak = self.peaks[own] if number in peaks else None
            results.append(Found(line, peak, power, float(error), sigma, (*(o for o in known if o.widths), *others)))
        return results


@cache
def _families(series: str) -> list[Line]:
    return [parse_line(series + family) for family in "ab"] if series in common_elements() else []
