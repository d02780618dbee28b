"""A user's program for this release. It calls every public name with its arguments, and uses every flag.

It asks only for sensible results, so that a better calibration does not break it. Whatever would build more than the
default core is taken as far as its first refusal.
"""

import inspect
import shlex
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from released.examples import DECAY_TIME, DETECTOR, ENERGY, HEIGHT, PERIOD, RATE, START
from released.surface import command, load

from multipulse.cli import (
    build,
    calibrate,
    compare,
    correct,
    decode,
    demo,
    emulate,
    fit,
    fit_to_file,
    generate,
    run,
    self_test,
    simulate,
    simulated_tradeoff,
    size,
    spectrum,
    tradeoff,
)
from multipulse.ground import (
    fit_gaussian,
    fit_manganese,
    open_recordings,
    read_calibration,
    read_corrections,
    read_events,
    write_calibration,
    write_corrections,
    write_events,
)
from multipulse.model import (
    ArmaNoise,
    ArrayRecording,
    Calibration,
    ChannelCalibration,
    Flag,
    MultipulseError,
    Parameters,
    ScaledNoise,
    SegmentFit,
    SomeChannelsFailed,
    ToeplitzNoise,
    calibrate_channel,
    fit_fixed,
    fit_float,
    fit_segment,
)
from multipulse.sim import PRESETS, Detector, Tes

HERE = Path(__file__).parent
CALIBRATION = HERE / "files" / "calibration-2.json"


class Steps:
    """A user's own display of progress."""

    def __init__(self):
        self.begun = []

    @contextmanager
    def step(self, description, total=None):
        self.begun.append(description)
        yield lambda done: None


def assert_finds_the_line(events):
    assert np.median(events["height"][events["flags"] == 0]) == pytest.approx(HEIGHT, rel=0.02)


def test_simulating_a_linear_detector():
    detector = Detector(
        sample_period=1e-5,
        rise_time=5e-5,
        decay_time=5e-4,
        baseline=30000.0,
        polarity=-1,
        white_noise=3.0,
        slow_noise=4.0,
        ringing_noise=0.1,
        lines=((1000.0, 1.0),),
    )
    assert detector.shape(samples=np.arange(100.0)).max() == pytest.approx(1, abs=0.01)
    assert detector.noise(samples=20_000, seed=1, channel=2).samples.std() == pytest.approx(5, rel=0.2)
    observed = detector.observe(samples=20_000, rate=200, seed=1, channel=2, spacing=100)
    assert observed.recording.channel == 2 and np.diff(observed.arrivals).min() >= 100
    one = detector.record(samples=500, arrivals=np.array([100.0]), heights=np.array([1000.0]), seed=1, channel=2)
    assert one.recording.samples.min() == pytest.approx(29000, abs=40)


@pytest.mark.slow
def test_simulating_a_sensor():
    sensor = Tes(
        sample_period=1e-5,
        decay_time=1e-3,
        rise_time=5e-5,
        resolution=3.5,
        at_energy=600.0,
        full_scale=9000.0,
        temperature=0.1,
        bath=0.06,
        bath_drift=0.0,
        drift_period=50.0,
        alpha=55.0,
        beta=1.1,
    )
    recording = sensor.record(samples=2000, arrivals=np.array([500.0]), energies=np.array([600.0]), seed=1, channel=2)
    assert np.ptp(recording.samples) == pytest.approx(sensor.pulse(energy=600.0).max(), rel=0.1)

    preset = PRESETS["xifu"]
    assert len(preset.observe(samples=5000, rate=500, seed=1, channel=2).recording) == 5000
    assert len(preset.expose(photons=100, rate=500, seed=1).heights) == pytest.approx(100, abs=40)
    assert preset.noise(samples=1000, seed=1, channel=2).channel == 2
    assert preset.calibrate(seed=1, order=3, basis=2, close_pairs=False).whitener.order == 3


