"""Cores of random sizes and word lengths, with random calibrations and hard streams, against the bit-accurate model."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from multipulse.model import MultipulseError, Parameters, fit_fixed
from multipulse.model.fixed.io.image import Image
from multipulse.sim.benches.stimulus import example_channel, example_recording
from multipulse.sim.verilator.rtl import fit_rtl

CORES, ROUNDS = 6, 20
_CHOICES = {
    **{"channels": (1, 2, 3, 5, 9), "sample_cycles": range(1, 9), "pulses": range(2, 7), "cells": range(1, 8)},
    **{"order": range(1, 9), "basis_vectors": (2, 3, 4), "template_length": (128, 200, 1024), "steps": (4, 8)},
    **{"table_steps": (4, 8, 16), "rows": (150, 256), "delay_length": (16, 64), "trigger_length": (5, 9, 31)},
    **{"tails": (4, 8, 32), "time_bits": (20, 33, 48), "whitened_fraction": range(4, 9)},
    **{"coefficient_fraction": range(18, 23), "table_bits": range(14, 19), "solver_fraction": range(24, 31)},
    "close_pairs": (0, 1),
}


def draw(random: np.random.Generator) -> Parameters:
    while True:
        with suppress(MultipulseError):
            return Parameters(**{name: int(random.choice(values)) for name, values in _CHOICES.items()})


def measure(folder: Path) -> bool:
    different = 0
    for core in range(CORES):
        p, events, refused = draw(np.random.default_rng(core)), 0, 0
        for seed in range(ROUNDS):
            examples = [example_channel(seed + index, 100 * core + seed, p) for index in range(p.channels)]
            channels = [(example_recording(block), calibration) for calibration, block in examples]
            try:
                for _, calibration in channels:
                    Image.of(calibration, p)
            except MultipulseError:
                refused += 1
                continue
            for channel, found in zip(channels, fit_rtl(channels, p).events, strict=True):
                events, different = events + len(found), different + (not np.array_equal(found, fit_fixed(*channel, p)))
        print(f"{p}\n    {events} events, {refused} rounds refused, {different} streams differ so far", flush=True)
        different += refused > ROUNDS / 2
    return not different
