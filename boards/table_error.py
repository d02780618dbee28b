"""An estimate of what a core's tables cost in accuracy. `bench/accuracy/lean_cores.py` checks it against the models.

Between its knots a table is slightly wrong. A pulse at a distance d before another thus leaves the residual e[n + d]
under it, where e is the table's error. The fit turns that into an error in height of

    height × Σ e[n + d] f[n]          where f is the optimal filter for a height, and has a length of σ

Arrivals are random, so the mean square error is the rate times the sum of those squares over d. The slope's table adds
the same, for an amplitude of the height times the shift in arrival.
"""

import logging
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.signal import correlate

from ..model.fixed.lib.curve import Curve, remaining
from ..model.spec.calibration import ChannelCalibration
from ..model.spec.parameters import Parameters
from .demands import Demands

TOLERABLE = 0.1
"""An error in σ rms that widens a line by half a per cent."""
_MODEST = 0.1
"""Pulses per decay time. A core that is over that error at so modest a rate does not suit its detectors."""
_ROUNDING = 0.003
"""What rounding costs a core of the usual word lengths, in σ rms."""
_SHIFT = 0.3
"""The rms shift of a pulse from its trigger, in samples."""


def table_error(parameters: Parameters, demands: Demands, per_decay: float) -> float:
    """Estimate fixed minus float, in σ rms, in the worst channel at `per_decay` pulses per decay time."""
    steps = tuple(parameters.steps_of(f"basis_{k}") for k in range(2))
    energy = max(_error_energy(pulse, steps) for pulse in demands.pulses)
    return float(np.sqrt(_ROUNDING**2 + per_decay / demands.decay * energy))


def warn_of_coarse_tables(parameters: Parameters, channels: Sequence[ChannelCalibration]) -> None:
    """Warn if a core that was not sized for these detectors would spoil their heights, which no flag would show."""
    error = table_error(parameters, Demands.of(channels), _MODEST)
    if error > TOLERABLE:
        logging.getLogger("multipulse").warning(
            "this core's tables are too coarse for the calibration: at %g pulses per decay time they add about %.2g "
            "sigma rms to a height. 'size -c' chooses a core from the calibration",
            *(_MODEST, error),
        )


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
