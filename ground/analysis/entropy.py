"""Finds the coefficients that minimise a spectrum's entropy, which is lowest when its lines are sharpest."""

import numpy as np
from scipy import optimize, signal

from ...model.spec.stream import Floats, Marks

_BINS_PER_WIDTH, _REACH = 4, 40
_FLOOR = 0.02
"""A floor under the density, for events with no neighbour. A neighbour of the same height would add 1."""
_LEAST_GAIN = 0.1


def entropy(heights: Floats, width: float) -> tuple[float, Floats]:
    """Return the spectrum's entropy in nats per event, and its derivative with respect to each height.

    The density at each event is estimated from the other events, with a kernel of the given `width`, so that a narrow
    kernel gains nothing by chance. The kernel is Student's t with 3 degrees of freedom, whose long tails draw in
    events that are still far from their line.
    """
    count, step = len(heights), width / _BINS_PER_WIDTH
    # Empty stretches longer than the kernel are closed up, so the grid is no larger than the events need.
    order = np.argsort(heights)
    place = np.empty(count)
    place[order] = np.append(0, np.cumsum(np.minimum(np.diff(heights[order]) / step, _REACH * _BINS_PER_WIDTH + 2)))
    left = place.astype(int)
    share, size = place - left, int(left.max()) + 2
    distance = np.arange(-_REACH * _BINS_PER_WIDTH, _REACH * _BINS_PER_WIDTH + 1) / _BINS_PER_WIDTH
    kernel = (1 + distance**2 / 3) ** -2
    slope = -4 / 3 * distance / (1 + distance**2 / 3) * kernel / width

    def smooth(weights: Floats, shape: Floats) -> Floats:
        grid = np.bincount(left, weights * (1 - share), size) + np.bincount(left + 1, weights * share, size)
        smoothed = np.asarray(signal.oaconvolve(grid, shape))[len(shape) // 2 :]
        return smoothed[left] * (1 - share) + smoothed[left + 1] * share

    own = 1 - 2 * share * (1 - share) * (1 - kernel[len(kernel) // 2 + 1])
    density = smooth(np.ones(count), kernel) - own + _FLOOR
    value = np.log(count * kernel.sum() * step) - np.log(density).mean()
    return float(value), -(smooth(np.ones(count), slope) / density + smooth(1 / density, slope)) / count


def sharpen(heights: Floats, moves: Floats, scaling: Marks, width: float, start: Floats) -> tuple[Floats, float]:
    """Minimise the entropy of `heights + moves @ coefficients` from `start`. Return the coefficients and the entropy.

    The columns marked in `scaling` are changes of gain. Merely shrinking a spectrum lowers its entropy, so the heights
    are first divided by the mean gain.
    """
    if len(start) == 0:
        return start, entropy(heights, width)[0]
    # The search runs in units in which the directions are independent, and a step of 1 moves events by a kernel's
    # width. A few outliers must not set those units, so the events that move most are weighted down.
    sizes = np.maximum(np.sqrt(np.mean(moves**2, axis=0)), 1e-100)
    leverage = np.linalg.norm(moves / sizes, axis=1)
    weighted = moves / sizes / np.maximum(leverage / max(np.quantile(leverage, 0.9), 1e-12), 1)[:, None]
    variances, directions = np.linalg.eigh(weighted.T @ weighted / len(moves))
    units = width * directions / np.sqrt(np.maximum(variances, 1e-6)) / sizes[:, None]
    relative = moves / heights[:, None] * scaling

    def cost(step: Floats) -> tuple[float, Floats]:
        coefficients = start + units @ step
        gains = np.maximum(1 + relative @ coefficients, _LEAST_GAIN)
        mean_gain = np.exp(np.log(gains).mean())
        corrected = (heights + moves @ coefficients) / mean_gain
        value, slope = entropy(corrected, width)
        shrinking = (gains > _LEAST_GAIN) / gains @ relative / len(gains)
        return value, (slope @ moves / mean_gain - slope @ corrected * shrinking) @ units

    options = {"maxiter": 50, "maxls": 12, "ftol": 0.01 / len(heights), "gtol": 1e-4}
    found = optimize.minimize(cost, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return start + units @ found.x, float(found.fun)
