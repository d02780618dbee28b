"""Basis vectors beyond the first two, and what they would gain and cost under pile-up."""

import numpy as np

from ..reference.exact import model_matrix
from ..spec.calibration import ChannelCalibration, PairError
from ..spec.events import MISFIT, Table
from ..spec.stream import Block, Floats, Ints, place
from .variation import features, learn_variation

_MOST_VECTORS = 4
_GAPS = (0.3, 0.6, 1.2)
"""Between two pulses, in decay times."""
_DRAWS = 500
_PILE_UP = 0.3
"""The mean prior level, over a pulse's height, that the vectors are chosen for."""
_SPARE = 1e-5
"""The weight of the shapes that stand in where the pulses show too few of their own."""


def learn_basis(
    cal: ChannelCalibration, upright: Block, onsets: Ints, fits: Table
) -> tuple[Floats, dict[int, PairError]]:
    """Four vectors, and the errors of a close pair with the first two, three and four. See `learn_variation`."""
    shapes = _beyond(learn_variation(cal, upright, onsets, fits), np.array(cal.basis), cal)
    usable = (fits["flags"] & ~MISFIT == 0) & (fits["height"] > 0)
    usable |= not usable.any()
    random = np.random.default_rng(0)
    heights = random.choice(fits["height"][usable], _DRAWS).clip(0, 2 * cal.typical_height)
    shifts = random.choice((fits["position"] - onsets - cal.arrival)[usable], _DRAWS).clip(-1, 1)
    # The regression is not trusted on higher tails than it saw.
    highest = max(float(np.quantile(fits["prior_level"][usable], 0.99)), 0)
    priors = np.minimum(random.exponential(_PILE_UP * np.roll(heights, 1)), highest)
    spread = np.linalg.qr(features(heights, priors, shifts, cal.typical_height)).R / np.linalg.norm(heights)
    basis = np.vstack([cal.basis, _principal(spread @ shapes, cal)])
    sizes = range(2, _MOST_VECTORS + 1)
    return basis, {k: _pair_error(cal, basis[:k], shapes, heights, shifts, highest) for k in sizes}


def _beyond(shapes: Floats, basis: Floats, cal: ChannelCalibration) -> Floats:
    """What a fit with `basis` leaves of each shape."""
    return shapes - np.linalg.lstsq(cal.whitener.apply(basis).T, cal.whitener.apply(shapes).T)[0].T @ basis


def _principal(shapes: Floats, cal: ChannelCalibration) -> Floats:
    """The principal components in the whitened space. Each is as large there as the template, if its table has room."""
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
    """Of both heights, when the pulses change shape as they were seen to."""
    variances, errors = [], []
    for gap in (int(cal.rise + share * cal.decay_time / cal.sample_period) for share in _GAPS):
        onsets, length = (cal.window.lead, cal.window.lead + gap), cal.window.lead + gap + cal.window.reach
        columns = cal.whitener.apply(model_matrix(basis, onsets, length).T)
        inverse = np.linalg.pinv(columns @ columns.T, 1e-14, hermitian=True)[1 :: len(basis)]
        variances += [inverse[0, 1], inverse[1, 1 + len(basis)]]
        first, second = (cal.whitener.apply(place(shapes, onset, length)) @ columns.T @ inverse.T for onset in onsets)
        priors = np.minimum(heights * place(cal.levels, -gap, 1), highest)
        errors.append(
            features(heights, 0 * priors, shifts, cal.typical_height) @ first
            + features(np.roll(heights, 1), priors, np.roll(shifts, 1), cal.typical_height) @ second
        )
    noise = cal.whitener.noise_rms * np.sqrt(np.mean(variances))
    return PairError(noise=float(noise), shape=float(np.sqrt(np.mean(np.square(errors)))))
