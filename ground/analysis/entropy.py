"""Sharpening a spectrum: the gains that minimise its entropy."""

import numpy as np
from scipy import optimize, signal

from ...model.spec.stream import Floats, Marks

_BINS_PER_WIDTH, _REACH = 4, 40
_FLOOR = 0.02
"""The density where an event has no neighbour, in units of one neighbour at no distance."""
_LEAST_GAIN = 0.1


def entropy(heights: Floats, width: float) -> tuple[float, Floats]:
    """The entropy in nats an event, and its derivative by each height.

    Each event's density is estimated from the others, so a narrow kernel earns nothing from chance. The kernel is
    Student's t with 3 degrees of freedom, whose tails draw in events that are still far from their line.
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
    """The coefficients, near `start`, for which `heights + moves @ coefficients` has least entropy, and that entropy.

    The columns marked in `scaling` are changes of gain. Merely shrinking a spectrum lowers its entropy, so it is
    judged after dividing by the mean gain.
    """
    if len(start) == 0:
        return start, entropy(heights, width)[0]
    # In these units each direction is independent of the others, and a step of 1 moves events by a kernel's width.
    # A few wild events must not set them, so those that move most count for less.
    sizes = np.maximum(np.sqrt(np.mean(moves**2, axis=0)), 1e-12)
    leverage = np.linalg.norm(moves / sizes, axis=1)
    tamed = moves / sizes / np.maximum(leverage / max(np.quantile(leverage, 0.9), 1e-12), 1)[:, None]
    spreads, directions = np.linalg.eigh(tamed.T @ tamed / len(moves))
    units = width * directions / np.sqrt(np.maximum(spreads, 1e-6)) / sizes[:, None]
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
