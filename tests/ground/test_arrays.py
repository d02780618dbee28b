"""Arrays in every container and layout, and the FITS records of the X-IFU's simulators."""

import logging
import tracemalloc
from zipfile import ZIP_DEFLATED, ZipFile

import h5py
import numpy as np
import pytest

from bench.support.array_files import write_hdf5, write_records
from multipulse import calibrate, fit
from multipulse.api.support.messages import without_repeats
from multipulse.ground import open_recordings
from multipulse.ground.files.samples import arrays, fits, npz
from multipulse.model import Calibration, MultipulseError
from multipulse.model.spec.stream import excerpt

VALUES = np.random.default_rng(0).integers(0, 65536, (3, 3000)).astype("u2")
PERIOD = 1e-5


def whole(recording):
    return excerpt(recording, 0, 10**9)


def read(paths, **options):
    return {r.channel: whole(r).samples.tolist() for r in open_recordings(paths, npy_period=PERIOD, **options)}


def save(path, array):
    if path.suffix == ".h5":
        return write_hdf5(path, {"run/samples": array, "run/gain": 2.0}, chunks=None)
    (np.save if path.suffix == ".npy" else np.savez_compressed)(path, array)
    return path


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5"])
@pytest.mark.parametrize("order", "CF")
def test_every_layout_gives_the_same_samples(monkeypatch, tmp_path, suffix, order):
    monkeypatch.setattr(arrays, "BLOCK_SAMPLES", 700)
    monkeypatch.setattr(npz, "READ_BYTES", 5000)
    path, expected = tmp_path / f"a{suffix}", dict(enumerate(VALUES.tolist()))
    assert read(save(path, VALUES.astype(">u2", order))) == expected
    assert read(save(path, VALUES.T.astype("f4", order))) == expected
    assert read(save(path, VALUES[0])) == {0: expected[0]}
    (records,) = open_recordings(save(path, VALUES.reshape(-1, 300).astype("i4", order)), PERIOD, records=True)
    assert whole(records).samples.tolist() == VALUES.ravel().tolist()
    assert np.flatnonzero(whole(records).breaks).tolist() == list(range(0, 9000, 300))


@pytest.mark.parametrize(("shape", "axis"), [((30, 300), 0), ((900, 500), 1)])
def test_an_array_that_may_be_records_is_not_guessed_at(tmp_path, shape, axis):
    path = save(tmp_path / "a.npy", np.zeros(shape, "u2"))
    with pytest.raises(MultipulseError, match=f"give --records or --channel-axis {axis}"):
        read(path)
    assert len(open_recordings(path, PERIOD, channel_axis=axis)) == shape[axis]


@pytest.mark.parametrize("ending", ["", ".npy"])
def test_dastards_raw_block_gives_its_channels_and_nothing_else(tmp_path, ending):
    content = {"err2": VALUES[0], "chan2": VALUES[1], "chan10": VALUES[2], "firstFrameIndex": np.arange(3)}
    with ZipFile(tmp_path / "raw.npz", "w", ZIP_DEFLATED) as archive:
        for name, values in (content | {"externalTriggerRowcounts": np.zeros(0, int)}).items():
            with archive.open(name + ending, "w") as file:
                np.save(file, values)
    assert read(tmp_path) == {2: VALUES[1].tolist(), 10: VALUES[2].tolist()}


def test_a_damaged_npz_is_refused_even_in_its_first_row(tmp_path):
    np.savez(tmp_path / "a.npz", VALUES)
    content = bytearray((tmp_path / "a.npz").read_bytes())
    content[1000] ^= 1
    (tmp_path / "a.npz").write_bytes(content)
    with pytest.raises(MultipulseError, match=r"a\.npz: .*CRC"):
        list(open_recordings(tmp_path / "a.npz", PERIOD)[0].blocks())


