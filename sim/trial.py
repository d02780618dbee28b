"""Pulses of known height laid over given noise, and the best fits to judge an engine against."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal, sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import spsolve

from ..model.calibration import ChannelCalibration
from ..model.events import Table
from ..model.exact import model_matrix
from ..model.floating import place
from ..model.stream import ArrayRecording, Floats, Ints
from .detector import Simulation

_PREDICTOR_ORDER = 200


def for_own_template(calibration: ChannelCalibration) -> ChannelCalibration:
    """The calibration for pulses that are the template itself, not the sharper ones that were averaged into it."""
    return calibration.model_copy(update={"mean_square_shift": 0.0})


def pulses_over_noise(
    calibration: ChannelCalibration, noise: Ints, per_decay: float, seed: int, *, spacing: int = 40, whole: bool = True
) -> Simulation:
    """The calibration's template at random times, on `whole` samples or between them, at 0.4 to 0.7 typical heights."""
    random, length = np.random.default_rng(seed), calibration.length
    interval = calibration.decay_time / calibration.sample_period / per_decay
    gaps = spacing + random.exponential(interval - spacing, int(2 * len(noise) / interval))
    onsets = length + np.cumsum(np.rint(gaps) if whole else gaps)
    onsets = onsets[onsets < len(noise) - 2 * length]
    heights = random.uniform(0.4, 0.7, len(onsets)) * calibration.typical_height
    template, samples = CubicSpline(np.arange(length), calibration.template), noise.astype(float)
    for onset, height in zip(onsets, heights, strict=True):
        index = int(np.ceil(onset)) + np.arange(length - 1)
        samples[index] += calibration.polarity * height * template(index - onset)
    recording = ArrayRecording(np.rint(samples).astype(np.int64), calibration.sample_period, calibration.channel)
    return Simulation(recording, onsets + calibration.arrival, heights)


@dataclass(frozen=True)
class Score:
    right: float
    """The share of pulses that have an unflagged event within 2 samples and 6 σ."""
    scatter: float
    """The rms error of those events' heights, in counts."""
    pull: float
    """The same in units of each event's `sigma`."""
    wrong: int
    """Unflagged events that are not right."""


def score(simulation: Simulation, events: Table) -> Score:
    trusted, arrivals = events[events["flags"] == 0], simulation.arrivals
    nearest = np.searchsorted((arrivals[1:] + arrivals[:-1]) / 2, trusted["sample"])
    errors = trusted["height"] - simulation.heights[nearest]
    right = (np.abs(trusted["sample"] - arrivals[nearest]) < 2) & (np.abs(errors) < 6 * trusted["sigma"])
    scatter, pull = (float(np.sqrt(np.mean(e[right] ** 2))) for e in (errors, errors / trusted["sigma"]))
    return Score(len(np.unique(nearest[right])) / len(arrivals), scatter, pull, int(np.sum(~right)))


def _autocovariance(noise: Ints, lags: int) -> Floats:
    centred = noise - noise.mean()
    return signal.correlate(centred, centred)[len(noise) - 1 :][:lags] / len(noise)


def dense_scatter(calibration: ChannelCalibration, noise: Ints, simulation: Simulation) -> float:
    """The rms height error of one fit of the whole stream, with arrivals on whole samples and known.

    It owes nothing to the calibration but the template: its whitener is a long linear predictor of `noise` itself.
    """
    covariance = _autocovariance(noise, _PREDICTOR_ORDER + 1)
    whitener = np.append(1, -linalg.solve_toeplitz(covariance[:-1], covariance[1:]))
    basis = signal.fftconvolve(np.array(calibration.basis), whitener[None], axes=1)
    onsets, samples = (simulation.arrivals - calibration.arrival).astype(int), simulation.recording.samples
    rows = (np.repeat(onsets, len(basis))[:, None] + np.arange(basis.shape[1])).ravel()
    starts = np.arange(len(onsets) * len(basis) + 1) * basis.shape[1]
    pulses = sparse.csc_array((np.tile(basis.ravel(), len(onsets)), rows, starts), (len(samples), len(starts) - 1))
    model = sparse.hstack([pulses, np.ones((len(samples), 1))]).tocsr()[_PREDICTOR_ORDER:]
    data = signal.lfilter(whitener, 1, samples - noise.mean())[_PREDICTOR_ORDER:]
    heights = calibration.polarity * spsolve((model.T @ model).tocsc(), model.T @ data)[: -1 : len(basis)]
    return float(np.sqrt(np.mean((heights - simulation.heights) ** 2)))


def whitener_loss(calibration: ChannelCalibration, noise: Ints, length: int = 1024) -> float:
    """Height scatter with the calibration's whitener over that with exact Toeplitz least squares.

    Both filters, for a pulse in the middle of a record of `length` samples, slide over `noise`.
    """
    model = model_matrix(np.array(calibration.basis), [length // 2], length)
    whitening = linalg.toeplitz(calibration.whitener.apply(place(np.ones(1), 0, length)), np.zeros(length))
    weighted = (whitening.T @ whitening @ model, linalg.solve_toeplitz(_autocovariance(noise, length), model))
    ours, exact = (signal.correlate(noise, np.linalg.solve(w.T @ model, w.T)[1], "valid").std() for w in weighted)
    return float(ours / exact)
