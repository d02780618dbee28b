"""Fits the costs of logic in boards/estimate.py to fourteen syntheses, and prints them. It takes about an hour.

Usage: python -m bench.hardware.refit
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from multipulse.boards.catalogue import BOARDS
from multipulse.boards.estimate import features, in_memories
from multipulse.model import Parameters

from .synthesis import LEAN, synthesised

_SMALL = (
    Parameters(),
    LEAN,
    replace(LEAN, channels=256, order=4, sample_cycles=1, cells=5),
    replace(LEAN, channels=32, pulses=6, cells=7, order=6, sample_cycles=3, template_length=8192, rows=256),
    replace(LEAN, channels=200, pulses=4, cells=1, order=3, template_length=2048, rows=128, lut_ram_bits=64),
    replace(LEAN, channels=100, pulses=3, cells=3, order=8, sample_cycles=8, trigger_length=63, tails=32),
)
_MANY = replace(LEAN, cells=4, order=3)
LANES = {
    "ulx3s-85f": (
        *_SMALL,
        replace(_MANY, channels=240, sample_cycles=1, template_length=512, rows=57, delay_length=16, lut_ram_bits=32),
    ),
    "xqrku060": (*_SMALL, replace(_MANY, channels=500, sample_cycles=2, rows=52, tails=8, lut_ram_bits=96)),
}


def fit_logic(device: str) -> dict[str, tuple[float, ...]]:
    """Return what a unit of each feature takes of each resource, apart from memory, for `Fabric.logic`."""
    fabric, lanes = BOARDS[device].family.fabric, LANES[device]
    counts = [synthesised(device, lane) for lane in lanes]
    amounts, logic = np.array([features(lane) for lane in lanes]), {}
    for name in ("luts", "flip_flops", "multipliers"):
        rest = [count[name] - in_memories(lane, fabric)[name] for lane, count in zip(lanes, counts, strict=True)]
        logic[name] = tuple(float(f"{cost:.3g}") for cost in nnls(amounts, np.array(rest, float))[0])
    return logic


if __name__ == "__main__":
    for device in LANES:
        print(f"{device}: {fit_logic(device)}", flush=True)
