"""A sample of the campaign in bench/accuracy/damaged_files.py, and the limits on sizes."""

import os

import pytest

from bench.support import fuzzing
from multipulse.ground import read_calibration, read_events
from multipulse.ground.files.samples.states import read_states
from multipulse.model import MultipulseError


@pytest.fixture(scope="module")
def data(tmp_path_factory, detector, calibration):
    folder = tmp_path_factory.mktemp("good")
    fuzzing.write_good_files(folder, detector, calibration)
    return folder


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyUserWarning")
@pytest.mark.parametrize("name", fuzzing.USES)
def test_a_damaged_file_is_used_or_refused_by_name(data, tmp_path, name):
    messages = {fuzzing.try_mutation(name, seed, data, tmp_path) for seed in range(20)}
    assert len(messages) > 1 or name == "packets.bin"
    assert [message for message in messages if message and ".ljh" not in message and name not in message] == []


@pytest.mark.parametrize(("read", "megabytes"), [(read_calibration, 2000), (read_events, 8000), (read_states, 100)])
def test_a_huge_file_is_refused_without_being_read(tmp_path, read, megabytes):
    (tmp_path / "huge").write_text("{")
    for size, cause in ((megabytes * 10**6, "is not text"), (megabytes * 10**6 + 1, f"is over {megabytes} MB")):
        os.truncate(tmp_path / "huge", size)
        with pytest.raises(MultipulseError, match=f"^[^:]*huge: {cause}"):
            read(tmp_path / "huge")
