"""Pulses of known height laid over given noise, and the best possible fits, to compare an engine with."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal, sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import spsolve

from ...model.reference.exact import model_matrix
from ...model.spec.calibration import ChannelCalibration
from ...model.spec.constants import MIDDLE_PHASE, PHASES
from ...model.spec.events import Table
from ...model.spec.stream import ArrayRecording, Floats, Ints, nearest, place
from .linear import Simulation

_PREDICTOR_ORDER = 200


def for_own_template(calibration: ChannelCalibration) -> ChannelCalibration:
    """Adapt a calibration to the pulses of `pulses_over_noise`, which follow a cubic spline through its template."""
    curve, time = CubicSpline(np.arange(calibration.length), calibration.template), np.arange(calibration.length)
    fine = (np.arange(PHASES * (calibration.rise + 4)) - MIDDLE_PHASE) / PHASES
    heads = tuple(tuple((curve(fine, derivative) * (fine >= 0)).tolist()) for derivative in (0, 1))
    basis = (calibration.basis[0], tuple(curve(time, 1).tolist()), *calibration.basis[2:])
    return calibration.model_copy(update={"mean_square_shift": 0.0, "basis": basis, "heads": heads})


def pulses_over_noise(
    calibration: ChannelCalibration,
    noise: Ints,
    per_decay: float,
    seed: int,
    *,
    spacing: int = 40,
    whole: bool = True,
    lines: bool = False,
) -> Simulation:
    """Add the calibration's template to `noise` at random times, at a rate of `per_decay` pulses per decay time.

    Pulses are at least `spacing` samples apart, and start on `whole` samples or between them. Heights are 0.4 to 0.7
    of the typical one: uniformly distributed, or in three `lines`.
    """
    random, length = np.random.default_rng(seed), calibration.length
    interval = calibration.decay_time / calibration.sample_period / per_decay
    gaps = spacing + random.exponential(interval - spacing, int(2 * len(noise) / interval))
    onsets = length + np.cumsum(np.rint(gaps) if whole else gaps)
    onsets = onsets[onsets < len(noise) - 2 * length]
    shares = random.choice([0.4, 0.55, 0.7], len(onsets)) if lines else random.uniform(0.4, 0.7, len(onsets))
    heights = shares * calibration.typical_height
    template, samples = CubicSpline(np.arange(length), calibration.template), noise.astype(float)
    for onset, height in zip(onsets, heights, strict=True):
        index = int(np.ceil(onset)) + np.arange(length - 1)
        samples[index] += calibration.polarity * height * template(index - onset)
    recording = ArrayRecording(np.rint(samples).astype(np.int64), calibration.sample_period, calibration.channel)
    return Simulation(recording, onsets + calibration.arrival, heights)


@dataclass(frozen=True)
class Score:
    """How well a table of events matches the true pulses of a simulation."""

    right: float
    """The share of pulses that have an unflagged event within 2 samples and 6 σ."""
    scatter: float
    """The rms error of those events' heights, in counts."""
    pull: float
    """The rms of those errors, each divided by its event's `sigma`."""
    wrong: int
    """The number of unflagged events that are not within 2 samples and 6 σ of a pulse."""


def nearest_pulses(arrivals: Floats, events: Table) -> Ints:
    """Return, for each event, the index of the arrival that is nearest to it."""
    return nearest(arrivals, events["sample"])


def score(simulation: Simulation, events: Table) -> Score:
    trusted, arrivals = events[events["flags"] == 0], simulation.arrivals
    pulses = nearest_pulses(arrivals, trusted)
    errors = trusted["height"] - simulation.heights[pulses]
    right = (np.abs(trusted["sample"] - arrivals[pulses]) < 2) & (np.abs(errors) < 6 * trusted["sigma"])
    scatter, pull = (float(np.sqrt(np.mean(e[right] ** 2))) for e in (errors, errors / trusted["sigma"]))
    return Score(len(np.unique(pulses[right])) / len(arrivals), scatter, pull, int(np.sum(~right)))


