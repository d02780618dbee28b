"""A gain that drifts in time is followed, and a real change of energy is kept."""

import numpy as np
import pytest

from bench.support.spectra import lone_events
from multipulse import correct
from multipulse.model import MultipulseError
from multipulse.model.spec.events import with_columns

COUNT, SIGMA = 3000, 3.0
PHASE = np.linspace(0, 1, COUNT)
DRIFT = 1 + 8e-4 * np.sin(7 * PHASE) + 5e-4 * PHASE
EVERY_OTHER = np.arange(COUNT) % 2 == 0


def events(heights, baseline=0.0, states=None, seed=0):
    table = lone_events(np.random.default_rng(seed), heights * np.ones(COUNT), SIGMA, baseline)
    return table if states is None else with_columns(table, state=states.astype(object))


def scatter(table, truth):
    return np.std(table["corrected"] / np.mean(table["corrected"] / truth) - truth) / SIGMA


@pytest.mark.parametrize(
    "gain", [DRIFT, 1 + 1e-3 * np.sin(25 * PHASE), 1 + 2e-3 * (PHASE > 0.3)], ids=["slow", "cycling", "step"]
)
def test_a_drift_in_time_is_followed_with_a_word_of_warning(caplog, gain):
    assert 0.95 < scatter(correct(events(13_000 * gain))[0], 13_000) < 1.15
    assert "on the evidence of one line" in caplog.text


def test_a_steady_gain_is_left_alone(caplog):
    assert correct(events(13_000))[1].channels[0].gains == ()
    assert "drift" not in caplog.text


def test_lines_that_drift_together_are_believed(caplog):
    truth = np.where(EVERY_OTHER, 13_000, 9000)
    assert scatter(correct(events(truth * (1 + 0.015 * PHASE)))[0], truth) < 1.1
    assert "drift" not in caplog.text


@pytest.mark.parametrize("baseline", [0, 40])
@pytest.mark.parametrize("rise", [0.01, 0.04])
def test_a_scan_is_not_flattened(caplog, baseline, rise):
    truth = 3000 * (1 + rise * PHASE)
    assert scatter(correct(events(truth, baseline * PHASE))[0], truth) < 1.05
    assert "refused to correct a drift" in caplog.text


def test_a_large_drift_is_corrected_if_the_user_says_so():
    assert scatter(correct(events(3000 * (1 + 0.04 * PHASE), 40 * PHASE), max_drift=0.05)[0], 3000) < 1.1


def test_a_small_scan_beside_a_steady_line_is_kept():
    truth = np.where(np.arange(COUNT) % 5 == 0, 9000, 13_000 * (1 + 0.004 * PHASE))
    assert scatter(correct(events(truth, 40 * PHASE))[0], truth) < 1.05


@pytest.mark.parametrize("option", [{"states": "steady"}, {"lines": "4000@9000"}], ids=["state", "line"])
def test_the_drift_under_a_scan_is_learned_from_what_is_steady(caplog, option):
    steady = np.arange(COUNT) // 50 % 2 == 0
    truth = np.where(steady, 9000, 13_000 * (1 + 0.04 * PHASE))
    table = events(truth * DRIFT, states=np.where(steady, "steady  ", "scan"))
    assert scatter(correct(table, **option)[0], truth) < 1.15
    assert "drift" not in caplog.text
    with pytest.raises(MultipulseError, match=r"--(state|line) is for learning"):
        correct(table, corrections="saved.json", **option)


def test_a_shift_between_two_samples_is_kept():
    truth = np.where(PHASE < 0.5, 13_000, 13_006)
    assert scatter(correct(events(truth, states=np.where(PHASE < 0.5, "metal", "oxide")))[0], truth) < 1.05


@pytest.mark.parametrize("start", [0, 1.7e9])
def test_a_saved_drift_is_used_on_its_own_run_alone(tmp_path, caplog, start):
    first, other = events(13_000 * DRIFT), events(13_000, seed=1)
    first["time"] += start - 1.7e9
    other["time"] += start - 1.7e9 + 4000 * bool(start)
    table, _ = correct(first, save=tmp_path / "saved.json")
    np.testing.assert_array_equal(correct(first, corrections=tmp_path / "saved.json")[0], table)
    assert scatter(correct(other, corrections=tmp_path / "saved.json")[0], 13_000) < 1.05
    assert "another run's" in caplog.text
