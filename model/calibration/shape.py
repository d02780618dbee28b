"""From a measured pulse to a template: cut to start at its rise, with its tail continued by exponentials."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize

from ..spec.errors import MultipulseError
from ..spec.stream import Floats

LONGEST = 32768


@dataclass(frozen=True)
class Shape:
    """A pulse with a peak of 1, from just before it rises until long after it matters."""

    values: Floats
    decay: float
    """Samples in which the tail falls by a factor e."""
    error: float
    """The noise left in one sample of the average."""
    height: float
    """The height of the pulses that were averaged, in ADC counts."""
    count: int

    @property
    def rise(self) -> int:
        return int(np.argmax(self.values))

    @property
    def basis(self) -> Floats:
        """The template and its central difference, which is right to second order in a shift either way."""
        return np.array([self.values, np.gradient(np.append(0.0, self.values))[1:]])

    @property
    def arrival(self) -> int:
        """The sample nearest to where the rising edge passes 1 % of the peak."""
        below = np.flatnonzero(self.values[: self.rise] < 0.01)
        index = int(below[-1]) if len(below) else 0
        return round(float(np.interp(0.01, self.values[index : index + 2], [index, index + 1])))

    def with_plain_tail(self) -> "Shape":
        """Replace the tail, from three decay times on, by one exponential that falls as fast as the pulse before it."""
        early, late = (min(self.rise + int(n * self.decay), len(self.values) - 1) for n in (2, 3))
        fall = np.clip(self.values[late] / max(self.values[early], 1e-9), 0.1, 0.7)
        tail = self.values[late] * fall ** (np.arange(len(self.values) - late) / self.decay)
        return replace(self, values=np.append(self.values[:late], tail))


def finish_shape(mean: Floats, error: Floats, height: float, count: int) -> Shape:
    """Cut an average to start just before its rise, and continue its tail."""
    peak = int(np.argmax(mean))
    flat = np.flatnonzero(mean[:peak] < max(3 * error[0], 2e-4))
    start = max(int(flat[-1]) - 1, 0) if len(flat) else 0
    mean, error, peak = mean[start:], error[start:], peak - start
    high, low = (int(np.argmax(np.append(mean[peak:], 0) < level)) for level in (0.6, 0.6 / np.e))
    low = min(low, len(mean) - peak - 1)
    if low <= high:
        raise MultipulseError(
            "pulses do not fall to half their height before the record ends or the next one starts; "
            "calibrate on longer records or at a lower rate"
        )
    decay = (low - high) / np.log(mean[peak + high] / max(mean[peak + low], 0.6 / np.e))
    decay = float(np.clip(decay, 2.0, LONGEST / 8)) if np.isfinite(decay) else float(low - high)
    return Shape(_continue_tail(mean, error, peak + high, decay), decay, float(error[0]), height, count)


def _continue_tail(mean: Floats, error: Floats, falling: int, decay: float) -> Floats:
    """Hand over to one or two fitted exponentials where the average ends or sinks into its noise."""
    width = max(int(decay / 4), 2)
    clear = np.abs(ndimage.uniform_filter1d(mean, width)) > 20 * error
    join = max(int(np.flatnonzero(np.append(True, clear))[-1]), min(falling + width, len(mean)))
    first = max(falling, join - int(1.5 * decay))
    time, weights = np.arange(len(mean) - first), 1 / error[first:]

    def solve(log_decays: Floats) -> tuple[Floats, Floats]:
        columns = np.exp(-time[:, None] / np.exp(log_decays)) * weights[:, None]
        sizes = np.linalg.lstsq(columns, mean[first:] * weights, rcond=None)[0]
        return sizes, columns @ sizes - mean[first:] * weights

    # A decay much slower than the measured tail is long cannot be told from an error in the baseline.
    bounds = np.log(decay / 4), np.log(max(2 * decay, (len(mean) - falling) / 3))
    one, two = (
        optimize.least_squares(lambda log_decays: solve(log_decays)[1], np.log(decay * np.array(guess)), bounds=bounds)
        for guess in ([1.0], [0.7, 1.5])
    )
    # The average's noise is coloured, so a second exponential always helps a little. Only a clear gain is believed.
    best = two.x if two.cost < 0.6 * one.cost and one.cost > len(time) / 2 else one.x
    length = min(max(int(first + 16 * np.exp(best).max()), len(mean), 256), LONGEST)
    values = np.zeros(length)
    values[first:] = np.exp(-np.arange(length - first)[:, None] / np.exp(best)) @ solve(best)[0]
    measured = np.clip((join - np.arange(join)) / min(width, join - first), 0, 1)
    values[:join] = measured * mean[:join] + (1 - measured) * values[:join]
    return values
