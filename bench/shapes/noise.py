"""What the paper's `R = D·R₀·D` gains in the exact fit, where the simulated sensor's noise changes during a pulse.

One pattern of photons is recorded many times, so the scatter is all noise. Errors of shape would dilute the gain.
"""

import numpy as np
from common import MANGANESE, print_table

from multipulse.ground.analysis.cuts import AFTER, BEFORE, PRIOR_LIMITS, isolated
from multipulse.model import ArmaNoise, ChannelCalibration, ScaledNoise
from multipulse.model.reference.exact import model_matrix
from multipulse.model.spec.stream import Floats, place
from multipulse.sim import PRESETS
from multipulse.sim.detectors.presets import Preset

SENSORS = {"soft": (PRESETS["soft"], 2, 262), "mn": (MANGANESE, 3, 218), "xifu": (PRESETS["xifu"], 3, 1000)}
"""With the basis that suits each, and its highest rate."""
SCALES = (1, 0.5, 0.7, 0.85, 1.2, 1.5, 2, 3)
"""`D` at the peak of one pulse. Its logarithm goes with the fall in current."""
PHOTONS, DRAWS, PATTERNS, NUDGE = 30, 200, 6, 1.01


def variances(preset: Preset, cal: ChannelCalibration, gaps: Floats, seed: int) -> Floats:
    """Scales × the pulses that the wide cut keeps: the variance in energy. `gaps` are in decay times."""
    sensor, decay = preset.sensor, cal.decay_time / cal.sample_period
    arrivals = np.rint((4 + np.cumsum(gaps + 0.1)) * decay)
    length, onsets = int(arrivals[-1] + 6 * decay), (arrivals - cal.arrival).astype(int).tolist()
    energies = np.full(len(gaps), sensor.at_energy)
    records = [sensor.record(length, arrivals, energies, seed * DRAWS + n).samples for n in range(DRAWS)]
    # The first draw again, with one photon slightly larger, gives the change of that height with energy.
    records += [
        sensor.record(length, arrivals, energies * NUDGE**one, seed * DRAWS).samples for one in np.eye(len(gaps))
    ]
    model, level = (
        model_matrix(np.array(cal.basis), onsets, length),
        sum(place(cal.template, n, length) for n in onsets),
    )
    kept = isolated(arrivals, BEFORE * decay, AFTER * decay) & (level[arrivals.astype(int)] < PRIOR_LIMITS["wide"][0])
    both, size, found = np.column_stack([model, *records]), model.shape[1], []
    for scale in SCALES:
        gram = ScaledNoise(ArmaNoise(cal.whitener.ar, cal.whitener.ma), scale**level).gram(both)
        heights = np.linalg.solve(gram[:size, :size], gram[:size, size:])[1 :: len(cal.basis)]
        found.append((heights[:, :DRAWS].var(axis=1) / (np.diag(heights[:, DRAWS:]) - heights[:, 0]) ** 2)[kept])
    return np.array(found)


def gain(preset: Preset, cal: ChannelCalibration, gaps: Floats) -> str:
    """`D` is chosen on half of the patterns, and judged on the others."""
    each = [variances(preset, cal, pattern, seed) for seed, pattern in enumerate(gaps)]
    chosen_on, judged = (np.sqrt(np.hstack(each[half::2]).mean(axis=1)) for half in (0, 1))
    best = int(np.argmin(chosen_on))
    return f"{100 * (1 - judged[best] / judged[0]):.1f} % ({SCALES[best]})"


def changing_noise() -> None:
    rows, random = [], np.random.default_rng(0)
    for name, (preset, basis, rate) in SENSORS.items():
        cal = preset.calibrate(basis=basis)
        crowded = random.exponential(1 / (rate * cal.decay_time), (PATTERNS, PHOTONS))
        rows.append((f"`{name}`", gain(preset, cal, np.full((PATTERNS, 4), 12.0)), rate, gain(preset, cal, crowded)))
    print_table(
        "Fall in the noise, and the best D at a peak", ("Sensor", "Alone", "Photons a second", "At that rate"), rows
    )
