import os
import signal
import threading
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

from bench.support.detector_files import write_ljh
from bench.support.event_tables import made_up_events
from multipulse import calibrate, correct, fit, fit_to_file
from multipulse.api import fitting
from multipulse.ground import read_calibration, read_events
from multipulse.ground.files.samples import npy
from multipulse.model import ArrayRecording, Calibration, MultipulseError, SomeChannelsFailed, fit_float

CHANNELS = 10


@pytest.fixture(scope="module")
def streams(detector):
    return [detector.observe(40_960, 100, channel=n).recording.samples for n in range(CHANNELS)]


@pytest.fixture
def known(calibration):
    return Calibration(channels=tuple(calibration.model_copy(update={"channel": n}) for n in range(CHANNELS)))


@pytest.fixture
def data(tmp_path, streams, detector):
    (tmp_path / "data").mkdir()
    for n, stream in enumerate(streams):
        write_ljh(
            tmp_path / f"data/run_chan{n}.ljh", stream, range(0, 40_960, 1024), 1024, period=detector.sample_period
        )
    return tmp_path / "data"


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".fits"])
@pytest.mark.slow
def test_many_workers_write_what_one_returns(data, known, tmp_path, suffix):
    events, counts = fit(data, known, workers=1), fit_to_file(data, known, tmp_path / f"e{suffix}", workers=4)
    assert counts.events == len(events) > 400
    np.testing.assert_array_equal(read_events(tmp_path / f"e{suffix}"), events)
    assert {path.name for path in tmp_path.iterdir()} == {"data", f"e{suffix}"}


def test_the_columns_of_a_wide_array_are_each_their_own_channel(monkeypatch, tmp_path, streams, known):
    np.save(tmp_path / "array.npy", np.column_stack(streams).astype(">u2"))
    monkeypatch.setattr(npy, "READ_BYTES", 100_000)
    alone = [
        fit_float(ArrayRecording(s, c.sample_period, c.channel), c)
        for s, c in zip(streams, known.channels, strict=True)
    ]
    np.testing.assert_array_equal(fit(tmp_path / "array.npy", known), np.concatenate(alone))


def test_bad_channels_are_reported_and_the_rest_are_written(data, known, tmp_path):
    (data / "run_chan2.ljh").write_text("#LJH Memorial File Format\n")
    (data / "run_chan3.ljh").rename(data / "run_chan77.ljh")
    (data / "run_chan4.ljh").unlink()
    np.save(data / "run_chan4.npy", np.full(1000, np.nan))
    with pytest.raises(SomeChannelsFailed) as raised:
        fit(data, known, tmp_path / "e.csv")
    causes = (
        "chan2.ljh: the header is cut off",
        "chan77.ljh: the calibration has no channel 77",
        "chan4.npy: sample 0",
    )
    assert [cause in failure for cause, failure in zip(causes, raised.value.failures, strict=True)] == [True] * 3
    assert set(raised.value.result["channel"]) == {0, 1, 5, 6, 7, 8, 9}
    np.testing.assert_array_equal(read_events(tmp_path / "e.csv"), raised.value.result)


@pytest.mark.slow
def test_a_dead_channel_does_not_stop_a_calibration(tmp_path, detector):
    np.save(tmp_path / "run_chan1.npy", detector.observe(200_000, 60).recording.samples)
    np.save(tmp_path / "run_chan2.npy", np.full(50_000, 1000))
    with pytest.raises(SomeChannelsFailed, match=r"run_chan2\.npy") as raised:
        calibrate(tmp_path, None, tmp_path / "cal.json", sample_period=12.8e-6, order=1, workers=2)
    assert read_calibration(tmp_path / "cal.json") == raised.value.result
    assert [c.channel for c in raised.value.result.channels] == [1]


@pytest.mark.slow
def test_an_interrupted_run_resumes_and_does_again_only_what_changed(monkeypatch, data, known, tmp_path):
    whole, real, fitted, stop = fit(data, known), fitting.stream_events, [], {6}

    def spy(recording, *arguments, **options):
        if recording.channel in stop:
            raise KeyboardInterrupt
        fitted.append(recording.channel)
        return real(recording, *arguments, **options)

    monkeypatch.setattr(fitting, "stream_events", spy)
    with pytest.raises(KeyboardInterrupt):
        fit(data, known, tmp_path / "e.csv", workers=1)
    assert not (tmp_path / "e.csv").exists()
    stop.clear()
    os.utime(data / "run_chan1.ljh", (1, 1))
    np.testing.assert_array_equal(fit(data, known, tmp_path / "e.csv", workers=1), whole)
    assert fitted == [0, 1, 2, 3, 4, 5, 1, 6, 7, 8, 9]
    assert {path.name for path in tmp_path.iterdir()} == {"data", "e.csv"}


@pytest.mark.long
def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(data, known, tmp_path):
    events, killed = np.concatenate([made_up_events(200, n, channel=n)[0] for n in range(3)]), []
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        processes = client.run(os.getpid)

        def kill_a_busy_worker():
            deadline = time.monotonic() + 60
            while not killed and time.monotonic() < deadline:
                for address in [address for address, tasks in client.processing().items() if tasks][:1]:
                    os.kill(processes[address], signal.SIGKILL)
                    killed.append(address)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        fitted = fit(data, known, tmp_path / "e.csv", scheduler=cluster.scheduler_address)
        killer.join()
        corrected = correct(events, tmp_path / "c.csv", scheduler=cluster.scheduler_address)[0]
        learned = calibrate(data / "run_chan0.ljh", order=1, scheduler=cluster.scheduler_address)
    assert killed
    np.testing.assert_array_equal(fitted, fit(data, known))
    np.testing.assert_array_equal(corrected, correct(events)[0])
    np.testing.assert_allclose(
        learned.channels[0].basis, calibrate(data / "run_chan0.ljh", order=1).channels[0].basis, atol=1e-8
    )


def test_a_bad_scheduler_address_is_an_error_that_leaves_nothing(data, known, tmp_path):
    with pytest.raises(MultipulseError, match="no Dask scheduler answers"):
        fit(data, known, tmp_path / "e.csv", scheduler="nonsense://127.0.0.1")
    assert [path.name for path in tmp_path.iterdir()] == ["data"]