def test_one_of_several_datasets_must_be_named(tmp_path):
    content = {"noise": VALUES[0], "pulses/pixel_4": VALUES[1], "pulses/pixel_5": VALUES[2], "more/pixel_4": VALUES[0]}
    path = write_hdf5(tmp_path / "a.h5", content)
    assert read(f"{path}:/noise") == {0: VALUES[0].tolist()}
    assert read(f"{path}:pulses") == {4: VALUES[1].tolist(), 5: VALUES[2].tolist()}
    with pytest.raises(MultipulseError, match=r"several arrays; name one of '/more/pixel_4'.* as in .*a\.h5:/more"):
        read(path)
    with pytest.raises(MultipulseError, match="has no array '/nose'; name one of"):
        read(f"{path}:/nose")


@pytest.mark.parametrize(
    ("names", "options", "channels"),
    [
        (["pixel_03_cold", "pixel_12_cold"], {}, [3, 12]),
        (["s4", "s7"], {}, [4, 7]),
        (["left", "right"], {}, [0, 1]),
        (["a_chan0", "other"], {}, [0, 1]),
        (["part1", "part2"], {}, [0]),
        (["run1_chan5", "run2_chan5"], {}, [5]),
        (["left", "right"], {"join": True}, [0]),
        (["part1", "part2"], {"join": False}, [1, 2]),
    ],
)
def test_files_are_joined_only_if_their_names_or_the_user_say_so(tmp_path, names, options, channels):
    for name, values in zip(names, VALUES, strict=False):
        np.save(tmp_path / name, values)
    assert read(tmp_path, **options) == dict(zip(channels, VALUES[:2].reshape(len(channels), -1).tolist(), strict=True))


def test_files_that_are_only_in_order_need_as_many_noise_files(tmp_path):
    for name in ("p/a", "p/b", "p/c", "n/a", "n/c"):
        (tmp_path / name[0]).mkdir(exist_ok=True)
        np.save(tmp_path / name, VALUES[0])
    with pytest.raises(MultipulseError, match="3 files that do not name their channels, but the noise has 2"):
        calibrate(tmp_path / "p", tmp_path / "n", sample_period=PERIOD)


def test_a_lone_file_named_for_a_pixel_still_takes_a_lone_calibration(tmp_path, detector, calibration):
    path = save(tmp_path / "pixel3.npy", detector.observe(3000, 300).recording.samples)
    assert set(fit(path, Calibration(channels=(calibration,)))["channel"]) == {0}


def test_one_cause_gives_one_warning(caplog):
    with without_repeats():
        for channel in range(256):
            logging.getLogger("multipulse").warning("channel %d: lost %d bytes", channel, 3 * channel)
        logging.getLogger("multipulse").warning("channel 0: lost 9 bytes")
    assert caplog.messages[:2] == ["channel 0: lost 0 bytes", "channel 0: lost 9 bytes"]
    assert len(caplog.messages) == 3
    assert "255 more: channel 1, channel 2" in caplog.messages[2]


def test_a_format_is_known_by_its_content_and_an_unknown_one_is_named_as_such(tmp_path):
    assert read(save(tmp_path / "a.h5", VALUES[0]).rename(tmp_path / "a.mat")) == {0: VALUES[0].tolist()}
    (tmp_path / "a.mat").write_bytes(b"MATLAB 5.0 MAT-file")
    with pytest.raises(MultipulseError, match=r"a\.mat: is of an unknown format; samples can be read from LJH"):
        read(tmp_path / "a.mat")


def test_one_cause_gives_one_message(tmp_path, calibration):
    path = save(tmp_path / "a.npy", np.zeros((300, 40), "u2"))
    with pytest.raises(MultipulseError, match=r"column 1: .*--records \(the like holds for 38 more") as error:
        fit(path, Calibration(channels=(calibration,)))
    assert len(error.value.failures) == 39
    assert len(str(error.value).splitlines()) == 2


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_interleaved_columns_give_the_events_of_each_alone(tmp_path, detector, calibration, suffix):
    samples = np.array([detector.observe(3000, 300, seed=n).recording.samples for n in range(9)], "u2")
    known = Calibration(channels=tuple(calibration.model_copy(update={"channel": n}) for n in range(9)))
    expected = fit(save(tmp_path / "rows.npy", samples), known)
    assert set(expected["channel"]) == set(range(9))
    np.testing.assert_array_equal(fit(save(tmp_path / f"a{suffix}", samples.T.copy()), known), expected)
    np.testing.assert_array_equal(fit(save(tmp_path / f"b{suffix}", samples), known), expected)


