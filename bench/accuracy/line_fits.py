"""The bias of fitted line widths, and how often their error bars cover the truth (30 seconds)."""

import numpy as np
from threadpoolctl import threadpool_limits

from bench.evidence.results import Result, Run, Table
from bench.support.formatting import percent
from multipulse.ground import fit_gaussian, fit_manganese
from multipulse.ground.analysis.line_fit import LineFit
from multipulse.model.reference.emission import FWHM, MN_ENERGIES, MN_SHARES, MN_WIDTHS

SOURCES = ("ground/analysis/line_fit.py", "ground/analysis/lines.py", "model/reference/emission.py")
ONE_SIGMA = 0.683
"""The share of true values that error bars of one standard deviation should cover."""


def gaussian(random: np.random.Generator, counts: int, fwhm: float) -> LineFit:
    """Draw and fit a Gaussian line, on a sloping background that has as many events."""
    line = random.normal(573, fwhm / FWHM, random.poisson(counts))
    slope = random.triangular(540, 540, 610, random.poisson(counts))
    return fit_gaussian(np.append(line, slope), 573.4, 1.0)


def manganese(random: np.random.Generator, counts: int, fwhm: float) -> LineFit:
    """Draw and fit Mn Kα, with a tenth of its events in a low-energy tail."""
    which = random.choice(7, random.poisson(counts), p=MN_SHARES)
    energies = MN_ENERGIES[which] + MN_WIDTHS[which] / 2 * random.standard_cauchy(len(which))
    energies -= random.exponential(25, len(which)) * (random.random(len(which)) < 0.1)
    return fit_manganese(random.normal(energies, fwhm / FWHM))


LINES = (
    ("Gaussian, on as many background events", gaussian, 400, 3),
    ("Gaussian, on as many background events", gaussian, 5000, 4),
    ("Mn Kα with a tail", manganese, 8000, 2.5),
)


@threadpool_limits.wrap(limits=1)
def measure(run: Run) -> Result:
    spectra, rows, unbiased, covering = 20 if run.quick else 200, [], [], []
    counting_error = np.sqrt(ONE_SIGMA * (1 - ONE_SIGMA) / spectra)
    for name, draw_and_fit, counts, fwhm in LINES:
        random = np.random.default_rng(0)
        fitted = [draw_and_fit(random, counts, fwhm).fwhm for _ in range(spectra)]
        misses, errors = np.array([(width.value - fwhm, width.error) for width in fitted]).T
        bias, bias_error, covered = misses.mean(), misses.std() / np.sqrt(spectra), np.mean(np.abs(misses) < errors)
        unbiased.append(abs(bias) < 3 * bias_error)
        covering.append(abs(covered - ONE_SIGMA) < 2.5 * counting_error)
        rows.append((name, f"{counts:,}", f"{fwhm} eV", f"{bias:+.3f} ± {bias_error:.3f} eV", percent(covered, 0)))
    return Result(
        f"Each row is from {spectra} simulated spectra, so its coverage has a counting error of "
        f"{100 * counting_error:.1f} points.",
        claims={
            "Each bias is within 3 standard errors of zero.": all(unbiased),
            "Each coverage is within 2.5 counting errors of 68.3 %.": all(covering),
        },
        tables={"widths": Table(("Line", "Events", "FWHM", "Bias", "Error bars that cover the truth"), rows)},
    )
