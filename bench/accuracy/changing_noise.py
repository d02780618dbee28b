"""What the exact fit gains by allowing for noise that changes during a pulse (4 minutes).

The paper writes the noise covariance as `R = D·R₀·D`, where `R₀` is that at rest and the diagonal `D` follows the
signal. One pattern of photons is recorded many times here, so the scatter is all noise. Errors of shape would dilute
the gain.
"""

import numpy as np
from threadpoolctl import threadpool_limits

from bench.evidence.results import Result, Run, Table
from bench.support.formatting import percent
from bench.support.sensors import SENSORS
from multipulse.ground.analysis.cuts import AFTER, BEFORE, PRIOR_LIMITS, isolated
from multipulse.model import ArmaNoise, ChannelCalibration, ScaledNoise
from multipulse.model.reference.exact import model_matrix
from multipulse.model.spec.stream import Floats, place
from multipulse.sim.detectors.presets import Preset

SOURCES = ("ground/analysis/cuts.py", "model", "sim/detectors", "bench/support/sensors.py")
METHOD = (
    "Three simulated sensors, through the exact floating-point fit, with six patterns of photons that are each "
    "recorded 200 times. The best `D` of eight is chosen on half of the patterns, and measured on the others."
)
SET_UPS = {"soft": (2, 262), "mn": (3, 218), "xifu": (3, 1000)}
"""The number of basis vectors that suits each sensor, and its highest rate."""
SCALES = (1, 0.5, 0.7, 0.85, 1.2, 1.5, 2, 3)
"""The values tried for `D` at the peak of one pulse. Its logarithm is proportional to the signal."""
PHOTONS, DRAWS, PATTERNS, NUDGE = 30, 200, 6, 1.01


def variances(preset: Preset, cal: ChannelCalibration, gaps: Floats, seed: int) -> Floats:
    """Return the variance in energy for each scale (rows) and each pulse that the wide cut keeps (columns).

    `gaps` are the times between the photons, in decay times.
    """
    sensor, decay = preset.sensor, cal.decay_time / cal.sample_period
    arrivals = np.rint((4 + np.cumsum(gaps + 0.1)) * decay)
    length, onsets = int(arrivals[-1] + 6 * decay), (arrivals - cal.arrival).astype(int).tolist()
    energies = np.full(len(gaps), sensor.at_energy)
    records = [sensor.record(length, arrivals, energies, seed * DRAWS + n).samples for n in range(DRAWS)]
    # The first draw again, with one photon slightly larger, gives the change of that height with energy.
    records += [
        sensor.record(length, arrivals, energies * NUDGE**one, seed * DRAWS).samples for one in np.eye(len(gaps))
    ]
    model = model_matrix(np.array(cal.basis), onsets, length)
    level = sum(place(cal.template, onset, length) for onset in onsets)
    kept = isolated(arrivals, BEFORE * decay, AFTER * decay) & (level[arrivals.astype(int)] < PRIOR_LIMITS["wide"][0])
    both, size, found = np.column_stack([model, *records]), model.shape[1], []
    for scale in SCALES:
        gram = ScaledNoise(ArmaNoise(cal.whitener.ar, cal.whitener.ma), scale**level).gram(both)
        heights = np.linalg.solve(gram[:size, :size], gram[:size, size:])[1 :: len(cal.basis)]
        found.append((heights[:, :DRAWS].var(axis=1) / (np.diag(heights[:, DRAWS:]) - heights[:, 0]) ** 2)[kept])
    return np.array(found)


def gain(preset: Preset, cal: ChannelCalibration, patterns: Floats) -> tuple[float, float]:
    """Return the share by which the best scale lowers the noise in energy, and that scale."""
    each = [variances(preset, cal, gaps, seed) for seed, gaps in enumerate(patterns)]
    chosen_on, tested_on = (np.sqrt(np.hstack(each[half::2]).mean(axis=1)) for half in (0, 1))
    best = int(np.argmin(chosen_on))
    return 1 - tested_on[best] / tested_on[0], SCALES[best]


@threadpool_limits.wrap(limits=1)
def measure(run: Run) -> Result:
    patterns, random = 2 if run.quick else PATTERNS, np.random.default_rng(0)
    rows, alone, crowded = [], [], []
    for name in ("xifu",) if run.quick else SET_UPS:
        preset, (basis, rate) = SENSORS[name], SET_UPS[name]
        cal = preset.calibrate(basis=basis)
        gaps = np.full((patterns, 4), 12.0), random.exponential(1 / (rate * cal.decay_time), (patterns, PHOTONS))
        gains = [gain(preset, cal, pattern) for pattern in gaps]
        alone.append(gains[0][0])
        crowded.append(gains[1][0])
        rows.append((f"`{name}`", rate, *(f"{percent(fall)} (D = {scale})" for fall, scale in gains)))
    return Result(
        METHOD,
        claims={"Allowing for the change lowers the noise by under 2 %.": all(fall < 0.02 for fall in alone + crowded)},
        tables={"gains": Table(("Sensor", "Photons a second", "Fall in noise, alone", "At that rate"), rows)},
        figures={
            "alone": f"{percent(min(alone))} to {percent(max(alone))}",
            "crowded": percent(np.abs(crowded).max()),
        },
    )
