"""Live times and incident rates, against the photons that a simulation made."""

import json

import numpy as np
import pytest
from astropy.io import fits

from multipulse import spectrum
from multipulse.ground import write_events
from multipulse.model import Flag, fit_fixed
from multipulse.model.reference.live_time import Arrivals

PHOTONS = 30_000


@pytest.fixture(scope="module")
def crowd(detector, calibration):
    """One pulse a decay time. Returns the run, its events and its length in seconds."""
    samples = int(PHOTONS * detector.decay_time / detector.sample_period)
    run = detector.observe(samples, 1 / detector.decay_time, seed=3)
    return run, fit_fixed(run.recording, calibration), samples * detector.sample_period


@pytest.mark.parametrize("cut", ["none", "time"])
def test_each_lines_rate_and_the_live_time_are_true_whatever_the_cut(crowd, cut, tmp_path):
    run, events, seconds = crowd
    spectrum(events, tmp_path, lines=["7000", "5300", "3700"], cut=cut)
    (channel,) = json.loads((tmp_path / "spectrum.json").read_text())["channels"]
    assert channel["live_time"] < 0.97 * seconds
    assert channel["kept"] / channel["live_time"] == pytest.approx(len(run.heights) / seconds, rel=0.02)
    for height, line in zip((7000, 5300, 3700), channel["lines"].values(), strict=True):
        true = np.sum(run.heights == height) / seconds
        assert line["rate"] == pytest.approx(true, rel=0.03)
        assert 0.005 < line["rate_error"] / true < 0.03


def test_the_unflagged_rows_of_a_fits_file_over_its_exposure_are_the_true_rate(crowd, tmp_path):
    run, events, seconds = crowd
    write_events(events, tmp_path / "events.fits")
    with fits.open(tmp_path / "events.fits") as file:
        header, unflagged = file["EVENTS"].header, np.sum(file["EVENTS"].data["FLAGS"] == 0)
    assert header["LIVETIME"] == header["EXPOSURE"] == pytest.approx(header["DEADC"] * header["ONTIME"])
    assert header["DEADC"] < 0.97
    assert unflagged / header["EXPOSURE"] == pytest.approx(len(run.heights) / seconds, rel=0.02)


def test_neither_a_dead_time_nor_a_hole_in_the_data_changes_the_rate():
    times = np.cumsum(np.random.default_rng(0).exponential(1, 40_000))
    seen = times[(np.diff(times, prepend=-1) > 0.1) & ((times < 10_000) | (times > 15_000))]
    arrivals = Arrivals.of(seen, np.zeros(len(seen), int), np.ones(len(seen), bool))
    assert len(seen) < 0.8 * len(times)
    assert arrivals.rate == pytest.approx(1, rel=0.02)


def test_a_few_events_give_no_rate():
    assert Arrivals.of(np.arange(10.0), np.zeros(10, int), np.ones(10, bool)) is None


def test_flagged_events_that_are_vague_still_count_towards_their_line(crowd, tmp_path):
    run, events, seconds = crowd
    events, random = events.copy(), np.random.default_rng(0)
    vague = random.random(len(events)) < 0.15
    events["height"][vague] += random.normal(0, 250, vague.sum())
    events["sigma"][vague], events["flags"][vague] = 250, Flag.MISFIT
    spectrum(events, tmp_path, lines=["7000", "5300", "3700"])
    (channel,) = json.loads((tmp_path / "spectrum.json").read_text())["channels"]
    rates = [line["rate"] * seconds for line in channel["lines"].values()]
    assert rates == pytest.approx([np.sum(run.heights == height) for height in (7000, 5300, 3700)], rel=0.03)
