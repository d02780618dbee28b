import json

import numpy as np
import pytest
from typer.testing import CliRunner

from multipulse import fit, size
from multipulse.cli.main import app
from multipulse.model import Calibration, MultipulseError, Parameters, calibrate_channel
from multipulse.model.engines.cost import grade
from multipulse.model.fixed.io.image import load_sequence
from multipulse.sim import Detector


def test_a_few_channels_get_the_default_core_and_for_a_device_a_compact_one():
    assert size(16, 12.8e-6).parameters == Parameters(cells=1, accumulators=1, interpolators=1)
    sizing = size(16, 12.8e-6, device="ulx3s-85f")
    assert sizing.fits and sizing.error < 0.1
    assert sizing.parameters.compact and sizing.parameters.thorough and sizing.resources["block_rams"] < 80
    assert sizing.sample_load == pytest.approx(16 * 6 / 12.8 / 80)


def test_a_higher_rate_unfolds_the_datapath():
    slow, fast = (size(16, rate=rate, lanes=1, clock=20e6) for rate in (100, 800))
    assert slow.keeps_up and fast.keeps_up
    assert fast.parameters.accumulators > slow.parameters.accumulators == 1


@pytest.mark.long
def test_a_large_array_gets_lanes_and_a_leaner_core_that_costs_little_accuracy():
    sizing = size(4000, 8e-6, 150e-6, 1000, "xqrku060")
    assert sizing.keeps_up and sizing.accurate and sizing.parameters.has_phases
    assert sizing.cost.core.scatter < 1.15 * sizing.cost.reference.scatter


def test_a_given_parameter_stays_and_a_faster_clock_carries_more():
    slow, fast = (size(64, rate=50, pulses=3, lanes=1, clock=clock) for clock in (20e6, 40e6))
    assert slow.parameters.pulses == 3
    assert fast.highest_rate > 1.5 * slow.highest_rate


def test_the_core_for_a_calibration_loads_every_channel(calibration):
    short = calibration.model_copy(update={"channel": 1, "basis": tuple(vector[:200] for vector in calibration.basis)})
    known = Calibration(channels=(calibration, short))
    assert load_sequence(known.channels, size(100, device="ulx3s-85f", calibration=known).parameters)


@pytest.fixture(scope="module")
def fast():
    """A detector that rises in 2 samples, and its calibration."""
    detector = Detector(sample_period=8e-6, rise_time=16e-6, decay_time=150e-6, white_noise=3, slow_noise=3)
    return detector, calibrate_channel(
        detector.observe(200_000, 300).recording, detector.noise(100_000), linearise=False
    )


@pytest.mark.parametrize(("sizes", "spoils"), [({"steps": 4, "table_steps": 8}, True), ({"pulses": 6}, False)])
def test_a_core_that_spoils_fast_pulses_is_warned_of_and_the_truth_agrees(fast, tmp_path, caplog, sizes, spoils):
    (detector, cal), core = fast, Parameters(**sizes)
    truth = detector.observe(300_000, 700, seed=1)
    np.save(tmp_path / "pulses.npy", truth.recording.samples.astype(np.uint16))
    lean, usual = (
        grade(events, truth.arrivals, truth.heights, cal.resolution.sigma)[0]
        for p in (core, None)
        for events in [fit(tmp_path / "pulses.npy", Calibration(channels=(cal,)), engine="fixed", parameters=p)]
    )
    assert (lean.scatter > 1.15 * usual.scatter) == ("too coarse" in caplog.text) == spoils


@pytest.mark.long
def test_size_makes_no_economy_that_drops_a_fast_pulses_phases_and_owns_up_to_one_that_is_given(fast):
    known = Calibration(channels=(fast[1],))
    tight = size(200, rate=50, device="ulx3s-85f", calibration=known, compact=0)
    assert tight.accurate and tight.parameters.has_phases and not tight.fits
    given = size(4, rate=50, calibration=known, phases=0)
    assert not given.accurate and given.cost.core.scatter > 1.15 * given.cost.reference.scatter


@pytest.mark.long
def test_a_smaller_max_error_gives_a_finer_core(calibration):
    known = Calibration(channels=(calibration,))
    coarse, fine = (size(4, device="ulx3s-85f", calibration=known, fill=0.1, max_error=n) for n in (None, 0.05))
    assert fine.error <= 0.05 < coarse.error


def test_the_command_fails_if_the_array_does_not_fit_and_still_answers(tmp_path):
    arguments = ["size", "--channels", "600", "--device", "ulx3s-85f", "-o", str(tmp_path / "size.json")]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 1
    assert "Does not fit" in result.output
    answer = json.loads((tmp_path / "size.json").read_text())
    assert not answer["fits"]
    assert answer["resources"]["block_rams"] > answer["capacity"]["block_rams"]


def test_a_device_with_no_known_resources_is_not_said_to_hold_a_core(tmp_path):
    result = CliRunner().invoke(app, ["size", "--device", "polarfire", "-o", str(tmp_path / "size.json")])
    assert result.exit_code == 0 and "whether it fits polarfire is not known" in result.output
    assert json.loads((tmp_path / "size.json").read_text())["fits"] is None


def test_a_flight_part_holds_a_few_channels_and_not_thousands():
    assert size(4, device="rt4g150").fits is True
    assert size(4000, 8e-6, 2e-3, 100, "rt4g150").fits is False


def test_the_telemetrys_rate_is_that_of_the_packets_in_the_manual():
    # An event takes 15 bytes, and a packet of up to 64 adds 15.
    assert size(10, rate=100).telemetry_rates == pytest.approx((1000 * 8 * (15 + 15 / 64), 1000 * 8 * 30))


@pytest.mark.parametrize("limit", [["--fill", "2"], ["--max-error", "0"]])
@pytest.mark.parametrize("command", [["generate"], ["build", "--board", "ulx3s-85f"]])
def test_generate_and_build_hand_their_limits_to_size(tmp_path, command, limit):
    with pytest.raises(MultipulseError, match="above 0"):
        CliRunner().invoke(app, [*command, *limit, "-o", str(tmp_path / "out")], catch_exceptions=False)


@pytest.mark.parametrize(
    "options", [{"rate": -1}, {"fill": 2}, {"channels": 5000}, {"steps": 0}, {"pluses": 2}, {"device": "virtex"}]
)
def test_nonsense_is_refused(options):
    with pytest.raises(MultipulseError):
        size(**options)
