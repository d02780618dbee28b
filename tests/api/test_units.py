"""Samples in volts, amperes, radians or wide integers."""

import numpy as np
import pytest

from bench.support.event_tables import made_up_events
from bench.support.public_data import real
from multipulse import calibrate, correct, fit, spectrum
from multipulse.ground import open_recordings, read_events
from multipulse.ground.files.samples.units import choose_units
from multipulse.model import Calibration, MultipulseError, fit_float
from multipulse.model.spec.calibration import Units
from multipulse.model.spec.events import in_file_units


def units_of(folder, values):
    np.save(folder / "a.npy", values)
    return choose_units(open_recordings(folder / "a.npy", 1e-5)[0].survey(), None)[0]


def pulses(peak, noise=1.0):
    values = np.random.default_rng(0).normal(0, noise, 20_000)
    values[5000:6000] += peak * np.exp(-np.arange(1000) / 100)
    return values


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (-2.5e-4, 3.3), (1e6, -1e12)])
@pytest.mark.parametrize("peak", [10, 3000, 40_000])
def test_the_counts_keep_the_noise_and_the_largest_pulse(tmp_path, scale, offset, peak):
    values = pulses(peak) * scale + offset
    values[100] = offset - 1e8 * scale
    units = units_of(tmp_path, values)
    counts = (np.delete(values, 100) - units.zero) / units.step
    assert 0 < counts.min() < counts.max() < 65535
    assert units.noise == pytest.approx(abs(scale), rel=0.1)
    assert abs(scale) / units.step > (1.3 if peak > 20_000 else 3)


def test_counts_stay_counts_and_wide_integers_stay_exact(tmp_path):
    assert units_of(tmp_path, np.rint(pulses(3000)).astype("i8")) is None
    assert units_of(tmp_path, pulses(3000, 5) + 20_000) is None
    units = units_of(tmp_path, np.rint(pulses(3000, 5)).astype("i4") + 10**7)
    assert (units.step, units.zero % 1) == (1, 0)


def test_a_phase_that_wraps_fills_the_16_bits(tmp_path):
    units = units_of(tmp_path, np.angle(np.exp(1j * (2.5 + pulses(2, 0.02)))))
    assert (units.zero, units.zero + 65536 * units.step) == pytest.approx((-np.pi, np.pi))


@pytest.mark.slow
def test_heights_are_in_the_files_units_and_as_sharp_as_from_counts(tmp_path, caplog, detector, calibration):
    recording, scale = detector.observe(200_000, rate=60).recording, -2.5e-10
    np.save(tmp_path / "pulses.npy", recording.samples * scale + 1e-6)
    np.save(tmp_path / "noise.npy", detector.noise(100_000).samples * scale - 3e-4)
    period = detector.sample_period
    calibrate(tmp_path / "pulses.npy", tmp_path / "noise.npy", tmp_path / "cal.json", sample_period=period)
    fit(tmp_path / "pulses.npy", tmp_path / "cal.json", tmp_path / "events.fits", engine="fixed")
    events, expected = read_events(tmp_path / "events.fits"), fit_float(recording, calibration)
    ratios = events["height"] / -scale / expected["height"]
    assert np.median(ratios) == pytest.approx(1, abs=0.005)
    assert np.median(np.abs(ratios / np.median(ratios) - 1) * expected["height"] / expected["sigma"]) < 0.4
    assert np.median(events["sigma"] / expected["sigma"]) == pytest.approx(-scale, rel=0.1)
    assert np.median(events["baseline"]) == pytest.approx(np.median(expected["baseline"]) * scale + 1e-6, abs=1e-9)
    assert "16 bits" not in caplog.text


@pytest.mark.slow
def test_a_range_that_16_bits_cannot_hold_is_warned_of(tmp_path, caplog, detector, calibration):
    values = np.random.default_rng(0).normal(0, 1e-5, 150_000)
    for start in range(2000, 145_000, 3000):
        values[start : start + calibration.length] += 0.9 * calibration.template
    np.save(tmp_path / "a.npy", values)
    calibrate(tmp_path / "a.npy", sample_period=detector.sample_period, order=1)
    assert "16 bits cannot hold both the noise and the largest pulse" in caplog.text


@pytest.mark.parametrize(("scale", "units"), [(1e-3, None), (1e-6, Units(step=1e-3, zero=0, noise=5e-3)), (1, ...)])
def test_data_in_other_units_than_their_calibration_are_refused(tmp_path, detector, calibration, scale, units):
    units = Units(step=1e-3, zero=0, noise=5e-3) if units is ... else units
    np.save(tmp_path / "a.npy", detector.observe(5000, rate=60).recording.samples * scale)
    with pytest.raises(MultipulseError, match=r"a\.npy: .*calibrate on data like these"):
        fit(tmp_path / "a.npy", Calibration(channels=(calibration.model_copy(update={"units": units}),)))


@pytest.mark.slow
def test_a_real_kinetic_inductance_detector_is_measured_in_radians(tmp_path):
    i, q = np.fromfile(real("mkid/KID1_102dBm__TDfast_TmK22.bin"), ">f8").reshape(-1, 2).T
    phase = np.pi - np.arctan2(q, i) % (2 * np.pi)
    np.save(tmp_path / "phase.npy", phase)
    events = fit(tmp_path / "phase.npy", calibrate(tmp_path / "phase.npy", sample_period=1e-6))
    starts = np.flatnonzero((phase[1:] > 0.7) & (np.convolve(phase > 0.7, np.ones(50))[: len(phase) - 1] == 0))
    found = events[np.abs(events["sample"][:, None] - starts).argmin(axis=0)]
    peaks = phase[starts[:, None] + np.arange(10)].max(axis=1) - np.median(phase)
    assert len(starts) > 10 and np.abs(found["sample"] - starts).max() < 5
    assert np.median(found["height"] / peaks) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_two_real_pulses_are_enough_to_find_which_way_they_go(tmp_path):
    i, q = np.fromfile(real("mkid/KID1_102dBm__TDfast_TmK31.bin"), ">f8").reshape(-1, 2).T
    np.save(tmp_path / "phase.npy", np.pi - np.arctan2(q, i) % (2 * np.pi))
    known = calibrate(tmp_path / "phase.npy", sample_period=1e-6)
    events = fit(tmp_path / "phase.npy", known)
    assert known.channels[0].verdict == "doubtful"
    assert events["sample"][events["height"] > 1] == pytest.approx([134_196, 164_432], abs=5)


def test_corrections_and_spectra_are_the_same_in_any_units(calibration):
    events, _ = made_up_events(1500)
    drift = 40 * np.sin(np.linspace(0, 9, 1500))
    events["height"] /= 1 + 6e-5 * drift
    events["baseline"] += drift + 4096 * (np.arange(1500) > 700)
    scaled = in_file_units(events, [calibration.model_copy(update={"units": Units(step=1e-15, zero=0, noise=0)})])
    plain, tiny = (correct(table)[0] for table in (events, scaled))
    np.testing.assert_allclose(tiny["corrected"] * 1e15, plain["corrected"], atol=0.2)
    (ours,), (theirs,) = (spectrum(table).named_fits().values() for table in (tiny, plain))
    assert ours.fwhm.value * 1e15 == pytest.approx(theirs.fwhm.value, rel=0.02)
    assert spectrum(tiny).histogram()["counts"].sum() == spectrum(tiny).kept.sum()
    assert spectrum(tiny, lines="1000@1e-11").fits["1000 eV"].centre.value == pytest.approx(1000, abs=0.1)