def test_fitting_one_segment_exactly():
    template = DETECTOR.shape(np.arange(100.0))
    samples = 50 + 3 * np.pad(template, (10, 40)) + 2 * np.pad(template, (30, 20))
    arma = ArmaNoise(ar=[1, -0.5], ma=[1, 0.2], white_rms=2.0)
    toeplitz = ToeplitzNoise(autocovariance=arma.autocovariance(lags=150))
    assert arma.whiten(samples=samples).shape == (150,)
    assert arma.gram(columns=samples[:, None]) == pytest.approx(toeplitz.gram(columns=samples[:, None]))
    for noise in (arma, toeplitz, ScaledNoise(at_rest=toeplitz, scales=np.linspace(1, 2, 150))):
        found = fit_segment(samples=samples, basis=[template], onsets=[10, 30], noise=noise)
        assert (found.baseline, *found.heights) == pytest.approx((50, 3, 2))
    made = SegmentFit(baseline=0.0, amplitudes=np.ones((1, 1)), covariance=4 * np.eye(2), model=samples)
    assert made.sigmas.tolist() == [2]


def test_calibrating_and_fitting_arrays(examples, tmp_path):
    truth, done = examples.truths[3], []
    samples = truth.recording.samples
    recording = ArrayRecording(samples=samples, sample_period=PERIOD, channel=5, record_length=None, name="mine")
    channel = calibrate_channel(
        pulses=recording, noise=DETECTOR.noise(50_000), order=3, trigger_length=5, basis=3, close_pairs=True
    )
    assert (channel.channel, channel.whitener.order, channel.trigger.length, len(channel.basis)) == (5, 3, 5, 3)
    assert channel.decay_time == pytest.approx(DECAY_TIME, rel=0.2)

    copy = ChannelCalibration(**{name: getattr(channel, name) for name in load(CALIBRATION)["channels"][0]})
    write_calibration(calibration=Calibration(channels=(copy,)), path=tmp_path / "cal.json")
    (channel,) = read_calibration(path=tmp_path / "cal.json").channels
    parameters = Parameters(pulses=4).grown_for(channels=[channel])
    assert (parameters.basis_vectors, parameters.close_pairs) == (3, 1)

    events = fit_fixed(recording=recording, calibration=channel, parameters=parameters, advance=done.append)
    assert_finds_the_line(events)
    assert sum(done) == len(recording) and np.mean(events["flags"] & Flag.CLIPPED) == 0
    arrivals = np.unique(np.rint(events["sample"]).astype(int))
    assert_finds_the_line(
        fit_float(recording=recording, calibration=channel, parameters=parameters, arrivals=arrivals, advance=None)
    )


def test_choosing_every_parameter():
    values = load(HERE / "files" / "manifest.json")["parameters"]
    parameters = Parameters(**values)
    assert {name: getattr(parameters, name) for name in values} == values
    assert (parameters.lane.channels, parameters.extras) == (3, ("amplitude_2", "amplitude_3"))
    assert parameters.knot_bits(vector=0) >= parameters.table_bits


def test_opening_recordings(examples):
    failures = []
    first, second = open_recordings(
        paths=examples.pulses, sample_period=PERIOD, noise=False, npy_period=None, failures=failures
    )
    assert (first.channel, second.channel, failures) == (3, 7, [])
    samples = np.concatenate([block.samples for block in first.blocks()])
    assert np.array_equal(samples, examples.truths[3].recording.samples)
    assert first.locate(positions=np.zeros(1))[1] == pytest.approx(START, abs=1e-3)


def test_fitting_lines():
    random = np.random.default_rng(0)
    line = fit_gaussian(values=random.normal(500, 2, 3000), centre=501, sigma=3)
    assert (line.centre.value, line.fwhm.value) == pytest.approx((500, 4.71), abs=0.3)
    energies = PRESETS["mn"].photons(random, 5000) + random.normal(0, 4 / 2.355, 5000)
    assert fit_manganese(energies=energies, centre=5899.0, sigma=2.0).fwhm.value == pytest.approx(4, abs=1)


