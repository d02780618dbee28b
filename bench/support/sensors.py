"""What the benchmarks on the simulated sensors share."""

from dataclasses import replace

import numpy as np

from multipulse.model.spec.events import Table
from multipulse.model.spec.stream import Ints, Marks, nearest
from multipulse.sim import PRESETS
from multipulse.sim.detectors.linear import Simulation

SENSORS = PRESETS | {"mn": replace(PRESETS["mn"], sensor=replace(PRESETS["mn"].sensor, sample_period=5.12e-6))}
"""The presets, with `mn` sampled at an eighth of the paper's rate so that a run takes an eighth as long. Its rise still
spans twelve samples."""


def nearest_events(simulation: Simulation, events: Table) -> Ints:
    """Return, for each photon, the index of the event that is nearest to it in time."""
    return nearest(events["sample"], simulation.arrivals)


def single_photons(simulation: Simulation, events: Table) -> Marks:
    """Mark the events that stand for exactly one photon."""
    return np.bincount(nearest_events(simulation, events), minlength=len(events)) == 1
