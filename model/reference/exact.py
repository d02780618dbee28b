"""The paper's fit of one segment, with no windows and no start-up approximation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, signal

from ..spec.errors import MultipulseError
from ..spec.stream import Floats, place


class NoiseModel(Protocol):
    def gram(self, columns: Floats) -> Floats:
        """Return `XᵀR⁻¹X`, where `X` is `columns`, of samples × columns, and `R` is the noise covariance."""
        ...


class ToeplitzNoise:
    """Noise with a given autocovariance, taken as zero beyond its last lag. Solved by Levinson in O(N²)."""

    def __init__(self, autocovariance: ArrayLike) -> None:
        self.autocovariance = np.asarray(autocovariance, float)

    def gram(self, columns: Floats) -> Floats:
        return columns.T @ linalg.solve_toeplitz(place(self.autocovariance, 0, len(columns)), columns)


class ArmaNoise:
    """The stationary process `ar(z) noise = ma(z) white`, whitened exactly in O(Np).

    With `Φ` the band matrix of `ar`, `S = ΦRΦᵀ` is banded too. Its Cholesky factor `B` gives the whitener `B⁻¹Φ`.
    """

    def __init__(self, ar: ArrayLike, ma: ArrayLike, white_rms: float = 1.0) -> None:
        ar, ma = np.asarray(ar, float), np.asarray(ma, float)
        self.order = max(len(ar), len(ma), 2) - 1
        self.ar = place(ar / ar[0], 0, self.order + 1)
        self.ma = place(white_rms * ma / ar[0], 0, self.order + 1)
        if np.any(np.abs(np.roots(self.ar)) >= 1):
            raise MultipulseError("the noise is not stationary: ar has a root on or outside the unit circle")

    def autocovariance(self, lags: int) -> Floats:
        """Return the first `lags` values, by the Yule-Walker equations with the moving average's share added."""
        p = self.order
        response = signal.lfilter(self.ma, self.ar, place(np.ones(1), 0, p + 1))
        forcing = np.correlate(self.ma, response, "full")[p:]
        equations = np.zeros((p + 1, p + 1))
        for lag in range(p + 1):
            np.add.at(equations[lag], np.abs(lag - np.arange(p + 1)), self.ar)
        head = np.linalg.solve(equations, forcing)
        drive = np.convolve(self.ar, head)[: p + 1]
        return np.asarray(signal.lfilter([1.0], self.ar, place(drive, 0, max(lags, p + 1))))[:lags]

    def whiten(self, samples: Floats) -> Floats:
        """Apply the whitener `B⁻¹Φ` along the first axis."""
        p, n = self.order, len(samples)
        bands = np.repeat(np.correlate(self.ma, self.ma, "full")[p:, None], n, axis=1)
        # Only the first p rows of Φ are cut short, so only the first p columns of S differ from the moving average's.
        corner = min(2 * p, n)
        phi = linalg.toeplitz(place(self.ar, 0, corner), np.zeros(corner))
        start = phi @ linalg.toeplitz(self.autocovariance(corner)) @ phi.T
        for band in range(min(p + 1, corner)):
            diagonal = np.diagonal(start, -band)[:p]
            bands[band, : len(diagonal)] = diagonal
        factor = linalg.cholesky_banded(bands[:n], lower=True)
        filtered = np.asarray(signal.lfilter(self.ar, [1.0], samples, axis=0))
        return linalg.solve_banded((len(factor) - 1, 0), factor, filtered)

    def gram(self, columns: Floats) -> Floats:
        whitened = self.whiten(columns)
        return whitened.T @ whitened


class ScaledNoise:
    """The paper's `R = D·R₀·D`: the noise `at_rest`, with each sample multiplied by its entry in `scales`."""

    def __init__(self, at_rest: NoiseModel, scales: ArrayLike) -> None:
        self.at_rest, self.scales = at_rest, np.asarray(scales, float)
        if self.scales.ndim != 1 or not np.all(np.isfinite(self.scales) & (self.scales > 0)):
            raise MultipulseError("the noise's scales must be a list of numbers above 0")

    def gram(self, columns: Floats) -> Floats:
        if len(columns) != len(self.scales):
            raise MultipulseError(f"the noise has {len(self.scales)} scales, but the segment {len(columns)} samples")
        return self.at_rest.gram(columns / self.scales[:, None])


@dataclass(frozen=True)
class SegmentFit:
    """The best estimate for one segment."""

    baseline: float
    amplitudes: Floats
    """Pulses × basis vectors."""
    covariance: Floats
    """The covariance of the baseline and then of each pulse's amplitudes in turn."""
    model: Floats

    @property
    def heights(self) -> Floats:
        return self.amplitudes[:, 0]

    @property
    def sigmas(self) -> Floats:
        return np.sqrt(np.diag(self.covariance)[1 :: self.amplitudes.shape[1]])


def model_matrix(basis: Floats, onsets: Sequence[int], length: int) -> Floats:
    """Return the design matrix, of samples × columns: a constant, then every basis vector at every onset."""
    return np.vstack([np.ones(length), *(place(basis, int(onset), length) for onset in onsets)]).T


def fit_segment(samples: ArrayLike, basis: ArrayLike, onsets: Sequence[int], noise: NoiseModel) -> SegmentFit:
    """Fit a baseline and one copy of `basis` (vectors × samples) starting at each of `onsets`."""
    data, vectors = np.asarray(samples, float), np.atleast_2d(np.asarray(basis, float))
    columns = model_matrix(vectors, onsets, len(data))
    gram = noise.gram(np.column_stack([columns, data - data[0]]))
    design, projection = gram[:-1, :-1], gram[:-1, -1]
    norms = np.sqrt(np.abs(np.diag(design)))
    if not np.all(norms > 0) or np.linalg.eigvalsh(design / np.outer(norms, norms))[0] < 1e-12:
        raise MultipulseError("the fit is singular: two pulses coincide, or one lies outside the segment")
    covariance = np.linalg.inv(design)
    best = covariance @ projection
    best[0] += data[0]
    return SegmentFit(float(best[0]), best[1:].reshape(len(onsets), len(vectors)), covariance, columns @ best)
