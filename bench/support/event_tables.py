"""Event tables made up for tests, with no fit behind them."""

import numpy as np

from multipulse.model.spec.events import EVENTS

LINES, SIGMA = (10_000.0, 7000.0), 4.0
PERIOD, DECAY = 12.8e-6, 1.1e-3


def made_up_events(count, seed=0, *, rate=150.0, channel=0, heights=None):
    """Return events at random times, from two lines or with the given `heights`, and their heights with no noise."""
    random, events = np.random.default_rng(seed), np.zeros(count, EVENTS)
    truth = random.choice(LINES, count, p=[0.7, 0.3]) if heights is None else heights
    gaps = random.exponential(1 / rate, count)
    events["channel"], events["time"], events["sample"] = channel, np.cumsum(gaps), np.cumsum(gaps) / PERIOD
    events["height"], events["sigma"] = random.normal(truth, SIGMA), SIGMA
    events["baseline"] = random.normal(2000, 1, count)
    for n in range(1, count):
        events["prior_level"][n] = (events["prior_level"][n - 1] + truth[n - 1]) * np.exp(-gaps[n] / DECAY)
    return events, truth