@pytest.mark.parametrize("form", ["U", "D", "1PJ", "1QD"])
def test_fits_records_are_sorted_by_pixel_and_joined_by_time(tmp_path, form):
    starts = {7: [0, 100, 180, 500], 2: [50, 900]}
    rows = [(3 + start * PERIOD, VALUES[0, start : start + 100], pixel) for pixel in starts for start in starts[pixel]]
    path = write_records(tmp_path / "a.fits", sorted(rows, key=lambda row: row[0]), form, DELTAT=PERIOD)
    for recording in open_recordings(path):
        kept = np.unique(np.add.outer(starts[recording.channel], np.arange(100)))
        assert whole(recording).samples.tolist() == VALUES[0, kept].tolist()
        np.testing.assert_array_equal(whole(recording).breaks, np.diff(kept, prepend=-9) > 1)
        np.testing.assert_allclose(recording.locate(np.arange(len(kept)))[1], 3 + kept * PERIOD, atol=1e-9, rtol=0)
    assert [recording.channel for recording in open_recordings(path)] == [2, 7]


@pytest.mark.parametrize("keys", [{"DEC_FAC": 1000}, {"NUMROW": 40, "P_ROW": 25}])
def test_xifusims_clock_and_its_long_records(tmp_path, keys):
    rows = [(0.0, VALUES[0, :100], 1), (0.0, VALUES[0, 100:200], 1), (1.0, VALUES[0, 200:300], 1)]
    path = write_records(tmp_path / "a.fits", rows, "D", "TESRECORDS", [30, 0, 0], TCLOCK=1e-8, **keys)
    (recording,) = open_recordings(path)
    assert recording.sample_period == pytest.approx(PERIOD)
    assert whole(recording).samples.tolist() == [*VALUES[0, :130], *VALUES[0, 200:300]]
    assert np.flatnonzero(whole(recording).breaks).tolist() == [0, 130]


def test_events_never_replace_the_records_that_they_came_from(tmp_path, calibration):
    path = write_records(tmp_path / "a.fits", [(0.0, VALUES[0], 0)], DELTAT=calibration.sample_period)
    with pytest.raises(MultipulseError, match="names an input file"):
        fit(tmp_path, Calibration(channels=(calibration,)), path)


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".fits"])
def test_files_are_read_in_blocks(tmp_path, suffix):
    stream, path = np.zeros(24_000_000, "u2"), tmp_path / f"a{suffix}"
    if suffix == ".fits":
        write_records(path, [(n, row, 1) for n, row in enumerate(stream.reshape(240, -1))], DELTAT=PERIOD)
    else:
        save(path, stream)
    tracemalloc.start()
    total = sum(len(block.samples) for block in open_recordings(path, PERIOD)[0].blocks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == len(stream)
    assert peak < stream.nbytes / 2


def test_what_is_over_a_limit_is_refused_without_being_read(monkeypatch, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("empty", (10**12,), "u2", chunks=(1000,))
        file.create_dataset("chunky", (10**9,), "u2", chunks=(10**9,))
        file.create_dataset("wide", (10**6, 5000), "u2")
    for name, cause in {"empty": "hardly any", "chunky": "chunks of over 256 MiB", "wide": "at most 4096"}.items():
        with pytest.raises(MultipulseError, match=cause):
            read(f"{tmp_path}/a.h5:{name}")
    monkeypatch.setattr(fits, "_MOST_ROWS", 1)
    with pytest.raises(MultipulseError, match="at most 1 records"):
        read(write_records(tmp_path / "a.fits", [(0.0, VALUES[0], 0)] * 2))
    monkeypatch.setattr(npz, "MOST_ARRAYS", 2)
    np.savez(tmp_path / "a.npz", *VALUES)
    with pytest.raises(MultipulseError, match="over 2 arrays"):
        read(tmp_path / "a.npz")
