"""Simulated data, and what the public functions make of them. Each result is made once, when it is first wanted."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from multipulse import cli, ground, model, sim

PERIOD, DECAY_TIME, RATE = 12.8e-6, 0.3e-3, 150.0
HEIGHT, ENERGY = 7000.0, 600.0
"""Of the strong line, in ADC counts and in eV."""
START = 1_700_000_000
"""The Unix time of the first sample."""
RECORD = 1000
DETECTOR = sim.Detector(decay_time=DECAY_TIME, rise_time=40e-6, lines=((HEIGHT, 0.8), (4000.0, 0.2)))
DETECTORS = {3: DETECTOR, 7: replace(DETECTOR, polarity=-1, baseline=52000.0)}
"""By channel."""

SLOW = ("compare", "demo", "tradeoff", "calibrate")
"""The results that take several seconds or need a Verilator build."""


def write_ljh(path, samples):
    """Writes one unbroken stream as the records of an LJH 2.2 file."""
    header = (
        "#LJH Memorial File Format\nSave File Format Version: 2.2.0\nNumber of rows: 1\n"
        f"Timebase: {PERIOD}\nPresamples: 0\nTotal Samples: {RECORD}\n#End of Header\n"
    )
    records = np.zeros(len(samples) // RECORD, [("frame", "<i8"), ("microseconds", "<i8"), ("samples", "<u2", RECORD)])
    records["frame"] = RECORD * np.arange(len(records))
    records["microseconds"] = START * 10**6 + np.rint(records["frame"] * PERIOD * 1e6).astype(int)
    records["samples"] = samples.reshape(-1, RECORD)
    path.write_bytes(header.encode() + records.tobytes())


def write_run(folder, samples):
    """Writes an LJH file for each channel and a state file with a pause, and returns each channel's truth."""
    folder.mkdir()
    truths = {channel: d.observe(samples, RATE, channel=channel) for channel, d in DETECTORS.items()}
    for channel, truth in truths.items():
        write_ljh(folder / f"run_chan{channel}.ljh", truth.recording.samples)
    states = {0.02: "START", 0.5: "IGNORE", 0.55: "sample µ"}
    lines = (f"{START * 10**9 + int(share * samples * PERIOD * 1e9)}, {name}\n" for share, name in states.items())
    (folder / "run_experiment_state.txt").write_text("".join(lines), "utf-8")
    return truths


class Examples:
    """A property with the name of a public function is its result, and any files are in the folder of that name."""

    def __init__(self, folder, calibration_file):
        self.folder, self.calibration_file = folder, calibration_file
        self.pulses, self.noise = folder / "pulses", folder / "noise"
        self.truths = write_run(self.pulses, 200_000)
        self.noise.mkdir()
        for channel, detector in DETECTORS.items():
            write_ljh(self.noise / f"noise_chan{channel}.ljh", detector.noise(50_000, channel=channel).samples)
        self.one_channel = self.pulses / "run_chan3.ljh"

    @cached_property
    def read_calibration(self):
        return ground.read_calibration(self.calibration_file)

    @cached_property
    def calibrate(self):
        return cli.calibrate(self.one_channel, self.noise, close_pairs=True, workers=1)

    @cached_property
    def fit(self):
        return cli.fit(self.pulses, self.calibration_file, self.folder / "events.csv", workers=1)

    @cached_property
    def fit_to_file(self):
        return cli.fit_to_file(self.one_channel, self.calibration_file, None)

    @cached_property
    def correct(self):
        return cli.correct(self.fit)

    @cached_property
    def spectrum(self):
        return cli.spectrum(self.fit, self.folder / "spectrum", lines=[ENERGY])

    @cached_property
    def tradeoff(self):
        return cli.tradeoff(self.one_channel, self.calibration_file, self.folder / "tradeoff", lengths=[2e-3])

    @cached_property
    def compare(self):
        return cli.compare(self.one_channel, self.calibration_file, self.folder / "compare")

    @cached_property
    def demo(self):
        return cli.demo(self.folder / "demo", seed=0)

    @cached_property
    def size(self):
        return cli.size(device="xqrku060")

    @cached_property
    def decode(self):
        return cli.decode(self.calibration_file.with_name("packets-2.bin"), self.calibration_file)

    @cached_property
    def open_recordings(self):
        return ground.open_recordings(self.pulses)

    @cached_property
    def fit_gaussian(self):
        return ground.fit_gaussian(np.random.default_rng(0).normal(100, 2, 1000), 100, 2)

    @cached_property
    def fit_segment(self):
        return model.fit_segment([1, 3, 2, 1], [[1, 0.5]], [1], self.ToeplitzNoise)

    @cached_property
    def observe(self):
        return DETECTOR.observe(1000, RATE)

    @cached_property
    def blocks(self):
        return list(self.ArrayRecording.blocks())

    @cached_property
    def extent(self):
        return self.read_calibration.channels[0].window.extent(256, 8, 8)

    PRESETS = sim.PRESETS
    Detector = DETECTOR
    Tes = sim.Tes()
    Parameters = model.Parameters()
    ArrayRecording = model.ArrayRecording(np.zeros(4, int), PERIOD)
    ToeplitzNoise = model.ToeplitzNoise([1.0])
    ArmaNoise = model.ArmaNoise([1, -0.5], [1, 0])
    ScaledNoise = model.ScaledNoise(ToeplitzNoise, [1.0])
    SomeChannelsFailed = model.SomeChannelsFailed(["a cause"], None)
