"""What the benches on the simulated sensor share."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from multipulse.model.spec.events import Table
from multipulse.model.spec.stream import Ints
from multipulse.sim import PRESETS
from multipulse.sim.detectors.linear import Simulation

MANGANESE = replace(PRESETS["mn"], sensor=replace(PRESETS["mn"].sensor, sample_period=5.12e-6))
"""Sampled at an eighth of the paper's rate. Its rise still spans twelve samples, and a run takes an eighth as long."""


def print_table(title: str, headings: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def owners(run: Simulation, events: Table) -> Ints:
    """For each photon, the event nearest to it."""
    return np.searchsorted((events["sample"][1:] + events["sample"][:-1]) / 2, run.arrivals)
