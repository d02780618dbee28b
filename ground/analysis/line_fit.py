"""Fits of a line's shape to a histogram, by Poisson likelihood. Errors come from the Fisher information."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize, signal, special

from ...model.reference.emission import FWHM, MN_ENERGIES, MN_SHARES, MN_WIDTHS
from ...model.spec.errors import MultipulseError
from ...model.spec.stream import Floats, Ints
from ..files.json_files import Json

_FEWEST_EVENTS = 20
_REACH, _BINS = 8.0, 64
"""A Gaussian is fitted out to `_REACH` standard deviations on each side, in `_BINS` bins."""
_MN_PEAK = float(MN_ENERGIES[0])
_MN_BELOW, _MN_ABOVE, _MN_BINS, _MN_STEPS = 70.0, 30.0, 200, 4
"""Mn Kα is fitted over at least this many eV below and above its peak. The model is summed at `_MN_STEPS` a bin."""
_STRETCH_SIGMA = 0.25
"""The width of a weak Bayesian prior on Mn Kα's stretch. The data outweigh it unless the doublet is unresolved."""


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float

    def __str__(self) -> str:
        digits = int(np.clip(1 - np.floor(np.log10(self.error)), 0, 6)) if 0 < self.error < np.inf else 2
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


@dataclass(frozen=True)
class LineFit:
    """The result of fitting one line, in the units of the values that were fitted."""

    shape: str
    counts: Estimate
    centre: Estimate
    fwhm: Estimate
    """The Gaussian's full width at half maximum: for Mn Kα the resolution, and otherwise the line's whole width."""
    others: dict[str, Estimate]
    deviance: float
    """Twice the log-likelihood ratio to a perfect fit, over the degrees of freedom. A good fit has 1 or less."""
    edges: Floats = field(repr=False)
    observed: Ints = field(repr=False)
    expected: Floats = field(repr=False)

    def summary(self) -> dict[str, Json]:
        estimates = {"counts": self.counts, "centre": self.centre, "fwhm": self.fwhm, **self.others}
        content: dict[str, Json] = {"shape": self.shape, "deviance": self.deviance}
        for name, estimate in estimates.items():
            content |= {name: estimate.value, f"{name}_error": estimate.error if estimate.error < np.inf else None}
        return content


def fit_gaussian(values: Floats, centre: float, sigma: float) -> LineFit:
    """Fit a Gaussian on a sloping background. `centre` and `sigma` are first guesses; the range adapts to the fit."""
    fit = _gaussian(values, centre, sigma)
    for _ in range(3):
        if 0.8 < fit.fwhm.value / FWHM / sigma < 1.25:
            break
        centre, sigma = fit.centre.value, fit.fwhm.value / FWHM
        fit = _gaussian(values, centre, sigma)
    return fit


def _gaussian(values: Floats, centre: float, sigma: float) -> LineFit:
    edges = centre + sigma * np.linspace(-_REACH, _REACH, _BINS + 1)
    observed, ramp = _histogram(values, edges), np.linspace(0, 1, _BINS)

    def model(parameters: Floats) -> Floats:
        counts, middle, fwhm, below, above = parameters
        return counts * np.diff(special.ndtr((edges - middle) * FWHM / fwhm)) + below * (1 - ramp) + above * ramp

    floor = observed[np.abs(ramp - 0.5) > 0.3].mean() + 0.01
    ranges = {
        "counts": (max(observed.sum() - floor * _BINS, 1.0), 0, np.inf),
        "centre": (centre, centre - 4 * sigma, centre + 4 * sigma),
        "fwhm": (FWHM * sigma, FWHM * sigma / 6, 3 * FWHM * sigma),
        "background_below": (floor, 0, np.inf),
        "background_above": (floor, 0, np.inf),
    }
    return _fit("Gaussian", model, ranges, edges, observed)


