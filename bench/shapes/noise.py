"""What the paper's `R = D·R₀·D` gains in the exact fit, where the simulated sensor's noise changes during a pulse."""

import numpy as np
from common import MANGANESE, print_table

from multipulse.model import ArmaNoise, ChannelCalibration, ScaledNoise, fit_segment
from multipulse.model.stream import Floats, place
from multipulse.sim import PRESETS
from multipulse.sim.presets import Preset

SENSORS = {"soft": PRESETS["soft"], "mn": MANGANESE, "xifu": PRESETS["xifu"]}
SCALES = (1, 0.5, 0.7, 0.85, 1.2, 1.5, 2)
"""`D` at the peak of one pulse. Its logarithm goes with the fall in current."""
DRAWS, NUDGE = 600, 1.01


def widths(preset: Preset, cal: ChannelCalibration, gaps: list[float]) -> Floats:
    """Scales × two sets of draws: the scatter in energy of the last pulse. `gaps` are from the first, in decay times."""
    sensor, decay = preset.sensor, cal.decay_time / cal.sample_period
    arrivals = np.rint((4 + np.array(gaps)) * decay)
    length, onsets = int(arrivals[-1] + 6 * decay), (arrivals - cal.arrival).astype(int).tolist()
    energies = np.full(len(gaps), sensor.at_energy)
    records = [sensor.record(length, arrivals, energies, seed).samples for seed in range(2 * DRAWS)]
    # The same noise under a slightly larger photon gives the change of height with energy.
    larger = [
        sensor.record(length, arrivals, np.append(energies[1:], NUDGE * energies[0]), seed).samples
        for seed in range(50)
    ]
    level = sum(place(cal.template, onset, length) for onset in onsets)
    found = []
    for scale in SCALES:
        noise = ScaledNoise(ArmaNoise(cal.whitener.ar, cal.whitener.ma), scale**level)
        heights, nudged = (
            np.array([fit_segment(samples, cal.basis, onsets, noise).heights[-1] for samples in group])
            for group in (records, larger)
        )
        found.append(heights.reshape(2, -1).std(axis=1) / np.mean(nudged - heights[: len(nudged)]))
    return np.array(found)


def changing_noise() -> None:
    rows = []
    for name, preset in SENSORS.items():
        cal, cells = preset.calibrate(), []
        for gaps in ([0.0], [0.0, 0.7]):
            chosen_on, judged = widths(preset, cal, gaps).T
            best = int(np.argmin(chosen_on))
            cells.append(f"{100 * (1 - judged[best] / judged[0]):.1f} % ({SCALES[best]})")
        rows.append((f"`{name}`", *cells))
    print_table("Gain in resolution, and the best D at a pulse's peak", ("Sensor", "Alone", "On a tail"), rows)
