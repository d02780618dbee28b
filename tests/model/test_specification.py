"""The compiled engine against the plain model, which is the specification."""

import numpy as np
import pytest

from multipulse.model import Parameters
from multipulse.model.engines.fit import solver as compiled_solver
from multipulse.model.engines.fit.constants import constants_of
from multipulse.model.engines.fixed import FixedChannel
from multipulse.model.engines.frontend.marks import CLIP, NOISE_LEVEL, PHASE, PULSE
from multipulse.model.fixed.core import run_channel
from multipulse.model.fixed.fit.solver import solve
from multipulse.model.fixed.io.image import Image
from multipulse.model.spec.constants import WRAP_MEMORY
from multipulse.model.spec.stream import Block
from multipulse.sim.benches.stimulus import example_channel, hard_systems, skipped_before

_SHORT_WORDS = {"whitened_fraction": 4, "coefficient_fraction": 18, "table_bits": 14, "solver_fraction": 24}
CORES = {
    "default": Parameters(),
    "lean": Parameters(pulses=2, steps=4, table_steps=4, tails=4, smoothing=0, full_range=0, **_SHORT_WORDS),
    "close pairs": Parameters(
        pulses=3, basis_vectors=3, close_pairs=1, time_bits=20, template_length=128, table_steps=16
    ),
    "compact": Parameters(compact=1, thorough=0, pulses=3, steps=2, table_steps=8, minor_halvings=2),
    "lineariser": Parameters(lineariser=1),
    "wide": Parameters(pulses=11, basis_vectors=4, steps=16, whitened_fraction=8, trigger_length=3),
}


def agreed_events(calibration, p, block, seed):
    """Check every whitened sample, mark and event. The engine gets blocks that end at breaks, and at random."""
    skipped, engine = skipped_before(block), FixedChannel(calibration, p)
    trace = run_channel(Image.of(calibration, p), block.samples, block.breaks, skipped)
    cuts = np.union1d(np.flatnonzero(block.breaks), np.random.default_rng(seed).integers(1, len(block.samples), 5))
    marks, whitened, events = [], [], []
    for part in np.split(np.arange(len(block.samples)), cuts[cuts > 0]):
        delayed = engine.mark(Block(block.samples[part], block.breaks[part], int(skipped[part[0]])))
        values = engine.whiten(delayed)
        marks, whitened = [*marks, *delayed.marks.tolist()], [*whitened, *values.tolist()]
        events.append(engine.solve(engine.windower.push(delayed, values)))

    def mark_of(sample):
        onset = sample.onset and PULSE | sample.onset.noise_level << NOISE_LEVEL | sample.onset.phase << PHASE
        return sample.is_break | CLIP * sample.clipped | (onset or 0)

    np.testing.assert_array_equal(marks, [mark_of(sample) for sample in trace.delayed])
    np.testing.assert_array_equal(whitened, trace.whitened)
    np.testing.assert_array_equal(np.concatenate(events), trace.events, strict=True)
    return trace.events


@pytest.mark.parametrize("index", range(4))
@pytest.mark.parametrize(("seed", "core"), list(enumerate(CORES)))
def test_the_engine_equals_the_plain_model_on_the_benches_stimulus(seed, core, index):
    calibration, block = example_channel(index, seed, CORES[core])
    assert len(agreed_events(calibration, CORES[core], block, seed)) > 20


def test_they_are_equal_on_a_calibrated_detector_with_long_bins_and_long_quiet(detector, calibration):
    """The channel wraps once, and is then quiet until it no longer counts as seen to wrap."""
    busy, quiet = detector.observe(12_000, rate=400).recording.samples, detector.noise(WRAP_MEMORY - 1).samples
    samples = np.concatenate([[1, 65534, 1], quiet[:-2], [0, 0, 0], busy, [0]])
    breaks = np.arange(len(samples)) == len(samples) - 1
    assert len(agreed_events(calibration, Parameters().grown_for([calibration]), Block(samples, breaks), 0)) > 40


@pytest.mark.parametrize("core", ["default", "lean"])
def test_the_solvers_are_equal_on_matrices_that_no_window_should_give(core):
    p = CORES[core]
    constants, failures = constants_of(Image.of(example_channel(1, 0, p)[0], p))[0], set()
    for matrix in hard_systems(0, p):
        (expected, failed), (found, also_failed) = solve(matrix, p), compiled_solver.solve(matrix, constants)
        np.testing.assert_array_equal(found, expected)
        assert also_failed == failed
        failures.add(failed)
    assert failures == {False, True}
