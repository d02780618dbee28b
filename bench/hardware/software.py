"""The software engines' speed, and how time and memory grow: 2 minutes a part, on an idle machine with 7 GB of disk."""

import os
import platform
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from timeit import repeat, timeit

import numpy as np

from bench.evidence.results import Result, Run, Table
from multipulse import fit_to_file
from multipulse.ground import write_calibration
from multipulse.model import Calibration, calibrate_channel
from multipulse.sim import Detector

SOURCES = ("model", "ground/files", "api/fitting.py", "api/support", "sim/detectors/linear.py")
PARTS = ("speed", "growth", "memory")

DETECTOR, PER_DECAY, RECORD = Detector(), 0.05, 1024


class Workload:
    """One stretch of simulated samples, the `tile`, which longer files repeat. The files go into `folder`."""

    def __init__(self, folder: Path, tile: int) -> None:
        self.folder, self.tile, self.output = folder, tile, folder / "events.csv"
        self.samples = DETECTOR.observe(tile, PER_DECAY / DETECTOR.decay_time, 1).recording.samples.astype(np.uint16)
        self.channel = calibrate_channel(DETECTOR.observe(800_000, 30).recording, DETECTOR.noise(300_000))

    def calibration(self, channels: int) -> Calibration:
        return Calibration(channels=tuple(self.channel.model_copy(update={"channel": n}) for n in range(channels)))

    def write_ljh(self, name: str, samples: int) -> Path:
        """Write a continuous LJH file of version 2.2."""
        keys = {"Save File Format Version": "2.2.0", "Timebase": DETECTOR.sample_period, "Total Samples": RECORD}
        header = "\n".join(f"{key}: {value}" for key, value in keys.items())
        layout = [("frame", "<i8"), ("time", "<i8"), ("samples", "<u2", RECORD)]
        records = np.zeros(min(samples, self.tile) // RECORD, layout)
        records["samples"] = self.samples[: len(records) * RECORD].reshape(-1, RECORD)
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        with path.open("wb") as file:
            file.write(f"#LJH Memorial File Format\n{header}\n#End of Header\n".encode())
            for start in range(0, samples, self.tile):
                records["frame"] = start + RECORD * np.arange(len(records))
                records["time"] = records["frame"] * DETECTOR.sample_period * 1e6
                records[: (samples - start) // RECORD].tofile(file)
        return path

    def write_channels(self, channels: int, samples: int) -> Path:
        """Write an LJH file for each channel, and return their folder."""
        for channel in range(channels):
            self.write_ljh(f"{channels}/run_chan{channel}.ljh", samples)
        return self.folder / str(channels)


def five_lags(records: np.ndarray, step: int) -> None:
    """Compute what mass2's five-lag filter does, on `step` records at a time. mass2 takes 10,000 (commit 83abac6)."""
    weights = np.random.default_rng(0).normal(size=RECORD - 4)
    for start in range(0, len(records), step):
        for lag in range(5):
            np.matmul(records[start : start + step, lag : lag + len(weights)], weights)


def _machine() -> str:
    named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{os.cpu_count()} cores of {named[1] if named else platform.machine()}"


def speed(load: Workload) -> Result:
    samples, records = 8 * load.tile, np.tile(load.samples, 8).reshape(-1, RECORD)
    one = partial(fit_to_file, load.write_channels(1, samples), load.calibration(1), load.output)
    many = partial(fit_to_file, load.write_channels(16, samples // 16), load.calibration(16), load.output)
    jobs = {
        "Five-lag filter, 10,000 records at a time as in mass2": partial(five_lags, records, 10_000),
        "The same, 64 records at a time, which stay in the cache": partial(five_lags, records, 64),
        "`float`, one file": one,
        "`float`, one file, on one core": partial(one, workers=1),
        "`float`, 16 files": many,
        "`fixed`, one file": partial(one, engine="fixed"),
        "`fixed`, 16 files": partial(many, engine="fixed"),
    }
    # The jobs take turns, so that a machine whose speed wanders treats them alike.
    times = np.min([[timeit(job, number=1) for job in jobs.values()] for _ in range(5)], axis=0)
    seconds, baseline = dict(zip(jobs, times, strict=True)), times[0]
    rows = [(name, f"{samples / taken / 1e6:.0f}", f"{baseline / taken:.2f}") for name, taken in seconds.items()]
    floating, fixed = seconds["`float`, one file"], seconds["`fixed`, one file"]
    return Result(
        f"Each speed is the best of five turns on {_machine()}. The data are {samples / 1e6:.0f} million simulated "
        f"samples at {PER_DECAY} pulses per decay time, with a whitener of order {load.channel.whitener.order}. `fit` "
        "reads LJH files and writes a CSV table. The baseline is what mass2's five-lag filter computes (commit "
        "83abac6), in numpy, on records that are already in memory.",
        {
            "On one file `float` has 0.9 of the baseline's speed, a margin of a quarter.": baseline / floating >= 0.9,
            "`fixed` has half the speed of `float`, a margin of a quarter.": floating / fixed >= 0.5,
        },
        {"speed": Table(("Job", "Million samples a second", "Over the baseline"), rows)},
    )


def growth(load: Workload) -> Result:
    def timed(data: Path, channels: int) -> float:
        return min(repeat(partial(fit_to_file, data, load.calibration(channels), load.output), number=1, repeat=3))

    longer = [timed(load.write_channels(1, tiles * load.tile), 1) for tiles in (3, 30)]
    files, columns, samples = [], [], load.tile // 8
    for channels in (20, 200):
        files.append(timed(load.write_channels(channels, samples), channels))
        np.save(load.folder / "array.npy", np.repeat(load.samples[:samples, None], channels, axis=1))
        columns.append(timed(load.folder / "array.npy", channels))
    times = {"Samples": longer, "Channels, as files": files, "Channels, as columns of one `.npy` file": columns}
    factors = {name: large / small for name, (small, large) in times.items()}
    rows = [(name, f"{factor:.1f}") for name, factor in factors.items()]
    return Result(
        "Growth is that of the best of three runs of the `float` engine, from 50 to 500 million samples and from 20 to "
        "200 channels.",
        {"Ten times the data take under 12 times as long, a margin of a fifth over ten.": max(factors.values()) < 12},
        {"growth": Table(("Ten times the", "Multiplies the time by"), rows)},
    )


def memory(load: Workload) -> Result:
    write_calibration(load.calibration(1), load.folder / "cal.json")
    # A child's own count would start from this process's size, so it reports the peak of its new address space.
    peak_line = "next(line for line in open('/proc/self/status') if 'VmHWM' in line)"
    report = f"import atexit; atexit.register(lambda: print({peak_line}))"
    peaks = {}
    for tiles in (12, 128):
        data = load.write_ljh("run_chan0.ljh", tiles * load.tile)
        arguments = ["fit", data, "-c", load.folder / "cal.json", "-o", load.output]
        command = [sys.executable, "-c", f"{report}; from multipulse.cli.main import main; main()", *arguments]
        kibibytes = int(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-2])
        peaks[f"{data.stat().st_size / 1e9:.1f} GB"] = kibibytes * 1024 / 1e6
    return Result(
        "Memory is the peak resident size of the `fit` command with the `float` engine, as Linux reports it.",
        {"`fit` needs under 400 MB for either file, a margin of three tenths.": max(peaks.values()) < 400},
        {"memory": Table(("LJH file", "Peak memory"), [(size, f"{peak:.0f} MB") for size, peak in peaks.items()])},
    )


def measure(run: Run) -> Result:
    part = {"speed": speed, "growth": growth, "memory": memory}[run.part]
    with tempfile.TemporaryDirectory(dir=run.folder) as scratch:
        result = part(Workload(Path(scratch), 1 << 17 if run.quick else 1 << 24))
    # On little data the time goes on starting up, so a quick run says nothing about speed.
    return replace(result, claims={}) if run.quick and run.part == "speed" else result