def _autocovariance(noise: Ints, lags: int) -> Floats:
    centred = noise - noise.mean()
    return signal.correlate(centred, centred)[len(noise) - 1 :][:lags] / len(noise)


def _dense_model(
    calibration: ChannelCalibration, noise: Ints, simulation: Simulation
) -> tuple[sparse.csr_array, Floats]:
    """Return the whitened design matrix of the whole stream, with arrivals rounded to samples, and the whitener.

    Only the pulse shapes come from the calibration: the whitener is a long linear predictor of `noise` itself.
    """
    covariance = _autocovariance(noise, _PREDICTOR_ORDER + 1)
    whitener = np.append(1, -linalg.solve_toeplitz(covariance[:-1], covariance[1:]))
    whitener /= np.sqrt(whitener @ covariance)
    basis = signal.fftconvolve(np.array(calibration.basis), whitener[None], axes=1)
    onsets, length = np.rint(simulation.arrivals - calibration.arrival).astype(int), len(simulation.recording)
    rows = (np.repeat(onsets, len(basis))[:, None] + np.arange(basis.shape[1])).ravel()
    starts = np.arange(len(onsets) * len(basis) + 1) * basis.shape[1]
    pulses = sparse.csc_array((np.tile(basis.ravel(), len(onsets)), rows, starts), (length, len(starts) - 1))
    return sparse.hstack([pulses, np.full((length, 1), whitener.sum())]).tocsr()[_PREDICTOR_ORDER:], whitener


def dense_scatter(calibration: ChannelCalibration, noise: Ints, simulation: Simulation) -> float:
    """Return the rms height error of one fit of the whole stream, given the true arrivals on whole samples."""
    model, whitener = _dense_model(calibration, noise, simulation)
    data = signal.lfilter(whitener, 1, simulation.recording.samples - noise.mean())[_PREDICTOR_ORDER:]
    amplitudes = spsolve((model.T @ model).tocsc(), model.T @ data)
    heights = calibration.polarity * amplitudes[: -1 : len(calibration.basis)]
    return float(np.sqrt(np.mean((heights - simulation.heights) ** 2)))


def dense_sigma(calibration: ChannelCalibration, noise: Ints, simulation: Simulation) -> float:
    """Return the rms height error that the covariance of `dense_scatter`'s fit predicts."""
    model = _dense_model(calibration, noise, simulation)[0]
    variances = np.diag(linalg.inv((model.T @ model).toarray()))
    return float(np.sqrt(variances[: -1 : len(calibration.basis)].mean()))


def scatter_about_gain(simulation: Simulation, events: Table, column: str) -> tuple[float, float]:
    """Return the rms error of `column` in unflagged events, after fitting one gain, and those events per pulse."""
    trusted, arrivals = events[events["flags"] == 0], simulation.arrivals
    truth = simulation.heights[nearest_pulses(arrivals, trusted)]
    gain = trusted[column] @ truth / (truth @ truth)
    return float(np.sqrt(np.mean((trusted[column] / gain - truth) ** 2))), len(trusted) / len(arrivals)


def whitener_loss(calibration: ChannelCalibration, noise: Ints, length: int = 1024) -> float:
    """Return the height scatter with the calibration's whitener, divided by that of exact Toeplitz least squares.

    Each method gives a filter for a pulse in the middle of `length` samples. Its scatter is its rms output on `noise`.
    """
    model = model_matrix(np.array(calibration.basis), [length // 2], length)
    whitening = linalg.toeplitz(calibration.whitener.apply(place(np.ones(1), 0, length)), np.zeros(length))
    weighted = (whitening.T @ whitening @ model, linalg.solve_toeplitz(_autocovariance(noise, length), model))
    ours, exact = (signal.correlate(noise, np.linalg.solve(w.T @ model, w.T)[1], "valid").std() for w in weighted)
    return float(ours / exact)
