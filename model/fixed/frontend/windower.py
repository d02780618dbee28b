"""Summing whitened samples into rows, and cutting those into windows, with no need for a quiet gap.

A row ends at a break, at an onset, or with its interval of `model.spec.grid`, counted from the last onset. A window holds
the pulses that have not been reported, and closes between two rows, at the first of:

* a break, when all its pulses are reported;
* the onset of one pulse more than it can hold, when at least half are reported;
* `reach` samples after its first pulse, or later if a pulse has only just started.

Pulses at least `settle` samples from the end are reported. The rest are fitted again in the next window.

`lead_rows` rows come before the first pulse. As many as can be are rows that no window has held. The others are
*carried*: they stand for earlier data, by the last window's baseline.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...spec.calibration import WindowSettings
from ...spec.events import Table
from ...spec.parameters import Parameters
from ...spec.stream import Ints
from ..lib.compiled import compiled, record
from .delay import Delayed
from .marks import BREAK, CLIP, NOISE_LEVEL, PULSE

_FIELDS = (
    "start",
    "length",
    "first",
    "rows",
    "carried",
    "count",
    "report",
    "serial",
    "gap",
    "age",
    "origin",
    "clipped",
    "noise_level",
)
WINDOW = np.dtype([*((name, np.int64) for name in _FIELDS), ("offsets", np.int64, (16,))])
"""`start` is a time, and `length` and the `count` onsets in `offsets` are in samples from there. The first `report`
pulses become events, after the channel's `serial` earlier ones. `gap` is from the last of those, or `Parameters.far`.
`age` is the samples from the last break to the start, at most `Parameters.template_length`. `noise_level` is the
trigger's, at the last pulse."""


@dataclass(frozen=True)
class Windows:
    headers: Table
    """With the layout `WINDOW`."""
    rows: Ints
    """Each a sum and a length. A window has `rows` of them, from `first`."""


class Windower:
    """One channel's windows."""

    def __init__(self, window: WindowSettings, length: int, parameters: Parameters) -> None:
        p = parameters
        extent = window.extent(length, p.pulses, p.steps)
        sizes = {name: getattr(p, name) for name in ("pulses", "steps", "far", "template_length")}
        times = dict.fromkeys(("now", "broke", "fired", "clipped"), 0)
        counts = dict.fromkeys(("total", "filled", "limit", "rows", "lead", "count", "gap", "serial", "noise_level"), 0)
        self._rule = record(**dict(window), **sizes, coarsest=extent.coarsest, lead_rows=extent.lead_rows)
        self._state = record(**times, **counts)
        self._ring = np.zeros((1 << extent.rows.bit_length(), 2), np.int64)
        self._pending = np.zeros((p.pulses, 2), np.int64)

    def push(self, delayed: Delayed, whitened: Ints) -> Windows:
        """The windows that these samples close."""
        headers = np.zeros(len(self._pending) + len(delayed.having(PULSE)), WINDOW)
        most = min(len(headers) * len(self._ring), (len(whitened) + len(self._ring)) * len(self._pending))
        rows, memory = np.empty((most, 2), np.int64), (self._state, self._ring, self._pending)
        closed = _cut(whitened, delayed.marked, delayed.marks, delayed.runs, self._rule, *memory, headers, rows)
        return Windows(headers[:closed], rows)


@compiled
def _cut(
    whitened: Ints,
    places: Ints,
    marks: Ints,
    runs: Ints,
    rule: Any,
    state: Any,
    ring: Ints,
    pending: Ints,
    headers: Any,
    rows: Ints,
) -> int:
    """`pending` holds each unreported pulse's onset and first row. The open row can take `limit` samples."""
    r, s = rule[0], state[0]
    n = place = run = closed = stored = 0
    while n < len(whitened):
        mark = marks[n]
        restart, onset = mark & BREAK != 0, mark & PULSE != 0
        if restart or onset or s.filled == s.limit:
            ring[s.rows & (len(ring) - 1), 0], ring[s.rows & (len(ring) - 1), 1] = s.total, s.filled
            s.rows, s.total, s.filled = s.rows + 1, 0, 0
            if s.now - s.fired == 2 * r.steps * s.limit:
                s.limit = min(2 * s.limit, 1 << r.coarsest)
            full = onset and s.count == r.pulses
            if s.count == 0:
                s.lead = min(s.lead + 1, r.lead_rows)
            elif restart or full or (s.now - pending[0, 0] >= r.reach and s.now - s.fired >= r.guard):
                while run + 1 < len(runs) and runs[run + 1, 0] <= n:
                    run += 1
                window = headers[closed]
                _close(window, s.count if restart else r.pulses // 2 if full else 1, r, s, ring, pending, rows[stored:])
                window.first, window.origin = stored, runs[run, 2]
                window.start = runs[run, 1] + n - runs[run, 0] - window.length
                closed, stored = closed + 1, stored + window.rows
        if restart:
            s.broke, s.fired, s.clipped = s.now, s.now - r.far, s.now - r.far
            s.lead, s.limit = 0, 1 << r.coarsest
        if onset:
            s.gap = min(s.now - s.fired, r.far) if s.count == 0 else s.gap
            pending[s.count, 0], pending[s.count, 1] = s.now, s.rows
            s.count, s.fired, s.limit = s.count + 1, s.now, 1
            s.noise_level = mark >> NOISE_LEVEL
        if mark:
            s.clipped, place = s.now if mark & CLIP else s.clipped, place + 1
        stop = min(n + s.limit - s.filled, places[place] if place < len(places) else len(whitened))
        total = s.total
        for i in range(np.uint64(n), np.uint64(stop)):  # An unsigned index spares a test for wrapping round.
            total += whitened[i]
        s.total, s.filled, s.now, n = total, s.filled + stop - n, s.now + stop - n, stop
    return closed


@compiled
def _close(window: Any, at_least: int, r: Any, s: Any, ring: Ints, pending: Ints, rows: Ints) -> None:
    window.rows = s.lead + s.rows - pending[0, 1]
    for i in range(window.rows):
        slot = (s.rows - window.rows + i) & (len(ring) - 1)
        rows[i, 0], rows[i, 1] = ring[slot, 0], ring[slot, 1]
        window.length += ring[slot, 1]
    start, report = s.now - window.length, at_least
    for j in range(s.count):
        window.offsets[j] = pending[j, 0] - start
        report = max(report, (j + 1) * (s.now - pending[j, 0] >= r.settle))
    window.count, window.report, window.serial, window.gap = s.count, report, s.serial, s.gap
    window.age, window.clipped = min(start - s.broke, r.template_length), s.clipped >= start
    window.noise_level = s.noise_level
    window.carried = min(r.lead_rows - s.lead, (start - s.broke) >> r.coarsest)
    if report < s.count:
        s.gap = pending[report, 0] - pending[report - 1, 0]
    s.count, s.serial, s.lead = s.count - report, s.serial + report, 0
    for j in range(s.count):
        pending[j, 0], pending[j, 1] = pending[j + report, 0], pending[j + report, 1]


@compiled
def gap_before(window: Any, pulse: int) -> int:
    """The distance to one of the window's pulses from the one before."""
    return window.offsets[pulse] - window.offsets[pulse - 1] if pulse else window.gap


@compiled
def edges_of(window: Any, rows: Ints) -> Ints:
    """Where each of the window's rows starts, and then where the last ends."""
    edges = np.zeros(window.rows + 1, np.int64)
    for i in range(window.rows):
        edges[i + 1] = edges[i] + rows[window.first + i, 1]
    return edges