def test_from_files_to_a_spectrum(examples, tmp_path):
    steps, local = Steps(), {"scheduler": None, "workers": 1}
    calibration = calibrate(
        pulses=examples.one_channel,
        noise=examples.noise,
        output=tmp_path / "cal.json",
        sample_period=PERIOD,
        order=3,
        trigger_length=5,
        basis=2,
        close_pairs=False,
        progress=steps,
        **local,
    )
    options = {"engine": "fixed", "sample_period": PERIOD, "parameters": Parameters(), "port": None, "baud": 115200}
    options |= {"progress": steps, **local}
    events = fit(data=examples.one_channel, calibration=calibration, output=tmp_path / "events.fits", **options)
    assert_finds_the_line(events)
    assert np.array_equal(read_events(path=tmp_path / "events.fits")["height"], events["height"])

    parts = []
    counts = fit_to_file(
        data=[examples.one_channel], calibration=tmp_path / "cal.json", output=None, watch=parts.append, **options
    )
    assert (counts.events, counts.flagged) == (sum(map(len, parts)), np.count_nonzero(events["flags"]))

    write_events(events=events, path=tmp_path / "events.parquet", good_times=np.array([[START, START + 3.0]]))
    corrected, corrections = correct(
        events=tmp_path / "events.parquet",
        output=tmp_path / "corrected.csv",
        corrections=None,
        save=tmp_path / "saved.json",
        paper_only=True,
        cut="time",
        progress=steps,
        **local,
    )
    write_corrections(corrections=corrections, path=tmp_path / "copy.json")
    assert read_corrections(path=tmp_path / "copy.json") == read_corrections(tmp_path / "saved.json")
    assert corrections.channels[0].apply(events=events, heights=None) == pytest.approx(corrected["corrected"])

    result = spectrum(events=corrected, output=None, lines=ENERGY, cut="none", decay_time=DECAY_TIME, states="START")
    (line,) = result.named_fits().values()
    assert result.unit == "eV" and line.centre.value == pytest.approx(ENERGY, rel=0.01)
    assert result.histogram().dtype.names[:3] == ("low", "high", "counts")
    assert result.channels[0].scale(heights=np.array([HEIGHT])) == pytest.approx(ENERGY, rel=0.02)
    assert steps.begun


def test_one_bad_channel_does_not_cost_the_others(examples, tmp_path):
    (tmp_path / "bad_chan7.ljh").write_text("This is not an LJH file.")
    files = [examples.one_channel, tmp_path / "bad_chan7.ljh"]
    with pytest.raises(SomeChannelsFailed) as raised:
        fit(files, CALIBRATION)
    assert isinstance(raised.value, MultipulseError) and isinstance(raised.value, ValueError)
    assert len(raised.value.failures) == 1 and set(raised.value.result["channel"]) == {3}
    assert SomeChannelsFailed(failures=["why"], result=1).result == 1
    assert command("fit", *files, "-c", CALIBRATION, "-o", tmp_path / "events.csv")[0] == 3


@pytest.mark.slow
def test_weighing_the_methods(examples):
    common = {"output": None, "lengths": [2e-3], "paper_only": True, "progress": Steps()}
    (measured,) = tradeoff(
        data=examples.one_channel, calibration=CALIBRATION, lines=[ENERGY], sample_period=PERIOD, **common
    )
    point = measured.with_cut(cut="none")
    assert measured.rate == pytest.approx(RATE, rel=0.2) and measured.share(point=point) > 0.7
    assert measured.usable_rate(point=point) <= measured.rate
    rival = measured.rival(ours=point)
    assert rival is None or rival in measured.points
    (simulated,) = simulated_tradeoff(
        preset="xifu",
        rate=500,
        photons=300,
        seed=1,
        lines="MnKa",
        sample_period=8e-6,
        basis=2,
        close_pairs=False,
        **common,
    )
    assert simulated.rate == pytest.approx(500, rel=0.25)


