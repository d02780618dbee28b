"""When data were taken, and what the experiment was doing then.

Dastard writes `<base>_experiment_state.txt` beside its data. Each line is a time, and the *state* that began then.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ....model.spec.errors import MultipulseError
from ....model.spec.events import Table, with_columns
from ....model.spec.stream import Floats, Marks, Recording
from ..formats import SampleFile
from ..text_files import read_text
from .recordings import FileRecording

_MOST_MEGABYTES = 100

IDLE = ("STOP", "END", "IGNORE")
"""States whose events are not meant to be used."""

Changes = list[tuple[float, str]]
"""Unix times in seconds, each with the state that then begins."""


def is_idle(events: Table) -> Marks:
    """Mark the events whose state is one of `IDLE`. A table with no `state` column has none."""
    known = "state" in (events.dtype.names or ())
    return np.isin(events["state"].astype(str), IDLE) if known else np.zeros(len(events), bool)


def read_states(path: Path) -> Changes:
    changes = []
    for number, line in enumerate(re.split(r"\r\n?|\n", read_text(path, _MOST_MEGABYTES)), 1):
        if line.strip(",;\t \x1a") and not line.lstrip(' \t"').startswith("#"):
            match = re.fullmatch(r'\s*(?:"([0-9]{1,19})"|([0-9]{1,19}))\s*[,;\t]\s*([^\s,;].*)', line.rstrip(",;\t "))
            if match is None:
                raise MultipulseError(f"{path}: line {number} is {line[:60]!r}, not 'unix nanoseconds, label'")
            quoted = re.fullmatch(r'"((?:[^"]|"")+)"', match[3])
            label = quoted[1].replace('""', '"') if quoted else match[3]
            changes.append((int(match[1] or match[2]) / 1e9, label.strip()))
    return changes


@dataclass(frozen=True)
class Timeline:
    """The changes of state and the good-time intervals of some recordings."""

    changes: dict[int, Changes]
    """The changes of state of each channel that has a state file beside its data."""
    good_times: Floats
    """The intervals in which any channel had data and was not idle, as rows of (start, stop) in seconds."""

    @classmethod
    def of(cls, recordings: Sequence[Recording], times: Sequence[Floats] | None = None) -> "Timeline":
        """Read the state files. `times` are the recordings' `recorded_times`, if those are known already."""
        files: dict[Path, Changes] = {}
        changes: dict[int, Changes] = {}
        intervals: list[Floats] = [np.zeros((0, 2))]
        for recording, recorded in zip(recordings, times or map(recorded_times, recordings), strict=True):
            paths = _state_files(recording)
            files |= {path: read_states(path) for path in paths if path not in files}
            own = sorted((change for path in paths for change in files[path]), key=lambda change: change[0])
            if paths:
                changes[recording.channel] = own
            intervals.append(_while_active(recorded, own))
        return cls(changes, _union(np.concatenate(intervals)))

    def label(self, events: Table) -> Table:
        """Add a `state` column if there was a state file. Events before the first state get an empty label."""
        if not self.changes:
            return events
        states = np.full(len(events), "", object)
        for channel in self.changes.keys() & np.unique(events["channel"]).tolist():
            here, changes = events["channel"] == channel, self.changes[channel]
            labels = np.array(["", *(label for _, label in changes)], object)
            states[here] = labels[np.searchsorted([time for time, _ in changes], events["time"][here], "right")]
        return with_columns(events, state=states)


def _state_files(recording: Recording) -> list[Path]:
    parts = recording.parts if isinstance(recording, FileRecording) else ()
    data = [part.path for part in parts if part.timestamped]
    paths = (path.with_name(re.sub(r"(?i)_chan[0-9]+$", "", path.stem) + "_experiment_state.txt") for path in data)
    return [path for path in dict.fromkeys(paths) if path.is_file()]


def recorded_times(recording: Recording) -> Floats:
    """Return the recording's unbroken stretches, as rows of (start, stop) in seconds.

    A file in which most records follow a gap holds triggered records. It counts as one stretch, because its trigger was
    live between them.
    """
    firsts, position = [], 0
    for part in recording.parts if isinstance(recording, FileRecording) else [recording]:
        if isinstance(part, SampleFile) and len(part.break_positions()) <= part.records / 2:
            firsts += (position + part.break_positions()).tolist()
        else:
            firsts.append(position)
        position += len(part)
    starts, lasts = np.array(firsts, float), np.array([*firsts[1:], position], float) - 1
    return np.column_stack([recording.locate(starts)[1], recording.locate(lasts)[1] + recording.sample_period])


def _while_active(intervals: Floats, changes: Changes) -> Floats:
    starts = [-np.inf, *(time for time, _ in changes), np.inf]
    active = [True, *(label not in IDLE for _, label in changes)]
    pieces = [intervals.clip(starts[n], starts[n + 1]) for n in range(len(active)) if active[n]]
    return np.concatenate([piece[piece[:, 1] > piece[:, 0]] for piece in pieces])


def _union(intervals: Floats) -> Floats:
    if len(intervals) == 0:
        return intervals
    ordered = intervals[np.argsort(intervals[:, 0])]
    reach = np.maximum.accumulate(ordered[:, 1])
    first = np.append(True, ordered[1:, 0] > reach[:-1])
    return np.column_stack([ordered[first, 0], reach[np.append(first[1:], True)]])
