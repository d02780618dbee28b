"""Basis vectors beyond the first two, and what they would gain and cost under pile-up."""

import numpy as np

from ..reference.exact import model_matrix
from ..spec.calibration import ChannelCalibration, PairError
from ..spec.events import MISFIT, Table
from ..spec.stream import Floats, Ints, place
from .variation import features, learn_variation

_MOST_VECTORS = 4
_GAPS = (0.3, 0.6, 1.2)
"""The gaps between two pulses, in decay times, at which their errors are predicted."""
_DRAWS = 500
_PILE_UP = 0.3
"""The vectors are chosen for a rate at which the mean tail level is this share of a pulse's height."""
_SPARE = 1e-5
"""The weight of the shapes that stand in where the pulses show too few of their own."""


def learn_basis(
    cal: ChannelCalibration, samples: Floats, starts: Ints, onsets: Ints, fits: Table, shifts: Floats
) -> tuple[Floats, dict[int, PairError]]:
    """Return four basis vectors, and the predicted errors of a close pair with the first two, three and four.

    The arguments are those of `learn_variation`.
    """
    shapes = _beyond(learn_variation(cal, samples, starts, onsets, fits, shifts), np.array(cal.basis), cal)
    usable = (fits["flags"] & ~MISFIT == 0) & (fits["height"] > 0)
    usable |= not usable.any()
    random = np.random.default_rng(0)
    heights = random.choice(fits["height"][usable], _DRAWS).clip(0, 2 * cal.typical_height)
    shifts = random.choice(shifts[usable], _DRAWS).clip(-1, 1)
    # The regression is not trusted on higher tails than it saw.
    highest = max(float(np.quantile(fits["prior_level"][usable], 0.99)), 0)
    tail_levels = np.minimum(random.exponential(_PILE_UP * np.roll(heights, 1)), highest)
    term_weights = np.linalg.qr(features(heights, tail_levels, shifts, cal.typical_height)).R / np.linalg.norm(heights)
    basis = np.vstack([cal.basis, _principal(term_weights @ shapes, cal)])
    sizes = range(2, _MOST_VECTORS + 1)
    return basis, {k: _pair_error(cal, basis[:k], shapes, heights, shifts, highest) for k in sizes}


def _beyond(shapes: Floats, basis: Floats, cal: ChannelCalibration) -> Floats:
    """Return what a fit with `basis` leaves of each shape."""
    return shapes - np.linalg.lstsq(cal.whitener.apply(basis).T, cal.whitener.apply(shapes).T)[0].T @ basis


def _principal(shapes: Floats, cal: ChannelCalibration) -> Floats:
    """Return the first two principal components of the whitened shapes.

    Once whitened, each has the template's norm, or less if its peak would then be higher than the template's and so not
    fit its table.
    """
    template, slope = basis = np.array(cal.basis)
    stretch = slope * np.arange(cal.length)
    spare = _SPARE * np.array([stretch, template * np.exp(-np.arange(cal.length) / (cal.rise + 1)) / 10])
    shapes = np.vstack([shapes, _beyond(spare, basis, cal)])
    whitened = cal.whitener.apply(shapes)
    directions, sizes = np.linalg.svd(whitened, full_matrices=False)[:2]
    vectors = (directions / np.maximum(sizes, 1e-30)).T[: _MOST_VECTORS - 2] @ shapes * cal.whitened_norm
    peaks = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=1)[:, None], axis=1)
    largest = np.abs(cal.whitener.apply(np.vstack([template, vectors]))).max(axis=1, keepdims=True)
    return vectors * np.sign(peaks) * np.minimum(largest[0] / largest[1:], 1)


def _pair_error(
    cal: ChannelCalibration, basis: Floats, shapes: Floats, heights: Floats, shifts: Floats, highest: float
) -> PairError:
    """Predict the errors in the heights of two overlapping pulses, if they change shape as the measured pulses did."""
    variances, errors = [], []
    for gap in (int(cal.rise + share * cal.decay_time / cal.sample_period) for share in _GAPS):
        onsets, length = (cal.window.lead, cal.window.lead + gap), cal.window.lead + gap + cal.window.reach
        columns = cal.whitener.apply(model_matrix(basis, onsets, length).T)
        inverse = np.linalg.pinv(columns @ columns.T, 1e-14, hermitian=True)[1 :: len(basis)]
        variances += [inverse[0, 1], inverse[1, 1 + len(basis)]]
        first, second = (cal.whitener.apply(place(shapes, onset, length)) @ columns.T @ inverse.T for onset in onsets)
        tail_levels = np.minimum(heights * place(cal.levels, -gap, 1), highest)
        errors.append(
            features(heights, 0 * tail_levels, shifts, cal.typical_height) @ first
            + features(np.roll(heights, 1), tail_levels, np.roll(shifts, 1), cal.typical_height) @ second
        )
    noise = cal.whitener.noise_rms * np.sqrt(np.mean(variances))
    return PairError(noise=float(noise), shape=float(np.sqrt(np.mean(np.square(errors)))))
