import json

import numpy as np
import pytest

from bench.support.detector_files import FAST_NOISE, fast_calibration, real_noise
from bench.support.event_tables import LINES, SIGMA, made_up_events
from multipulse import correct
from multipulse.ground import read_corrections, write_corrections
from multipulse.ground.analysis.baseline import split_baselines
from multipulse.ground.analysis.corrections import ChannelCorrection
from multipulse.ground.analysis.sharpening import learn_correction
from multipulse.model import MultipulseError
from multipulse.model.spec.events import with_columns
from multipulse.sim.detectors.trial import dense_sigma, pulses_over_noise, scatter_about_gain
from multipulse.sim.verilator.rtl import fit_rtl


def scatter(values, truth):
    return np.std(values / np.median(values / truth) - truth)


def spoiled(seed=0, count=3000):
    """Events whose gain depends on baseline, arrival and prior level by the paper's three laws."""
    events, truth = made_up_events(count, seed)
    events["baseline"] += 40 * np.sin(np.linspace(0, 9, count))
    shift, prior = events["sample"] - np.rint(events["sample"]), events["prior_level"] / LINES[0]
    events["height"] /= 1 + 6e-5 * (events["baseline"] - 2000) + 0.004 * shift + 0.02 * shift**2
    events["height"] /= 1 + 0.02 * prior + 0.01 * prior**2
    return events, truth


