import json

import pytest
from typer.testing import CliRunner

from multipulse import size
from multipulse.cli.main import app
from multipulse.model import Calibration, MultipulseError, Parameters
from multipulse.model.fixed.io.image import load_sequence


def test_a_few_channels_get_the_default_core():
    sizing = size(16, 12.8e-6, device="ulx3s-85f")
    assert sizing.fits
    assert sizing.parameters == Parameters()
    assert sizing.sample_load == pytest.approx(16 * 6 / 12.8 / 80)


def test_a_larger_basis_gets_fewer_pulses_only_where_more_would_not_route():
    def pulses(device, **fixed):
        return size(device=device, **fixed).parameters.pulses

    assert [pulses("ulx3s-85f", basis_vectors=vectors) for vectors in (2, 3, 4)] == [8, 5, 4]
    assert pulses("ulx3s-85f", basis_vectors=3, pulses=7) == 7
    assert pulses("xqrku060", basis_vectors=3) == 8


def test_a_large_array_gets_lanes_and_a_leaner_core():
    sizing = size(4000, 8e-6, 150e-6, 50, "xqrku060")
    assert sizing.fits
    assert (sizing.parameters.lanes, sizing.parameters.sample_cycles) == (4, 1)
    assert 0.6 < sizing.usage <= 0.7


def test_more_lanes_are_taken_if_their_channels_fill_the_memories_better():
    chosen, fewest = (size(4000, 8e-6, 150e-6, 1000, "xqrku060", **fixed) for fixed in ({}, {"lanes": 5}))
    assert chosen.keeps_up and fewest.keeps_up
    assert chosen.parameters.lanes == 8
    assert chosen.resources["block_rams"] < fewest.resources["block_rams"] - 0.1 * chosen.capacity["block_rams"]
    assert chosen.usage < fewest.usage


def test_a_given_parameter_stays_and_a_faster_clock_carries_more():
    slow, fast = (size(64, pulses=3, lanes=1, clock=clock) for clock in (20e6, 40e6))
    assert slow.parameters.pulses == 3
    assert fast.highest_rate > 1.5 * slow.highest_rate


def test_the_core_for_a_calibration_loads_every_channel(calibration):
    short = calibration.model_copy(update={"channel": 1, "basis": tuple(vector[:200] for vector in calibration.basis)})
    known = Calibration(channels=(calibration, short))
    assert load_sequence(known.channels, size(100, device="ulx3s-85f", calibration=known).parameters)


def test_the_command_fails_if_the_array_does_not_fit_and_still_answers(tmp_path):
    arguments = ["size", "--channels", "600", "--device", "ulx3s-85f", "-o", str(tmp_path / "size.json")]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 1
    assert "Does not fit" in result.output
    answer = json.loads((tmp_path / "size.json").read_text())
    assert not answer["fits"]
    assert answer["resources"]["block_rams"] > answer["capacity"]["block_rams"]


@pytest.mark.parametrize(
    "options", [{"rate": -1}, {"fill": 2}, {"channels": 5000}, {"steps": 0}, {"pluses": 2}, {"device": "virtex"}]
)
def test_nonsense_is_refused(options):
    with pytest.raises(MultipulseError):
        size(**options)
