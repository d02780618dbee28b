import numpy as np
import pytest
from scipy.signal import lfilter

from multipulse import simulate
from multipulse.model import MultipulseError, Parameters
from multipulse.model.engines.frontend.trigger import Trigger
from multipulse.model.fixed.io.image import Image, load_sequence
from multipulse.model.spec.calibration import Lineariser, RestingLevel
from multipulse.model.spec.registers import register_map
from multipulse.model.spec.stream import Block
from multipulse.sim.benches.expected import Expected
from multipulse.sim.benches.stimulus import example_channel

CORE = Parameters(lineariser=1)
PLAIN = example_channel(0, 0, Parameters())[0]
REST, TOP, STEEPEST = 9000, 2**23 / 400, 2**21 / 500
TERMS = np.random.default_rng(0).normal(0, 2000, (6, 5))
LINEARISER = Lineariser(
    rest=RestingLevel(level=REST, block=3, step=8, reach=3, slack=3, jump=60),
    highest=TOP,
    steepest=STEEPEST,
    gain=0.875,
    rates=(1 / 4, 1 / 32, 1 / 128),
    terms=TERMS.tolist(),
    weights=np.linspace(1, 0.25, 16).tolist(),
)
TIME = np.arange(6000)


def through(samples, lineariser=LINEARISER, breaks=TIME == 0):
    """Return the output, which samples are clipped, and which are breaks."""
    marked = Trigger(PLAIN.model_copy(update={"lineariser": lineariser})).push(
        Block(np.rint(samples).astype(int), breaks)
    )
    return marked.values[-len(TIME) :], marked.notes[-len(TIME) :] & 1 != 0, marked.marks & 1 != 0


def pulse(onset, height):
    lag = (TIME - onset).clip(0)
    return height * (np.exp(-lag / 30) - np.exp(-lag / 5)) / 0.58


@pytest.mark.slow
@pytest.mark.parametrize("cycles", [6, 1])
def test_the_hardware_equals_the_model_under_random_stalls(cycles):
    assert simulate("lineariser", parameters=Parameters(sample_cycles=cycles)) == {"lineariser": None}


@pytest.mark.slow
def test_the_benchs_stimulus_reaches_jumps_doubts_and_both_ends_of_the_output():
    streams = Expected(CORE, 0).streams
    breaks, given = (sum(sample["break"] for sample in streams[name]) for name in ("linear", "samples"))
    assert breaks > given + 6
    assert {-16384, 114687} <= {sample["value"] for sample in streams["linear"]}
    assert len({sample["damping"] for sample in streams["sums"]}) > 20


def test_the_output_follows_the_equations():
    x = np.rint(pulse(500, 9000) + pulse(540, 7000))
    last = np.append(0, x[:-1])
    u, d = (x + last) / 2 / TOP, (x - last) / STEEPEST
    parts = [
        sum(
            term * u ** max(degree - power, 0) * d ** min(power, degree)
            for degree, term in zip(range(6, 1, -1), row, strict=True)
        )
        for power, row in zip((0, 1, 2, 3, 0, 0), TERMS, strict=True)
    ]
    alpha, beta, gamma = LINEARISER.rates
    poles = [1, alpha - 2, 1 - alpha + alpha * beta]
    w = lfilter([alpha, -alpha], poles, sum(parts[:4])) + lfilter([0, alpha * beta], poles, parts[4])
    errors = through(REST + x)[0] - (REST + 0.875 * x + w + lfilter([gamma], [1, gamma - 1], parts[5]))
    assert np.abs(w).max() > 300
    # The resting level moves by a count as the tails pass, and the output is cut to whole counts.
    assert np.abs(errors).max() < 2


@pytest.mark.parametrize(
    ("signal", "flagged"),
    [(pulse(500, 0.95 * TOP), False), (pulse(500, 1.05 * TOP), True), (-pulse(500, 0.2 * TOP), True)],
    ids=["inside", "too high", "too low"],
)
def test_a_signal_beyond_the_range_is_marked(signal, flagged):
    gentle = LINEARISER.model_copy(update={"steepest": 4 * STEEPEST})
    assert through(REST + signal, gentle)[1][100:].any() == flagged


def test_a_rise_that_is_steeper_than_any_that_was_learned_is_marked():
    assert through(REST + 1.1 * STEEPEST * (TIME == 500))[1][500]


def test_samples_are_marked_until_the_sensor_has_been_seen_at_rest():
    clipped = through(REST + pulse(-10, 5000))[1]
    assert clipped[:100].all() and not clipped[400:].any()


@pytest.mark.parametrize(
    "shift", [40 * TIME / 3000, 3000.0 * (TIME > 1000), -900.0 * (TIME > 1000)], ids=["drift", "up", "down"]
)
def test_a_pulse_is_the_same_after_the_resting_level_has_moved(shift):
    steady, moved = (through(REST + level + pulse(5000, 15_000)) for level in (0, shift))
    late = slice(4900, 5300)
    # Had the level not been followed, the nonlinear part would change by over 30 counts.
    assert np.ptp((moved[0] - shift - steady[0])[late]) < 8
    assert not moved[1][late].any()
    assert moved[2].sum() == 1 + (np.abs(np.diff(shift)).max() > 60)


def test_terms_that_could_overflow_are_refused():
    huge = LINEARISER.model_copy(update={"terms": (1000 * TERMS).tolist()})
    with pytest.raises(MultipulseError, match="could overflow"):
        Image.of(PLAIN.model_copy(update={"lineariser": huge}), CORE)


def test_a_core_without_one_refuses_a_calibration_that_has_one():
    with pytest.raises(MultipulseError, match="--no-linearise"):
        load_sequence([PLAIN.model_copy(update={"lineariser": LINEARISER})], Parameters())


def test_older_writes_load_a_core_that_has_one_and_turn_it_off():
    assert load_sequence([PLAIN], CORE) == load_sequence([PLAIN], Parameters())
    assert "Writing invert sets it to 0" in register_map(CORE)["use_lineariser"].meaning


def test_a_saturated_sensor_is_not_taken_for_a_jump_but_a_level_that_stays_as_high_is():
    plateaus = (TIME > 500) & (TIME < 5000) & (TIME % 200 < 150)
    values, clipped, breaks = through(REST + 15_000 * plateaus)
    assert breaks[1:].sum() == 0 and abs(values[-1] - REST) <= 1 and not clipped[5100:].any()
    values, clipped, breaks = through(REST + 15_000 * (TIME > 500))
    assert breaks[1:].sum() == 1 and abs(values[-1] - REST - 15_000) <= 1
    assert clipped[540 : np.flatnonzero(breaks)[-1]].all() and not clipped[1000:].any()


def test_a_high_jump_is_followed_in_records_that_are_too_short_to_show_it_alone():
    records = sum(pulse(onset, 3000) * (onset // 200 == TIME // 200) for onset in range(80, len(TIME), 200))
    values, clipped, _ = through(REST + 12_000 * (TIME >= 1000) + records, breaks=TIME % 200 == 0)
    assert clipped[1100] and not clipped[2400:].any()
    assert abs(values[-150] - REST - 12_000) <= 1