@pytest.mark.parametrize("paper_only", [True, False])
def test_known_gain_errors_are_undone(paper_only):
    events, truth = spoiled()
    table, corrections = correct(events, paper_only=paper_only)
    assert scatter(events["height"], truth) > 8 * SIGMA
    assert scatter(table["corrected"], truth) < 1.06 * SIGMA
    np.testing.assert_array_equal(table["height"], events["height"])
    if paper_only:
        found = corrections.channels[0].coefficients
        assert found.keys() == {"baseline", "arrival", "prior_level"}
        assert found["baseline"] == pytest.approx([6e-5], rel=0.05)
        assert found["arrival"] == pytest.approx([0.004, 0.02], rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_sound_heights_are_not_made_to_look_better_than_their_noise(seed):
    events, truth = made_up_events(300, seed)
    table, _ = correct(events)
    assert scatter(table["corrected"], truth) == pytest.approx(scatter(events["height"], truth), rel=0.02)


@pytest.mark.parametrize("paper_only", [False, True])
def test_a_steady_run_teaches_nothing_about_drift_or_there_is_a_warning(caplog, paper_only):
    (steady, _), (drifting, truth) = made_up_events(3000, 0), made_up_events(3000, 1)
    errors = np.random.default_rng(0).normal(0, 1, len(steady))
    steady["baseline"] = 2000 + errors
    steady["height"] -= SIGMA * errors
    drifting["baseline"] = 2000 + 300 * drifting["sample"] / drifting["sample"][-1]
    learned = correct(steady, paper_only=paper_only)[1]
    corrected = correct(drifting, corrections=learned)[0]["corrected"]
    assert (scatter(corrected, truth) < 1.06 * SIGMA) != paper_only
    assert ("where its correction was learned" in caplog.text) == paper_only


def test_a_strict_cut_leaves_low_tails_and_the_next_pulses_to_correct_for():
    events, truth = made_up_events(5000)
    prior = events["prior_level"] / LINES[0]
    events["height"] /= (1 + 0.4 * prior) * (1 + 0.01 * np.append(prior[1:], 0))
    kept = prior < 0.008
    corrected = learn_correction(0, events, heights=np.where(kept, events["height"], np.nan)).apply(events)
    assert scatter(corrected[kept], truth[kept]) < 1.06 * SIGMA


def test_the_previous_pulses_shape_is_taken_out_of_unseen_heights():
    tables = []
    for seed in (0, 1):
        events, truth = made_up_events(4000, seed)
        amplitudes = np.random.default_rng(seed).normal(0, 300, len(events))
        left = events["prior_level"] / np.roll(events["height"] + events["prior_level"], 1)
        events["height"] += 0.3 * np.roll(amplitudes, 1) * left.clip(0, 1)
        tables.append(with_columns(events, amplitude_2=amplitudes))
    learned = correct(tables[0])[1]
    assert scatter(events["height"], truth) > 2 * SIGMA
    assert scatter(correct(tables[1], corrections=learned)[0]["corrected"], truth) < 1.1 * SIGMA
    with pytest.raises(MultipulseError, match="no column amplitude_2"):
        correct(events, corrections=learned)


def test_a_cut_chooses_the_events_that_teach():
    events, _ = spoiled(count=1000)
    low = np.sum(events["prior_level"] < 0.4 * LINES[0])
    assert 0.8 * low < correct(events, cut="wide")[1].channels[0].events <= low < len(events)
    with pytest.raises(MultipulseError, match="no cut 'widest'"):
        correct(events, cut="widest")


def test_errors_that_last_for_many_pulses_do_not_spoil_a_run_that_drifts():
    (steady, _), (drifting, truth) = made_up_events(3000, 0), made_up_events(3000, 1)
    random = np.random.default_rng(0)
    errors = random.normal(0, 1, len(steady)) + np.repeat(random.normal(0, 1, 30), 100)
    steady["baseline"] = 2000 + errors
    steady["height"] *= 1 - 2e-4 * errors
    drifting["baseline"] = 2000 + 300 * drifting["sample"] / drifting["sample"][-1]
    learned = correct(steady)[1]
    assert learned.channels[0].drift_slope > 1e-4
    assert scatter(correct(drifting, corrections=learned)[0]["corrected"], truth) < 1.06 * SIGMA


@pytest.mark.parametrize("seed", range(4))
def test_a_steep_drift_is_followed_to_the_ends_of_the_run(seed):
    events, random = made_up_events(1200, seed)[0], np.random.default_rng(seed)
    events["flags"][np.repeat(random.random(len(events) // 4) < 0.8, 4)] = 1
    drift = 2000 + 200 * events["sample"] / events["sample"][-1]
    events["baseline"] = drift + random.normal(0, 0.3, len(events))
    assert np.abs(split_baselines(events)[0] - drift).max() < 2


def test_a_flux_jump_is_not_gain_drift():
    events, truth = spoiled()
    events["baseline"][1000:] += 4096
    events["baseline"][2200:] -= 2 * 4096
    assert scatter(correct(events)[0]["corrected"], truth) < 1.1 * SIGMA


@pytest.mark.parametrize("seed", range(3))
def test_jumps_in_quick_succession_are_not_errors_of_the_baseline(seed):
    events, index = made_up_events(1000, seed)[0], np.arange(1000)
    events["prior_level"] = 9000
    events["baseline"] = 4096 * (index // 200 % 2) + np.random.default_rng(seed).normal(4000, 2, 100).repeat(10)
    assert np.abs(split_baselines(events)[1]).max() < 20


@pytest.mark.parametrize("quanta", [0, 1])
def test_saved_corrections_serve_other_data_on_any_flux_quantum(tmp_path, quanta):
    write_corrections(correct(spoiled()[0])[1], tmp_path / "saved.json")
    other, truth = spoiled(seed=1, count=1000)
    other["baseline"] += 4096 * quanta
    table, used = correct(other, corrections=tmp_path / "saved.json")
    assert used == read_corrections(tmp_path / "saved.json")
    assert scatter(table["corrected"], truth) < 1.12 * SIGMA


def test_channels_are_corrected_apart_in_any_order_of_rows():
    (first, truth), (second, _) = spoiled(), made_up_events(3000, 1, channel=7)
    order = np.random.default_rng(0).permutation(6000)
    table = correct(np.concatenate([first, second])[order])[0][np.argsort(order)]
    assert scatter(table["corrected"][:3000], truth) < 1.06 * SIGMA
    np.testing.assert_allclose(table["corrected"][3000:], second["height"], atol=0.5 * SIGMA)


def test_flagged_and_idle_events_teach_nothing():
    events, _ = spoiled(count=600)
    events = with_columns(events, state=np.where(np.arange(600) < 200, "IGNORE", "A").astype(object))
    events["flags"][-100:] = 8
    assert correct(events)[1].channels[0].events == 300


@pytest.mark.parametrize(
    ("count", "continuum", "message"), [(30, False, "too few unflagged events: 30"), (2000, True, "no line to sharpen")]
)
def test_corrections_are_skipped_with_the_reason(caplog, count, continuum, message):
    events, _ = spoiled(count=count)
    if continuum:
        events["height"] = np.random.default_rng(0).uniform(2000, 12_000, count)
    table, corrections = correct(events)
    np.testing.assert_array_equal(table["corrected"], events["height"])
    assert not corrections.channels[0].coefficients
    assert message in caplog.text


def test_a_baselines_error_is_not_extrapolated_beyond_what_was_learned_from():
    events = made_up_events(500, 0)[0]
    saved = learn_correction(0, events).model_copy(update={"coefficients": {"baseline_shape": (1000.0, 0, 0)}})
    usual = np.abs(saved.apply(events) - events["height"]).max()
    events["baseline"][250] += 200
    assert abs(saved.apply(events)[250] - events["height"][250]) <= 1.001 * usual


def test_a_few_pulses_on_huge_tails_do_not_spoil_the_rest():
    events, truth = spoiled()
    wild = np.arange(len(events)) % 300 == 0
    events["prior_level"][wild], events["height"][wild] = 6 * LINES[0], 0.6 * LINES[0]
    corrected = correct(events)[0]["corrected"]
    assert scatter(corrected[~wild], truth[~wild]) < 1.3 * SIGMA
    assert np.abs(corrected / events["height"] - 1).max() < 0.2


def test_corrections_for_another_channel_or_version_are_refused(tmp_path):
    path = tmp_path / "saved.json"
    write_corrections(correct(spoiled(count=200)[0])[1], path)
    with pytest.raises(MultipulseError, match="channel 4, for which there are no saved corrections"):
        correct(made_up_events(10, channel=4)[0], corrections=path)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 4}))
    with pytest.raises(MultipulseError, match=r"saved\.json: .*version 4"):
        read_corrections(path)


@pytest.mark.parametrize("per_decay", [0.3, 1])
@pytest.mark.slow
def test_corrected_heights_from_the_verilog_match_one_dense_fit(per_decay):
    cal, noise = fast_calibration(), real_noise(FAST_NOISE, int(90_000 / per_decay))
    run = pulses_over_noise(cal, noise, per_decay, 3, whole=False, lines=True)
    measured, share = scatter_about_gain(run, correct(fit_rtl([(run.recording, cal)]).events[0])[0], "corrected")
    assert share >= 0.99
    assert measured <= 1.10 * dense_sigma(cal, noise, run)


def test_a_long_channel_is_learned_from_a_part_and_corrected_in_blocks(monkeypatch):
    events, truth = made_up_events(12_000)
    events["baseline"] += np.linspace(-20, 20, len(events))
    events["height"] *= (1 - 0.01 * events["prior_level"] / LINES[0]) * (1 + 1e-4 * (events["baseline"] - 2000))
    monkeypatch.setattr("multipulse.api.correcting._MOST_LEARNED", 3000)
    whole, learned = correct(events)
    assert 2800 < learned.channels[0].events < 3000
    assert np.std(whole["corrected"] / truth) * LINES[0] < 1.3 * SIGMA < np.std(whole["height"] / truth) * LINES[0] / 3
    for module in ("corrections", "baseline"):
        monkeypatch.setattr(f"multipulse.ground.analysis.{module}._AT_ONCE", 500)
    assert correct(events, corrections=learned)[0]["corrected"] == pytest.approx(whole["corrected"], abs=1e-9)


def test_a_correction_that_is_no_longer_learned_still_applies():
    events = made_up_events(100)[0]
    saved = ChannelCorrection(channel=0, line=LINES[0], highest_next=9, coefficients={"next_level": (0.01, 0, 0)})
    assert saved.apply(events)[:-1] == pytest.approx(events["height"][:-1] * (1 + events["prior_level"][1:] / 1e6))
    assert "next_level" not in learn_correction(0, made_up_events(2000)[0]).skipped