@pytest.mark.slow
def test_checking_the_verilog(examples, tmp_path):
    common = {"sample_period": PERIOD, "parameters": Parameters(), "progress": Steps()}
    comparison = compare(data=examples.one_channel, calibration=CALIBRATION, output=None, **common)
    assert comparison.first_difference is None and comparison.cycles > 0
    assert_finds_the_line(comparison.channels[0].rtl)
    from_verilog = fit(examples.one_channel, CALIBRATION, engine="rtl")
    assert np.array_equal(from_verilog["height"], comparison.channels[0].fixed["height"])

    comparison = run(
        pulses=examples.one_channel,
        noise=examples.noise,
        output=tmp_path,
        order=3,
        trigger_length=5,
        basis=2,
        close_pairs=False,
        lines=[ENERGY],
        **common,
    )
    assert comparison.summary()["rtl_equals_fixed"] and (tmp_path / "report.html").exists()


@pytest.mark.slow
def test_the_demo(examples):
    inspect.signature(demo).bind(output="folder", seed=0, progress=Steps())
    comparison, truths = examples.demo
    assert comparison.first_difference is None
    assert all(truth.pulses > 100 and truth.score.right > 0.8 for truth in truths)


def test_decoding_telemetry():
    telemetry = decode(path=HERE / "files" / "packets-2.bin", calibration=None, sample_period=PERIOD)
    assert set(telemetry.events["channel"]) == {0, 1}
    assert telemetry.events["time"] == pytest.approx(telemetry.events["sample"] * PERIOD)
    assert telemetry.housekeeping["events"].sum() == len(telemetry.events)


def test_sizing_an_array():
    sizing = size(channels=32, sample_period=1e-5, decay_time=1e-3, rate=100, device="xqrku060", clock=1e8, fill=0.6)
    assert sizing.fits and sizing.parameters.channels == 32 and sizing.highest_rate >= 100
    assert size(calibration=CALIBRATION, pulses=4).parameters.pulses == 4


def test_hardware_that_cannot_work_is_refused(tmp_path):
    common = {"output": tmp_path / "out", "parameters": Parameters(), "progress": Steps()}
    with pytest.raises(MultipulseError, match="MHz"):
        generate(calibration=CALIBRATION, sample_period=1e-8, decay_time=DECAY_TIME, clock=50e6, **common)
    with pytest.raises(MultipulseError, match="no-such-board"):
        build(board="no-such-board", sample_period=PERIOD, clock=50e6, baud=115200, seed=2, **common)
    with pytest.raises(MultipulseError, match="no-such-block"):
        simulate(block="no-such-block", waves=True, seed=1, **common)
    with pytest.raises(MultipulseError, match="no-such-port"):
        self_test(port=str(tmp_path / "no-such-port"), baud=115200, frames=1000, progress=Steps())
    inspect.signature(emulate).bind(parameters=Parameters())


_LEARNING = "--noise {noise} --sample-period 12.8us --order 3 --trigger-length 5"
_CORE = "--core {files}/size.json --channels 2 --order 4 --template-length 512 --basis 3 --close-pairs --harden"
_ARRAY = "--sample-period 12.8us --decay 1ms --rate 100 --clock 100MHz --lanes 1"
_FIT = "{pulses} --calibration {cal} --sample-period 12.8us --pulses 8 --core {files}/size.json"

WORKING = {
    "--version": None,
    "boards": None,
    f"calibrate {{pulses}} {_LEARNING} --basis 3 --close-pairs --workers 1 --output cal.json": "cal.json",
    f"fit {_FIT} --engine fixed --workers 1 --output events.parquet": "events.parquet",
    "fit {pulses} -c {cal} -o events.fits": "events.fits",
    "correct {events} --save saved.json --paper-only --cut time --workers 1 --output new.csv": "saved.json",
    "correct {events} --apply {files}/corrections.json -o new.csv": "new.csv",
    "spectrum {events} --line 600 --cut none --decay-time 0.3ms --state START --output out": "out/energies.csv",
    "size --channels 8 --device xqrku060 --fill 0.8 --pulses 4 --order 4 --template-length 2048 --basis 3 "
    f"--close-pairs --harden {_ARRAY} --output size.json": "size.json",
    "size --calibration {cal}": None,
    "decode {files}/packets-2.bin --calibration {cal} --sample-period 12.8us --housekeeping counters.csv "
    "--output events.csv": "counters.csv",
}
"""Each command line, and a file that it writes."""