def fit_manganese(energies: Floats, centre: float = _MN_PEAK, sigma: float = 2.0) -> LineFit:
    """Fit Mn Kα as seven Lorentzians, an exponential tail to low energies, a Gaussian blur, and a flat background.

    `centre` is that of the first Lorentzian. `stretch` is the doublet's separation over its true one, so the width is
    in true eV even where a scale drawn through one line has the wrong slope.
    """
    edges = centre + np.linspace(-max(_MN_BELOW, 12 * sigma), max(_MN_ABOVE, 6 * sigma), _MN_BINS + 1)
    observed, step = _histogram(energies, edges), (edges[1] - edges[0]) / _MN_STEPS
    grid = edges[0] + step * (np.arange(2 * _MN_BINS * _MN_STEPS) + 0.5)

    def model(parameters: Floats) -> Floats:
        counts, middle, fwhm, stretch, tail, length, background = parameters
        offsets = (grid[:, None] - middle) / stretch - (MN_ENERGIES - _MN_PEAK)
        core = special.voigt_profile(offsets, fwhm / FWHM, MN_WIDTHS / 2) @ MN_SHARES * step / stretch
        fall = np.exp(-step / stretch / length)
        lost = np.asarray(signal.lfilter([(1 - fall) / 2] * 2, [1, -fall], core[::-1]))[::-1]
        return counts * ((1 - tail) * core + tail * lost).reshape(-1, _MN_STEPS).sum(axis=1)[:_MN_BINS] + background

    ranges = {
        "counts": (float(observed.sum()), 0, np.inf),
        "centre": (centre, centre - 5 - 3 * sigma, centre + 5 + 3 * sigma),
        "fwhm": (FWHM * sigma, 0.05, 20 * sigma),
        "stretch": (1.0, 0.3, 2.0),
        "tail_share": (0.1, 0, 0.9),
        "tail_length": (25.0, 5, 100),
        "background": (0.001 * observed.mean() + 0.01, 0, np.inf),
    }
    return _fit("Mn Kα", model, ranges, edges, observed, lambda p: (p[3:4] - 1) / _STRETCH_SIGMA)


def _histogram(values: Floats, edges: Floats) -> Ints:
    observed = np.histogram(values, edges)[0]
    if observed.sum() < _FEWEST_EVENTS:
        raise MultipulseError(f"only {observed.sum()} events lie near the line, and a fit needs {_FEWEST_EVENTS}")
    return observed


def _fit(
    shape: str,
    model: Callable[[Floats], Floats],
    ranges: dict[str, tuple[float, float, float]],
    edges: Floats,
    observed: Ints,
    prior: Callable[[Floats], Floats] = lambda p: p[:0],
) -> LineFit:
    """Fit `model`, which maps parameters to the expected counts in each bin, to the `observed` counts.

    `ranges` gives each parameter's first guess and its lower and upper bounds. `prior` gives further residuals.
    """
    start, low, high = np.array(list(ranges.values()), float).T
    units = np.where(np.isfinite(high), (high - low) / 10, np.maximum(start, 1))

    def residuals(scaled: Floats) -> Floats:
        """The squares of these add up to the deviance, so least squares maximises the likelihood."""
        expected = model(start + scaled * units) + 1e-9
        deviances = 2 * np.maximum(special.kl_div(observed, expected), 0)
        return np.append(np.sign(observed - expected) * np.sqrt(deviances), prior(start + scaled * units))

    bounds = ((low - start) / units, (high - start) / units)
    found = optimize.least_squares(residuals, np.zeros(len(start)), bounds=bounds, diff_step=None, max_nfev=100)
    best = start + found.x * units
    expected, nudge = model(best), 1e-5
    # An empty bin still says only that the background is below about one count over the whole range.
    scatter = np.sqrt(expected + 1 / len(expected))
    slopes = [
        np.append((model(moved) - expected) / scatter, prior(moved) - prior(best)) / nudge
        for moved in best + np.diag(nudge * units)
    ]
    covariance = np.linalg.inv(np.array(slopes) @ np.array(slopes).T + 1e-9 * np.eye(len(best)))
    errors = units * np.sqrt(np.abs(np.diag(covariance)))
    fitted = {name: Estimate(float(v), float(e)) for name, v, e in zip(ranges, best, errors, strict=True)}
    counts, centre, fwhm = (fitted.pop(name) for name in ("counts", "centre", "fwhm"))
    deviance = float(2 * found.cost / (len(observed) - len(best)))
    return LineFit(shape, counts, centre, fwhm, fitted, deviance, edges, observed, expected)
