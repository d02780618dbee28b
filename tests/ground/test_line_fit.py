import numpy as np
import pytest

from bench.accuracy.line_fits import gaussian, manganese
from multipulse.ground import fit_gaussian
from multipulse.model import MultipulseError

SPECTRA = 200


@pytest.mark.parametrize(("fit", "counts", "fwhm"), [(gaussian, 400, 3), (gaussian, 5000, 4), (manganese, 8000, 2.5)])
@pytest.mark.slow
def test_widths_are_unbiased_and_their_errors_cover_the_truth(fit, counts, fwhm):
    random = np.random.default_rng(0)
    widths, errors = np.array([(f.value, f.error) for f in (fit(random, counts, fwhm).fwhm for _ in range(SPECTRA))]).T
    bias, covered = widths.mean() - fwhm, np.mean(np.abs(widths - fwhm) < errors)
    print(f"bias {bias:+.4f} ± {widths.std() / np.sqrt(SPECTRA):.4f} eV, covered {covered:.1%}")
    assert abs(bias) < 3 * widths.std() / np.sqrt(SPECTRA)
    assert abs(covered - 0.683) < 2.5 * np.sqrt(0.683 * 0.317 / SPECTRA)


def test_the_manganese_fit_finds_its_tail_and_its_peak():
    fit = manganese(np.random.default_rng(1), 200_000, 3.0)
    for name, truth in {"tail_share": 0.1, "tail_length": 25, "stretch": 1}.items():
        assert fit.others[name].value == pytest.approx(truth, abs=3.5 * fit.others[name].error)
        assert fit.others[name].error < 0.2 * truth
    assert fit.centre.value == pytest.approx(5898.853, abs=0.03)
    assert fit.deviance < 1.3


def test_a_wrong_shape_shows_in_the_deviance():
    random = np.random.default_rng(0)
    assert fit_gaussian(random.normal(random.choice([98, 102], 5000), 1), 100, 2).deviance > 5


def test_too_few_events_are_refused():
    with pytest.raises(MultipulseError, match="only 5 events lie near the line"):
        fit_gaussian(np.arange(5.0), 2, 1)