WORKING_SLOWLY = {
    f"compare {_FIT}": None,
    "tradeoff {pulses} --calibration {cal} --line 600 --length 2ms --sample-period 12.8us --paper-only "
    "--output out": "out/tradeoff.json",
}

REFUSED = {
    "demo --seed 1 --output {cal}/out": "calibration-2.json",
    f"run {{pulses}} {_LEARNING} --basis 9 --close-pairs --line 600 --pulses 8 --core {{files}}/size.json "
    "--output out": "basis",
    "compare absent.ljh -c {cal} --output out": "absent.ljh",
    "calibrate {pulses} --scheduler unused:// --workers 1 -o cal.json": "--scheduler",
    "fit {pulses} -c {cal} --scheduler unused:// --workers 1 -o events.csv": "--scheduler",
    "correct {events} --scheduler unused:// --workers 1 -o new.csv": "--scheduler",
    "fit {pulses} -c {cal} --engine board --port no-such-port --baud 115200 -o events.csv": "no-such-port",
    "tradeoff absent.ljh --noise {noise} --basis 3 --close-pairs -o out": "absent.ljh",
    "tradeoff --preset no-such-preset --rate 100 --photons 100 --seed 1 -o out": "no-such-preset",
    f"generate --calibration {{cal}} --device xqrku060 {_ARRAY} {_CORE} --pulses 0 --output out": "pulses",
    f"build --board xqrku060 --calibration {{cal}} --baud 115200 --seed 2 {_ARRAY} {_CORE} --pulses 0 "
    "--output out": "pulses",
    f"simulate no-such-block --waves --seed 1 {_CORE} --pulses 4 --output out": "no-such-block",
    f"emulate {_CORE} --pulses 0": "pulses",
    "self-test --port no-such-port --baud 115200": "no-such-port",
}
"""Each command line, and a word of its refusal. One that was not understood would give the status 2 instead."""


@pytest.fixture
def shell(examples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(examples.fit)
    paths = {"pulses": examples.one_channel, "noise": examples.noise, "events": examples.folder / "events.csv"}
    paths |= {"cal": CALIBRATION, "files": HERE / "files"}
    return lambda line: command(*(word.format(**paths) for word in shlex.split(line)))


def name_of(line):
    return line.split()[0]


@pytest.mark.parametrize(
    "line", [*WORKING, *(pytest.param(line, marks=pytest.mark.slow) for line in WORKING_SLOWLY)], ids=name_of
)
def test_a_command_works(line, shell):
    status, printed = shell(line)
    assert status == 0 and printed, printed
    written = (WORKING | WORKING_SLOWLY)[line]
    assert written is None or Path(written).stat().st_size > 0


@pytest.mark.parametrize("line", REFUSED, ids=name_of)
def test_a_command_is_understood_and_then_refused(line, shell):
    status, printed = shell(line)
    assert status == 1 and REFUSED[line] in printed, printed


def test_the_command_lines_above_use_every_flag():
    lines = [shlex.split(line) for line in WORKING | WORKING_SLOWLY | REFUSED]
    for name, recorded in load(HERE / "commands.json")["commands"].items():
        used = {word for words in lines if words[0] == name or not name for word in words}
        assert used and not recorded["options"].keys() - used, name


@pytest.mark.slow
def test_the_package_runs_as_a_program(tmp_path):
    result = subprocess.run([sys.executable, "-m", "multipulse.cli", "boards"], cwd=tmp_path, capture_output=True)
    assert result.returncode == 0 and b"xqrku060" in result.stdout
