"""An estimate of what a core's tables cost in accuracy. `bench/accuracy/lean_cores.py` checks it against the models.

Between its knots a table is slightly wrong. A pulse at a distance d before another thus leaves the residual e[n + d]
under it, where e is the table's error. The fit turns that into an error in height of

    height × Σ e[n + d] f[n]          where f is the optimal filter for a height, and has a length of σ

Arrivals are random, so the mean square error is the rate times the sum of those squares over d. The slope's table adds
the same, for an amplitude of the height times the shift in arrival.
"""

from functools import cache

import numpy as np
from scipy.signal import correlate

from ..model.fixed.lib.curve import Curve, remaining
from ..model.spec.parameters import Parameters
from .demands import Demands

_ROUNDING = 0.003
"""What rounding costs a core of the usual word lengths, in σ rms."""
_SHIFT = 0.3
"""The rms shift of a pulse from its trigger, in samples."""


def table_error(parameters: Parameters, demands: Demands, per_decay: float) -> float:
    """Estimate fixed minus float, in σ rms, in the worst channel at `per_decay` pulses per decay time."""
    steps = tuple(parameters.steps_of(f"basis_{k}") for k in range(2))
    energy = max(_error_energy(pulse, steps) for pulse in demands.pulses)
    return float(np.sqrt(_ROUNDING**2 + per_decay / demands.decay * energy))


@cache
def _error_energy(pulse: tuple[tuple[float, ...], ...], steps: tuple[int, ...]) -> float:
    """Sum the squared error in height, in σ, over all distances to one other pulse."""
    vectors = np.array(pulse)
    length, unit = vectors.shape[1], 2.0**40 / np.abs(vectors).sum()
    # Twice the template's length is about what a window sees of the baseline.
    model = np.vstack([np.pad(vectors, ((0, 0), (length, 0))), np.ones(2 * length)])
    heights = np.linalg.pinv(model.T)[0]
    energy = 0.0
    for vector, count, amplitude in zip(vectors, steps, (1, _SHIFT), strict=True):
        stored = -np.diff(Curve.of(remaining(vector) * unit, length, count, 62).values())[:length] / unit
        energy += np.sum((amplitude * correlate(stored - vector, heights)) ** 2)
    return float(energy / np.sum(heights**2))
