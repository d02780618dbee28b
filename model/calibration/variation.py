"""How a detector's pulses depart from its template, by regression on their height, prior level and arrival.

Principal components of single pulses would be mostly noise. A regression averages that away first.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from ..spec.calibration import ChannelCalibration
from ..spec.events import MISFIT, Table
from ..spec.stream import Block, Floats, Ints, Marks
from .binned_fit import Rows, solve

_GROWTH, _SETTLED = 1.4, 5
"""The splines' knots are this factor apart, up to this many decay times."""
_PASSES, _OUTLIER = 3, 3.0
"""A pulse whose squared residual is over this many times the median counts for less in the next pass."""
_EVIDENCE = 3.0
"""A term is dropped unless it explains this many times what noise would."""
_FEWEST = 20


def features(heights: Floats, priors: Floats, shifts: Floats, typical: float) -> Floats:
    """Pulses × terms, in counts. The first two are errors of the template and of its slope."""
    size, prior = heights / typical - 1, priors / typical
    terms = [np.ones(len(heights)), shifts, size, prior, shifts**2, prior**2, size**2]
    return heights[:, None] * np.column_stack(terms)


def _splines(cal: ChannelCalibration, seen: float) -> Floats:
    """Functions × samples: fine on the rising edge, coarse on the tail, and all decaying as the template does.

    Records show `seen` samples of a pulse. A function that lay mostly beyond them would be fitted to nothing.
    """
    decay, time = cal.decay_time / cal.sample_period, np.arange(cal.length)
    knots, end = [0.0], min(cal.rise + _SETTLED * decay, max(seen / 2, cal.rise + 1), cal.length - 1)
    while knots[-1] < end:
        knots.append(knots[-1] + max(1, cal.rise / 10, (_GROWTH - 1) * (knots[-1] - cal.arrival)))
    padded = np.r_[0, 0, knots, knots[-1], knots[-1]]
    values = BSpline.design_matrix(np.minimum(time, knots[-1]), padded, 2).toarray().T
    # The first would move the pulse's first sample, and the last two as one make the end level.
    return np.vstack([values[1:-2], values[-2:].sum(axis=0)]) * np.exp(-time / decay)


def learn_variation(cal: ChannelCalibration, upright: Block, onsets: Ints, fits: Table) -> Floats:
    """Terms × samples. A pulse is its fit with two vectors, and its `features` times these.

    `fits` are the float engine's, with two vectors, of the pulses at `onsets`.
    """
    starts = np.concatenate([[0], np.flatnonzero(upright.breaks[1:]) + 1, [len(upright.samples)]])
    shifts = (fits["position"] - onsets - cal.arrival).clip(-cal.max_shift, cal.max_shift)
    terms = features(fits["height"], fits["prior_level"], shifts, cal.typical_height)
    good = (fits["flags"] & ~MISFIT == 0) & (np.diff(onsets, prepend=-cal.length) > cal.rise)
    good &= np.append(good[1:], True)
    if good.sum() < _FEWEST:
        return np.zeros((terms.shape[1], cal.length))
    seen = float(np.median(starts[np.searchsorted(starts, onsets, "right")] - onsets))
    rows, functions = Rows(starts, onsets, cal.length, cal.whitener), _splines(cal, seen)
    both = np.column_stack([*(rows.columns(f) @ terms for f in functions), rows.of(upright.samples.astype(float))])
    model, weights = rows.model(np.array(cal.basis[:2])), good.astype(float)
    owners = np.where(rows.leads, np.minimum(rows.owners + 1, len(onsets) - 1), rows.owners)
    noise, found = cal.whitener.noise_rms**2, np.zeros(both.shape[1] - 1)
    for _ in range(_PASSES):
        root = np.sqrt(weights)[owners]
        weighted, left = sparse.csr_array(sparse.diags_array(root) @ model), both * root[:, None]
        projections = weighted.T @ left
        explained = solve(weighted, projections)
        gram = left.T @ left - projections.T @ explained
        found = _regress(gram, terms.shape[1], noise)
        residual = both @ np.append(-found, 1) - model @ (explained @ np.append(-found, 1))
        misfit = np.bincount(owners, residual**2, len(onsets)) / np.maximum(np.bincount(owners, None, len(onsets)), 1)
        weights = good / np.maximum(misfit / (_OUTLIER * np.median(misfit[good])), 1) ** 2
    return found.reshape(len(functions), -1).T @ functions


def _regress(gram: Floats, terms: int, noise: float) -> Floats:
    """The data's column is last. Terms go, from the last, if they explain too little."""
    sizes = np.sqrt(np.maximum(np.diag(gram)[:-1], 1e-30))
    design, target = gram[:-1, :-1] / np.outer(sizes, sizes) + 1e-6 * np.eye(len(sizes)), gram[:-1, -1] / sizes

    def fitted(kept: Marks) -> Floats:
        found = np.zeros(len(kept))
        found[kept] = np.linalg.solve(design[np.ix_(kept, kept)], target[kept])
        return found

    kept = np.ones(len(sizes), bool)
    for term in reversed(range(terms)):
        fewer = kept & (np.arange(len(kept)) % terms != term)
        gain = (fitted(kept) - fitted(fewer)) @ target / (noise * len(kept) / terms)
        if gain < _EVIDENCE:
            kept = fewer
    return fitted(kept) / sizes
