import numpy as np
import pytest
from scipy import linalg, signal

from multipulse.model import ArmaNoise, MultipulseError, ScaledNoise, ToeplitzNoise, fit_segment

TIME = np.arange(120)
TEMPLATE = np.exp(-TIME / 20) - np.exp(-TIME / 3)
BASIS = np.array([TEMPLATE, np.gradient(TEMPLATE)])
# A resonance and a slow pole.
AR, MA = np.poly([0.9 * np.exp(0.4j), 0.9 * np.exp(-0.4j), 0.95]).real, np.poly([0.5, 0.7j, -0.7j]).real


def autocovariance(lags, ar=AR, ma=MA):
    response = signal.lfilter(ma, ar, np.eye(1, 4000)[0])
    return np.array([response[lag:] @ response[: len(response) - lag] for lag in range(lags)])


def columns_for(onsets, length, basis=BASIS):
    shifted = [
        np.concatenate([np.zeros(onset), vector, np.zeros(length)])[:length] for onset in onsets for vector in basis
    ]
    return np.column_stack([np.ones(length), *shifted])


@pytest.mark.parametrize("noise", [ToeplitzNoise(autocovariance(300)), ArmaNoise(AR, MA)], ids=["toeplitz", "arma"])
def test_equals_dense_least_squares(noise):
    data, onsets = np.random.default_rng(0).normal(3000, 50, 300), [30, 55, 240]
    whitening = np.linalg.inv(np.linalg.cholesky(linalg.toeplitz(autocovariance(300))))
    model = whitening @ columns_for(onsets, 300)
    fit = fit_segment(data, BASIS, onsets, noise)
    np.testing.assert_allclose(
        [fit.baseline, *fit.amplitudes.ravel()], np.linalg.lstsq(model, whitening @ data)[0], 1e-6
    )
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(model.T @ model), 1e-6, 1e-9)


def test_noise_that_changes_during_a_pulse_equals_dense_least_squares():
    data, model = np.random.default_rng(0).normal(3000, 50, 200), columns_for([30, 55], 200)
    scales = 1 + 2 * model[:, 1] + model[:, 3]
    weighted = np.linalg.solve(np.outer(scales, scales) * linalg.toeplitz(autocovariance(200)), model)
    fit = fit_segment(data, BASIS, [30, 55], ScaledNoise(ArmaNoise(AR, MA), scales))
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(model.T @ weighted), 1e-6, 1e-9)
    np.testing.assert_allclose([fit.baseline, *fit.amplitudes.ravel()], fit.covariance @ weighted.T @ data, 1e-6)


@pytest.mark.parametrize(("scales", "message"), [(np.zeros(200), "above 0"), (np.ones(7), "7 scales.*200 samples")])
def test_scales_that_do_not_suit_the_segment_are_refused(scales, message):
    with pytest.raises(MultipulseError, match=message):
        fit_segment(np.zeros(200), BASIS, [30], ScaledNoise(ArmaNoise(AR, MA), scales))


def test_an_isolated_pulse_gets_the_optimal_filter():
    # The weights of least variance that give 1 for the pulse and 0 for a constant, by Lagrange multipliers.
    covariance, constraints = linalg.toeplitz(autocovariance(200)), columns_for([60], 200, [TEMPLATE])
    lagrangian = np.block([[covariance, constraints], [constraints.T, np.zeros((2, 2))]])
    weights = np.linalg.solve(lagrangian, np.eye(202)[-1])[:200]
    data = 900 * constraints[:, 1] + np.random.default_rng(1).normal(500, 5, 200)
    fit = fit_segment(data, TEMPLATE, [60], ToeplitzNoise(covariance[0]))
    assert fit.heights[0] == pytest.approx(weights @ data, rel=1e-8)
    assert fit.sigmas[0] ** 2 == pytest.approx(weights @ covariance @ weights, rel=1e-8)


def test_arma_1_1_follows_the_papers_closed_form():
    w, a, phi = 2.0, 5.0, 0.9
    v = np.random.default_rng(2).normal(size=100)
    d, expected = np.sqrt(w + a), [v[0] / np.sqrt(w + a)]
    for j in range(1, len(v)):
        e = -w * phi / d
        d = np.sqrt(w + a + phi**2 * (w - a) - e**2)
        expected.append((v[j] - phi * v[j - 1] - e * expected[-1]) / d)
    # By now the recursion has reached its fixed point, which is the process's moving average.
    noise = ArmaNoise([1, -phi], [d, e])
    np.testing.assert_allclose(noise.autocovariance(4), w * np.eye(1, 4)[0] + a * phi ** np.arange(4), 1e-9)
    np.testing.assert_allclose(noise.whiten(v), expected, 1e-8)


@pytest.mark.parametrize("length", [1, 2, 3, 5, 7, 40])
def test_the_banded_whitener_is_exact_from_the_first_sample(length):
    whitening = ArmaNoise(AR, MA).whiten(np.eye(length))
    covariance = linalg.toeplitz(autocovariance(length))
    np.testing.assert_allclose(whitening @ covariance @ whitening.T, np.eye(length), atol=1e-8)


def test_the_banded_whitener_takes_a_segment_too_long_for_any_matrix():
    noise = signal.lfilter(MA, AR, np.random.default_rng(3).normal(size=500_000))
    fit = fit_segment(noise + 700 * columns_for([400_000], len(noise))[:, 1], BASIS, [400_000], ArmaNoise(AR, MA))
    assert fit.heights[0] == pytest.approx(700, abs=4 * fit.sigmas[0])


def test_covariance_matches_monte_carlo_scatter():
    noise = signal.lfilter(MA, AR, np.random.default_rng(4).normal(size=(1500, 500)))[:, 300:]
    fits = [fit_segment(record, BASIS, [50, 62], ArmaNoise(AR, MA)) for record in noise]
    heights = np.array([fit.heights for fit in fits])
    np.testing.assert_allclose(heights.std(axis=0), fits[0].sigmas, rtol=0.06)
    predicted = fits[0].covariance[1, 3] / fits[0].sigmas.prod()
    assert np.corrcoef(heights.T)[0, 1] == pytest.approx(predicted, abs=0.07)


@pytest.mark.parametrize("onsets", [[20, 20], [500]])
def test_a_singular_fit_is_refused(onsets):
    with pytest.raises(MultipulseError, match="singular"):
        fit_segment(np.zeros(200), BASIS, onsets, ArmaNoise(AR, MA))
