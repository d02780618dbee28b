"""Measures the costs of logic in boards/families.py, and prints them. It takes about 10 minutes a family.

Each feature that lies in one or two blocks is measured there, as the difference between two syntheses. Three whole
lanes then give the rest.

Usage: python -m bench.hardware.refit [DEVICE...]
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from multipulse.boards.catalogue import BOARDS
from multipulse.boards.estimate import LOGIC, features, in_memories
from multipulse.hdl.lib.block import Block
from multipulse.hdl.processor import Processor, processor_of
from multipulse.model import Parameters
from multipulse.sim.benches.runner import BLOCKS

from .synthesis import LEAN, synthesised

BASE = Parameters(cells=2, accumulators=1, interpolators=1)
CHANGES = {
    "cells": ({"cells": 3}, ["solver"]),
    "taps": ({"sample_cycles": 3}, ["whitener"]),
    "accumulators": ({"accumulators": 3}, ["accumulator"]),
    "interpolators": ({"interpolators": 2}, ["columns"]),
    "vectors": ({"basis_vectors": 4}, ["columns", "accumulator"]),
    "phases": ({"phases": 0}, ["trigger", "columns"]),
    "smoothing": ({"smoothing": 0}, ["trigger"]),
    "full_range": ({"full_range": 0}, ["trigger"]),
    "close_pairs": ({"close_pairs": 1}, ["trigger"]),
    "lineariser": ({"lineariser": 1}, ["core"]),
    "unfolded": ({"lineariser": 1, "sample_cycles": 1}, ["lineariser"]),
    "thorough": ({"thorough": 0}, ["core"]),
    "flight": ({"flight": 1}, ["processor"]),
}
"""For each feature, a change to `BASE` that moves it alone, and the blocks that change."""
LANES = (BASE, LEAN, replace(LEAN, channels=256))


def _logic(device: str, kind: Callable[[Parameters], Block], core: Parameters) -> np.ndarray:
    """Return what a block takes of each resource in `LOGIC`, apart from its memories."""
    counts, memories = synthesised(device, core, kind), in_memories(core, BOARDS[device].family.fabric, kind)
    return np.array([counts[name] - memories[name] for name in LOGIC], float)


def fit_hardening(device: str) -> dict[str, float]:
    """Return the factors of `Fabric.hardening`."""
    growth = _logic(device, Processor, replace(LEAN, harden=1)) / _logic(device, Processor, LEAN)
    return {name: round(float(factor), 2) for name, factor in zip(LOGIC[:2], growth, strict=False)}


def fit_logic(device: str) -> dict[str, tuple[float, ...]]:
    """Return what a unit of each feature takes of each resource in `LOGIC`, for `Fabric.logic`."""
    logic, costs = partial(_logic, device), {}
    for name, (change, blocks) in CHANGES.items():
        other, base = replace(BASE, **change), replace(BASE, lineariser=int(name == "unfolded"))
        difference = sum(
            logic(kind, other) - logic(kind, base) for kind in (BLOCKS.get(b, processor_of) for b in blocks)
        )
        costs[name] = difference / (features(other)[name] - features(base)[name])
    others = [name for name in features(BASE) if name not in costs]
    rest = [logic(Processor, p) - sum(features(p)[name] * cost for name, cost in costs.items()) for p in LANES]
    costs |= dict(zip(others, np.linalg.solve([[features(p)[n] for n in others] for p in LANES], rest), strict=True))
    return {name: tuple(round(float(value), 1) for value in cost) for name, cost in costs.items()}


if __name__ == "__main__":
    for device in sys.argv[1:] or ("ulx3s-85f", "xqrku060"):
        print(f"{device}: logic={fit_logic(device)}", flush=True)
        print(f"{device}: hardening={fit_hardening(device)}", flush=True)
