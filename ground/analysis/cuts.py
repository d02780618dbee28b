"""Which events to keep: by the time to their neighbours, and by the level that they start from."""

from collections.abc import Iterable
from typing import get_args

import numpy as np

from ...model.reference.filters import PAPER_DECAY
from ...model.spec.choices import Cut
from ...model.spec.errors import MultipulseError
from ...model.spec.events import Table
from ...model.spec.stream import Floats, Marks
from .peaks import find_peaks

"""Each keeps a part of what the one before keeps. None of them keeps a flagged event."""

BEFORE, AFTER = 0.55e-3 / PAPER_DECAY, 0.32e-3 / PAPER_DECAY
"""The paper's least times to the previous and the next pulse, in decay times."""

PRIOR_LIMITS: dict[Cut, tuple[float, float]] = {
    "wide": (0.4, np.inf),
    "loose": (0.2, np.inf),
    "medium": (0.02, 0.02),
    "strict": (0.001, 0.001),
}
"""The most prior level under a pulse and under the next, over the line's height. A next pulse on this one's tail has
another shape, which spoils both. The paper gives no limits, but the last three keep about its shares of Mn Kα."""

_FEWEST_PAIRS = 5


def check_cut(cut: str) -> None:
    if cut not in get_args(Cut):
        raise MultipulseError(f"there is no cut {cut!r}; choose one of {', '.join(get_args(Cut))}")


def clock(events: Table) -> Floats:
    """Arrivals in seconds or, where those are not known, in samples."""
    return events["time"] if np.isfinite(events["time"]).all() else events["sample"]


def isolated(times: Floats, before: float, after: float) -> Marks:
    """Which of these times, given in order, have no other within `before` earlier and `after` later."""
    gaps = np.abs(np.diff(times, prepend=-np.inf, append=np.inf))
    return (gaps[:-1] >= before) & (gaps[1:] >= after)


def estimate_decay(channels: Iterable[Table]) -> float | None:
    """The decay time on the events' `clock`, from how the prior level falls with the time since the last pulse."""
    gaps: list[Floats] = [np.zeros(0)]
    logs: list[Floats] = [np.zeros(0)]
    for events in channels:
        last, level = events[:-1], events["prior_level"][1:]
        # Behind a pulse that was itself on a tail, the level is the sum of two.
        left = level / np.maximum(last["height"] + last["prior_level"], 1e-9)
        usable = (last["flags"] == 0) & (last["prior_level"] < 0.3 * last["height"]) & (left > 0.1) & (left < 0.7)
        gaps.append(np.diff(clock(events))[usable])
        logs.append(np.log(left[usable]))
    gap, log = np.concatenate(gaps), np.concatenate(logs)
    if len(gap) < _FEWEST_PAIRS:
        return None
    order, half = np.argsort(log), len(gap) // 2
    low, high = order[:half], order[-half:]
    decay = float(np.median((gap[low] - gap[high]) / np.maximum(log[high] - log[low], 1e-9)))
    return decay if decay > 0 else None


def apply_cuts(events: Table, decay: float | None, line: float) -> dict[Cut, Marks]:
    """What each cut keeps of one channel's events, in order of time. With no `decay`, time cuts nothing."""
    trusted = events["flags"] == 0
    apart = trusted if decay is None else trusted & isolated(clock(events), BEFORE * decay, AFTER * decay)
    kept: dict[Cut, Marks] = {"none": trusted, "time": apart}
    levels = np.append(np.abs(events["prior_level"]), 0) / max(line, 1e-9)
    for name, (own, following) in PRIOR_LIMITS.items():
        kept[name] = apart & (levels[:-1] <= own) & (levels[1:] <= following)
    return kept


def own_cuts(events: Table) -> dict[Cut, Marks]:
    """`apply_cuts`, with the decay time and the strongest line that the events themselves show."""
    trusted = events[events["flags"] == 0]
    peaks = find_peaks(trusted["height"], float(np.median(trusted["sigma"]))) if len(trusted) else []
    return apply_cuts(
        events, estimate_decay([events]), peaks[0].centre if peaks else float(np.median(events["height"]))
    )
