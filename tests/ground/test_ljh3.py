import json
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.support.detector_files import write_ljh, write_ljh3
from multipulse import fit
from multipulse.ground import open_recordings
from multipulse.model import Calibration, MultipulseError
from multipulse.model.spec.stream import excerpt

STREAM = np.random.default_rng(0).integers(0, 65536, 300_000)


@given(st.lists(st.tuples(st.sampled_from([0, 0, -30, -1, 1, 900]), st.sampled_from([30, 77, 20_000])), max_size=12))
def test_records_of_any_length_join_overlap_and_break_as_they_were_cut(tmp_path_factory, cuts):
    spans = [(50, 100)]
    for gap, length in cuts:
        spans.append((sum(spans[-1]) + gap, length))
    (recording,) = open_recordings(write_ljh3(tmp_path_factory.mktemp("ljh") / "a_chan7.ljh3", STREAM, spans).parent)
    kept, first_stored = np.unique(np.concatenate([start + np.arange(n) for start, n in spans]), return_index=True)
    whole, (samples, times) = excerpt(recording, 0, 10**9), recording.locate(np.arange(len(kept)) + 0.25)
    np.testing.assert_array_equal(whole.samples, STREAM[kept])
    np.testing.assert_array_equal(whole.breaks, np.diff(kept, prepend=-9) > 1)
    np.testing.assert_array_equal(samples, first_stored + 0.25)
    np.testing.assert_allclose(times, 1000 + (kept + 0.25) * 8e-6, atol=1.1e-6, rtol=0)
    assert (len(recording), recording.channel) == (len(kept), 7)


def test_an_overlap_whose_samples_differ_is_a_break(tmp_path):
    path = write_ljh3(tmp_path / "a.ljh3", STREAM, [(0, 100), (90, 100)])
    content = bytearray(path.read_bytes())
    content[-200] ^= 1
    path.write_bytes(content)
    assert np.flatnonzero(excerpt(open_recordings(path)[0], 0, 999).breaks).tolist() == [0, 100]


def test_it_gives_the_events_and_states_of_the_same_records_in_version_2(tmp_path, detector, calibration):
    samples, starts = detector.observe(30_000, rate=200).recording.samples, [0, 4000, 8000, 14_000, 17_500, 21_500]
    (tmp_path / "a_experiment_state.txt").write_text("# states\n1000000000000, A\n1000200000000, B\n")
    old = write_ljh(tmp_path / "a_chan0.ljh", samples, starts, 4000, period=detector.sample_period)
    new = write_ljh3(tmp_path / "a_chan0.ljh3", samples, [(s, 4000) for s in starts], detector.sample_period)
    expected, found = (fit(path, Calibration(channels=(calibration,))) for path in (old, new))
    assert set(found["state"]) == {"A", "B"}
    for name in ("sample", "height", "flags", "state"):
        np.testing.assert_array_equal(found[name], expected[name])
    np.testing.assert_allclose(found["time"], expected["time"], atol=1e-9, rtol=0)


@pytest.mark.parametrize("cut", [1, 200, 210])
def test_a_partial_last_record_is_left_out_with_a_warning(tmp_path, caplog, cut):
    path = write_ljh3(tmp_path / "a.ljh3", STREAM, [(0, 60), (60, 100)])
    path.write_bytes(path.read_bytes()[:-cut])
    assert len(open_recordings(path)[0]) == 60
    assert f"partial last record of {224 - cut} bytes" in caplog.text


HEADER = {"frameperiod": 1e-5, "File Format": "LJH3", "File Format Version": "3.0.0"}


@pytest.mark.parametrize(
    ("changes", "rest", "cause"),
    [
        ({"File Format": "OFF"}, b"\n", "not an LJH file.*'OFF'"),
        ({"File Format Version": "3.1.0"}, b"\n", "version is '3.1.0'"),
        ({"frameperiod": "fast"}, b"\n", "frameperiod"),
        ({}, b"", "no whole record"),
        ({}, b"\r\n", "line feed"),
        ({}, b"\n" + struct.pack("<iiqq", -5, 1, 0, 0), "record 0 is damaged"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, changes, rest, cause):
    (tmp_path / "a.ljh3").write_bytes(json.dumps(HEADER | changes).encode() + rest)
    with pytest.raises(MultipulseError, match=rf"a\.ljh3: .*{cause}"):
        open_recordings(tmp_path / "a.ljh3")
