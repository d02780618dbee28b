"""The learned template at whole samples, as the engines use it."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ...spec.constants import MIDDLE_PHASE, PHASES
from ...spec.stream import Floats
from .learning import Learned
from .spline import LONGEST
from .survey import typical_height

_HANDOVER = 1.5
"""Where records end before the pulse does, an exponential is fitted to the last this many decay times."""


@dataclass(frozen=True)
class Shape:
    """A pulse with a peak of 1, from just before it rises until it has died out."""

    values: Floats
    decay: float
    """Samples in which the tail falls by a factor e."""
    error: float
    """The template's standard error in one sample."""
    height: float
    """Of a typical pulse, in ADC counts."""
    count: int
    """The pulses that it fits well."""
    slope: Floats | None = None
    """Its derivative. Without one, a central difference serves."""
    heads: tuple[Floats, Floats] | None = None
    """The template and its slope between samples, as a calibration holds them."""

    span: float = 0
    """As in `Scales`. By default it is the decay time."""

    @property
    def rise(self) -> int:
        return int(np.argmax(self.values))

    @property
    def basis(self) -> Floats:
        slope = np.gradient(np.append(0.0, self.values))[1:] if self.slope is None else self.slope
        return np.array([self.values, slope])

    @property
    def arrival(self) -> int:
        """The sample nearest to where the rising edge passes 1 % of the peak."""
        below = np.flatnonzero(self.values[: self.rise] < 0.01)
        index = int(below[-1]) if len(below) else 0
        return round(float(np.interp(0.01, self.values[index : index + 2], [index, index + 1])))


def start_of(learned: Learned) -> float:
    """Return a time on the spline half a sample before anything of the pulse shows."""
    time = np.arange(0, learned.spline.scales.foot + 0.1, 0.125)
    flat = learned.spline(time) < np.maximum(3 * learned.errors.norm(time), 1e-4)
    return float(time[flat].max(initial=0)) - 0.5


def sampled(learned: Learned, start: float) -> Shape:
    """Return the shape whose first sample is at the spline's time `start`."""
    spline, scales = learned.spline, learned.spline.scales
    time = start + np.arange(int(spline.end - start) - 1)
    basis = np.array([spline(time), spline.slope(time)])
    head = min(int(scales.peak + 2 * scales.rise - start) + 4, basis.shape[1] // 2)
    fine = start + (np.arange(PHASES * head) - MIDDLE_PHASE) / PHASES
    if learned.is_open:
        basis = _continued(basis, head, scales.decay)
    # Heights are those of the true peak, unless no sample comes within 0.1 % of it.
    peak = min(basis[0].max() / 0.9991, max(basis[0].max(), 1))
    good = learned.weights > 0.5
    return Shape(
        values=basis[0, :LONGEST] / peak,
        decay=scales.decay,
        error=float(np.median(learned.errors.norm(np.linspace(scales.peak, scales.after(1), 9)))),
        height=typical_height(learned.heights[good & (learned.heights > 0)]) * peak,
        count=int(good.sum()),
        slope=basis[1, :LONGEST] / peak,
        heads=(spline(fine) / peak, spline.slope(fine) / peak),
        span=scales.span,
    )


def _continued(basis: Floats, head: int, decay: float) -> Floats:
    """Hand the end of a template and its slope over to an exponential, which goes on where there are no data."""
    seen = basis.shape[1]
    first = max(seen - int(_HANDOVER * decay), head)
    time = np.arange(seen - first)

    def fitted(constant: float) -> tuple[float, float]:
        falling = np.exp(-time / constant)
        size = falling @ basis[0, first:] / (falling @ falling)
        return size, float(np.sum((basis[0, first:] - size * falling) ** 2))

    # A decay much slower than the records are long cannot be told from an error in the baseline.
    bounds = (decay / 4, max(2 * decay, seen / 3))
    constant = optimize.minimize_scalar(lambda constant: fitted(constant)[1], bounds=bounds, method="bounded").x
    tail = fitted(constant)[0] * np.exp(-np.arange(max(int(14 * constant), len(time))) / constant)
    whole = np.hstack([basis[:, :first], [tail, -tail / constant]])
    share = np.clip((len(time) - time) / (len(time) / 2), 0, 1)
    whole[:, first:seen] += share * (basis[:, first:] - whole[:, first:seen])
    return whole
