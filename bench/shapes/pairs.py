"""How close a second pulse can be and still be found, and how often a pulse is found that is not there."""

import numpy as np
from common import MANGANESE, print_table

from bench.support import detector_files as files
from multipulse.cli import calibrate, fit
from multipulse.model import ChannelCalibration, fit_fixed
from multipulse.sim import PRESETS
from multipulse.sim.detectors.presets import Preset

SENSORS = {"soft": PRESETS["soft"], "mn": MANGANESE, "xifu": PRESETS["xifu"]}
SEPARATIONS = (0.5, 0.75, 1, 1.5, 2, 3, 5)
"""In rise times, by which is meant the rise's time constant."""
SIZES = {"soft": (2, 1, 0.5, 0.25), "mn": (1, 0.25), "xifu": (1, 0.25)}
PAIRS, LONE = 1000, 10_000


def found(preset: Preset, cal: ChannelCalibration, separation: float, size: float) -> str:
    """Pairs that give two events and no more, each nearer to its own photon than to the other."""
    sensor = preset.sensor
    gap, interval = (time / sensor.sample_period for time in (separation * sensor.rise_time, 12 * sensor.decay_time))
    first = (np.arange(PAIRS) + 1) * interval + np.random.default_rng(0).random(PAIRS)
    energies = np.tile([1, size], PAIRS) * sensor.at_energy
    events = fit_fixed(sensor.record(int(first[-1] + interval), np.add.outer(first, [0, gap]).ravel(), energies), cal)
    before, between, after = (
        np.searchsorted(events["sample"], first + lag) for lag in (-interval / 2, gap / 2, interval / 2)
    )
    return f"{100 * np.mean((between - before == 1) & (after - between == 1)):.1f}"


def false_triggers(preset: Preset, cal: ChannelCalibration) -> int:
    """Events beyond the first, for lone photons of the preset's whole spectrum."""
    random, interval = np.random.default_rng(0), 8 * preset.sensor.decay_time / preset.sensor.sample_period
    arrivals = (np.arange(LONE) + 1) * interval + random.random(LONE)
    recording = preset.sensor.record(int(arrivals[-1] + interval), arrivals, preset.photons(random, LONE))
    counts = np.bincount(np.rint(fit_fixed(recording, cal)["sample"] / interval).astype(int))
    return int(np.sum(np.maximum(counts - 1, 0)))


def close_pairs() -> None:
    rows = []
    for name, preset in SENSORS.items():
        both = [preset.calibrate(close_pairs=close) for close in (True, False)]
        print(f"{name}: false triggers in {LONE} pulses: {[false_triggers(preset, cal) for cal in both]}", flush=True)
        for size in SIZES[name]:
            cells = ("{} ({})".format(*(found(preset, cal, gap, size) for cal in both)) for gap in SEPARATIONS)
            rows.append((f"`{name}`", size, *cells))
    title = "Per cent of pairs found, against their separation in rise times, with the default trigger's in brackets"
    print_table(title, ("Sensor", "Second over first", *SEPARATIONS), rows)
    for path in map(files.real, (files.FAST_PULSES, files.SLOW_PULSES)):
        counts = [len(fit(path, calibrate(path, close_pairs=close))) for close in (True, False)]
        print(f"{path.name}: {counts[0]} events, and {counts[1]} with the default trigger")
