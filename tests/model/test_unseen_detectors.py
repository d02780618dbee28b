"""Calibration on detectors of many kinds, against their true pulses, and its check of itself."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from bench.support.public_data import real
from bench.support.random_detectors import BASELINE, PERIOD, RandomDetector
from multipulse import calibrate, fit
from multipulse.ground import open_recordings, read_calibration
from multipulse.model import (
    ArrayRecording,
    Calibration,
    Flag,
    MultipulseError,
    Parameters,
    calibrate_channel,
    fit_fixed,
    fit_float,
)
from multipulse.model.engines.cost import grade
from multipulse.sim import Detector

PLAIN = RandomDetector(decay=30, rise=3, pulses=300)


def of(samples):
    return ArrayRecording(np.rint(samples).astype(np.int64), PERIOD)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"tail": "undershoot", "rise": 1.5, "clarity": 1500, "rate": 0.8, "continuum": True},
        {"tail": "ringing", "noise": "resonance", "rate": 0.4},
        {"tail": "slow second decay", "rise": 2, "rate": 0.6, "noise_file": False},
    ],
    ids=lambda changes: changes["tail"],
)
def test_any_tail_reaches_the_limit_under_pile_up(changes):
    detector = replace(PLAIN, **changes)
    cal = detector.calibrate()
    assert detector.grade(fit_fixed(detector.recording, cal)).at_limit
    assert (cal.verdict, cal.reasons) == ("good", ())


@pytest.mark.slow
def test_the_trigger_is_made_to_find_the_small_pulses_in_the_data():
    detector = replace(PLAIN, decay=80, rise=8, clarity=250, rate=0.03)
    times, heights = detector.truth
    heights[::5] = 20 * np.median(detector.best_sigmas)
    fast_alone = Parameters(thorough=0)
    ours, papers = (fit_fixed(detector.recording, detector.calibrate(trigger_length=m), fast_alone) for m in (None, 5))
    assert len(ours) >= 0.95 * len(times) > 1.1 * len(papers)


def test_a_pulse_that_starts_with_a_corner_is_measured_at_every_phase():
    detector = replace(PLAIN, decay=50, rise=1.5, onset=1, clarity=2000, rate=0.03, pulses=400)
    grade = detector.grade(fit_fixed(detector.recording, detector.calibrate()))
    assert grade.right >= 0.95 and grade.wrong <= 0.005 and grade.scatter <= 1.3


def test_a_shape_that_changes_with_height_is_not_taken_for_a_corner():
    """This pixel has five lines, and too few pulses for a strongest one to stand out. A false slope mistimed them."""
    pulses, noise = (
        real(f"synchrotron/{name}_chan1.ljh") for name in ("pulses/20240405_run0001", "noise/20240405_run0000")
    )
    template, slope = np.array(calibrate(pulses, noise).channels[0].heads)
    assert np.abs(8 * np.gradient(template) - slope).max() < 0.1 * slope.max()


@pytest.mark.slow
def test_filled_in_packets_are_flagged_and_do_not_widen_the_limit():
    samples = PLAIN.recording.samples.copy()
    for time in PLAIN.truth[0][::5].astype(int):
        samples[time + 12 : time + 22] = samples[time + 12]
    cal = calibrate_channel(of(samples), PLAIN.quiet)
    assert PLAIN.grade(fit_fixed(of(samples), cal)).wrong == 0
    assert cal.verdict == "doubtful"
    assert "lost packets" in " ".join(cal.reasons)


@pytest.mark.slow
def test_a_doubtful_channel_is_written_unless_strict_fails_it(tmp_path, caplog):
    first, second = PLAIN.recording.samples, replace(PLAIN, decay=42, seed=1).recording.samples
    np.save(tmp_path / "two.npy", first + second[: len(first)] - BASELINE)
    options = {"sample_period": PERIOD, "order": 1, "workers": 1}
    calibrate(tmp_path / "two.npy", None, tmp_path / "cal.json", **options)
    (channel,) = read_calibration(tmp_path / "cal.json").channels
    assert channel.verdict == "doubtful"
    assert "pixel" in " ".join(channel.reasons)
    assert "doubtful" in caplog.text
    with pytest.raises(MultipulseError, match=r"two\.npy.*doubtful"):
        calibrate(tmp_path / "two.npy", None, tmp_path / "strict.json", strict=True, **options)
    assert not (tmp_path / "strict.json").exists()


@pytest.mark.parametrize(("factor", "warned"), [(1, False), (1.2, True)])
def test_fit_warns_when_the_data_no_longer_match(tmp_path, caplog, detector, calibration, factor, warned):
    later = replace(detector, decay_time=factor * detector.decay_time)
    np.save(tmp_path / "later.npy", later.observe(100_000, rate=60).recording.samples)
    with caplog.at_level(logging.WARNING):
        fit(tmp_path / "later.npy", Calibration(channels=(calibration,)))
    assert ("calibrate again" in caplog.text) == warned


def test_a_calibration_learns_from_samples_that_wrap():
    wrapped = of((PLAIN.recording.samples - BASELINE - 3000) % 65536)
    assert PLAIN.grade(fit_fixed(wrapped, calibrate_channel(wrapped, PLAIN.quiet, order=1))).at_limit


@pytest.mark.slow
def test_a_saturating_sensors_inverted_pulses_are_all_measured_and_its_shape_is_doubted():
    names = ("pulses/20240405_run0001_chan1.ljh", "noise/20240405_run0000_chan1.ljh")
    (pulses,), (noise,) = (open_recordings(real(f"synchrotron/{name}")) for name in names)
    cal = calibrate_channel(pulses, noise)
    assert cal.polarity == -1
    assert "saturation" in " ".join(cal.reasons)
    assert np.mean(fit_fixed(pulses, cal)["flags"] == 0) > 0.98


def test_a_kinetic_inductance_detectors_noisy_stream_is_flagged_alike_by_both_engines():
    in_phase, quadrature = np.fromfile(real("mkid/KID1_102dBm__TDfast_TmK22.bin"), ">f8").reshape(-1, 2).T
    stream = of(1e4 * (np.pi - np.arctan2(quadrature, in_phase) % (2 * np.pi)))
    cal = calibrate_channel(stream)
    fixed, floating = fit_fixed(stream, cal), fit_float(stream, cal)
    assert cal.resolution.sigma > 150
    assert "too few" in " ".join(cal.reasons)
    assert np.sum(fixed["flags"] != floating["flags"]) <= 1
    assert np.sum(fixed["flags"] == 0) >= 15


@pytest.mark.long
def test_a_decay_that_no_core_holds_is_named_as_the_only_fault():
    slow = Detector(sample_period=1e-6, decay_time=20e-3, rise_time=600e-6)
    cal = calibrate_channel(slow.observe(2_000_000, 7).recording, slow.noise(500_000))
    assert cal.verdict == "doubtful" and not cal.advice
    assert [reason[:43] for reason in cal.reasons] == ["The pulses take too many samples to die out"]


@pytest.mark.slow
def test_a_crowd_of_fast_pulses_has_honest_errors_and_no_singular_window(tmp_path, caplog):
    detector = replace(PLAIN, tail="undershoot", decay=24, rise=1.5, clarity=2000, rate=0.05)
    cal, random = detector.calibrate(), np.random.default_rng(0)
    times, heights = 500 + np.cumsum(random.exponential(12, 3000)), random.uniform(1500, 7000, 3000)
    np.save(tmp_path / "crowd.npy", detector.record(times, heights).samples)
    events = fit(tmp_path / "crowd.npy", Calibration(channels=(cal,)), engine="fixed")
    found, errors = grade(events, times, heights, cal.resolution.sigma)
    assert np.mean(events["flags"] & Flag.SINGULAR != 0) < 0.005
    assert found.wrong < 0.01 and np.ptp(np.nanquantile(errors, [0.1587, 0.8413])) / 2 < 1.5
    assert "no longer match" not in caplog.text
