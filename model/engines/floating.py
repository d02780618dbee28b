"""The streaming float reference: the firmware's triggers, rows and windows, with exact tables and double precision."""

from typing import Any

import numpy as np

from ..fixed.channel import Channel
from ..fixed.fit.chi_squared import segments_of
from ..fixed.fit.history import AMPLITUDES, recall, remember
from ..fixed.frontend.delay import Delayed
from ..fixed.frontend.marks import BREAK
from ..fixed.frontend.trigger import least_height
from ..fixed.frontend.windower import Windows, edges_of, gap_before
from ..fixed.lib.compiled import compiled, record
from ..fixed.lib.curve import remaining
from ..spec import grid
from ..spec.calibration import ChannelCalibration
from ..spec.constants import LEAD_WEIGHT, SPARE_BINS
from ..spec.events import BAD_TAIL, CLIPPED, FITS, MISFIT, MISTIMED, SINGULAR, TRUNCATED, UNCERTAIN, Table, with_extras
from ..spec.parameters import Parameters
from ..spec.stream import Floats, Ints

_UNIT = 2.0**28
"""Whitened samples are summed as whole multiples of one over this, so a sum does not depend on where blocks end."""
_CHUNK = 512
_WEIGHTS = grid.WEIGHTS / 2**grid.WEIGHT_FRACTION

EVIDENCE = np.dtype([("misfit", "f8"), ("largest", "f8"), ("overlaps", "f8")])
"""What `model.fixed.fit.chi_squared` goes by, for calibration to learn. `misfit` is the allowance that a pulse needs, in counts."""


class FloatChannel(Channel):
    """Its events have the layout `FITS`, and any `EXTRAS`. `evidence` goes with the last that it returned."""

    def __init__(self, calibration: ChannelCalibration, parameters: Parameters, onsets: Ints | None = None) -> None:
        super().__init__(calibration, parameters, onsets)
        cal, whitener, p = calibration, calibration.whitener, parameters
        gain = sum(whitener.ar) / sum(whitener.ma)
        self._taps = (whitener.ar[1:], whitener.ma[1:], (0.0,) * whitener.order)
        self._inputs, self._outputs = np.zeros(whitener.order + _CHUNK), self._taps[2]
        self._whitened, self.evidence = np.empty(0, np.int64), np.empty(0, EVIDENCE)
        self._tables = (
            remaining(whitener.apply(np.array(cal.basis))),
            remaining(whitener.apply(np.ones(cal.length)) - gain),
            np.pad(cal.levels, (0, cal.length)),
        )
        self._history = np.zeros((p.tails, AMPLITUDES + len(cal.basis)))
        self._constants = record(
            **{
                name: float(getattr(cal, name))
                for name in (
                    "max_shift",
                    "max_sigma",
                    "curvature",
                    "mean_square_shift",
                    "typical_height",
                    "whitened_norm",
                )
            },
            **{f"allow_{name}": float(value) for name, value in cal.tolerance},
            least_height=least_height(cal),
            **{name: getattr(cal, name) for name in ("arrival", "rise", "polarity", "halving")},
            zero=cal.sample_range[cal.polarity < 0],
            length=int(grid.knots(cal.length, p.table_steps)[-1]),
            longest=1 << grid.coarsest(cal.length, p.steps),
            gain=float(gain),
            noise_rms=float(whitener.noise_rms),
            pivot_floor=2.0**-p.pivot_floor_bits,
            most_shift=2.0 ** (p.shift_bits - p.time_fraction),
            baseline=0.0,
            has_baseline=0,
        )

    def whiten(self, delayed: Delayed) -> Ints:
        levels, breaks = delayed.levels, delayed.having(BREAK)
        # A new array for each block would cost as much in page faults as the filter does.
        if len(self._whitened) < len(levels):
            self._whitened = np.empty(2 * len(levels), np.int64)
        self._outputs = _whiten(levels, breaks, *self._taps, self._inputs, self._outputs, self._whitened)
        return self._whitened[: len(levels)]

    def solve(self, windows: Windows) -> Table:
        events, self.evidence = (np.empty(windows.headers["report"].sum(), layout) for layout in (FITS, EVIDENCE))
        results = (events, extras := np.empty((len(events), len(self._tables[0]) - 2)), self.evidence)
        _fit(windows.headers, windows.rows, self._constants, *self._tables, self._history, *results)
        return with_extras(events, extras)


@compiled
def _whiten(
    levels: Ints, breaks: Ints, ar: Any, ma: Any, zeros: Any, inputs: Floats, outputs: Any, whitened: Ints
) -> Any:
    """`breaks` are indices. `inputs` starts with the last levels, oldest first, and has room for a chunk after them.

    The forward taps work on a chunk at a time, as vectors. Taps are tuples, so each order gets its own unrolled loops.
    """
    driven, order, n = np.empty(_CHUNK), len(ar), 0
    for mark in range(len(breaks) + 1):
        stop = breaks[mark] if mark < len(breaks) else len(levels)
        while n < stop:
            count = min(stop - n, _CHUNK)
            given, new, done = levels[n:], inputs[order:], whitened[n:]
            for j in range(count):
                new[j] = _UNIT * given[j]
            for j in range(count):
                total = new[j]
                for i in range(order):
                    total += ar[i] * inputs[np.uint64(j + order - 1 - i)]
                driven[j] = total
            for j in range(count):
                total = driven[j]
                for i in range(order - 1, -1, -1):
                    total -= ma[i] * outputs[i]
                outputs, done[j] = (total,) + outputs[:-1], total  # noqa: RUF005
            for i in range(order):
                inputs[i] = inputs[count + i]
            n += count
        if n < len(levels):
            inputs[:order], outputs, whitened[n], n = 0.0, zeros, 0, n + 1
    return outputs


@compiled
def _fit(
    headers: Any,
    rows: Ints,
    constants: Any,
    basis: Floats,
    step: Floats,
    levels: Floats,
    history: Floats,
    events: Any,
    extras: Floats,
    evidence: Any,
) -> None:
    c, size, found, done = constants[0], len(basis), np.empty((len(history), 2), np.int64), 0
    for window in headers:
        tails, doubtful = recall(history, window.serial, window.gap, window.offsets[0] + c.length, c.length, found)
        columns = _columns(window, rows, c, basis, step, history, found[:tails])
        matrix = _equations(window, columns, c)
        shared = SINGULAR * _sweep(matrix, c.pivot_floor) | CLIPPED * window.clipped
        solution = matrix[-1]
        excess = _excess(window, rows, columns, solution, c)
        misfits = _judge(window, excess, solution[1:-1:size], c, evidence[done:])
        for index in range(window.report):
            column, event, gap = 1 + size * index, events[done], gap_before(window, index)
            height, slope = solution[column], solution[column + 1]
            timed = abs(slope) < height * c.most_shift
            shift = -slope / height if timed else 0.0
            mistimed = not timed or abs(shift) > c.max_shift or height < c.least_height
            misfit = misfits >> index & 1
            c.baseline, c.has_baseline = solution[0], shared == 0 and not misfit
            event.position = window.start + window.offsets[index] + c.arrival + shift
            event.height = height if mistimed else height * (1 + c.curvature * (shift**2 - c.mean_square_shift))
            event.sigma = c.noise_rms * np.sqrt(max(-matrix[column, column], 0) * (1 << window.noise_level))
            event.baseline, event.prior_level = c.zero + c.polarity * (window.origin + solution[0]), 0
            for j in range(recall(history, window.serial + index, gap, c.length, 0, found)[0]):
                event.prior_level += history[found[j, 0], AMPLITUDES] * levels[found[j, 1]]
            event["flags"] = (
                shared
                | BAD_TAIL * doubtful
                | TRUNCATED * (window.length - window.offsets[index] <= c.rise)
                | MISTIMED * mistimed
                | MISFIT * misfit
                | UNCERTAIN * (event.sigma > c.max_sigma)
            )
            for k in range(2, size):
                extras[done, k - 2] = solution[column + k]
            remember(history, window.serial + index, gap, shared != 0, solution[column : column + size])
            done += 1


@compiled
def _columns(window: Any, rows: Ints, c: Any, basis: Floats, step: Floats, history: Floats, tails: Ints) -> Floats:
    """Columns × weighted rows: the baseline, each pulse's vectors, and last the data."""
    edges, size = edges_of(window, rows), len(basis)
    columns = np.zeros((2 + size * window.count, window.rows))
    for i in range(window.rows):
        columns[0, i], columns[-1, i] = c.gain * rows[window.first + i, 1], rows[window.first + i, 0] * (1 / _UNIT)
    _add(columns[0], 1.0, step, -window.age, edges)
    for k in range(size):
        for j in range(window.count):
            _add(columns[1 + size * j + k], 1.0, basis[k], window.offsets[j], edges)
        for j in range(len(tails)):
            _add(columns[-1], -history[tails[j, 0], AMPLITUDES + k], basis[k], window.offsets[0] - tails[j, 1], edges)
    for i in range(window.rows):
        weight = _WEIGHTS[rows[window.first + i, 1]]
        for j in range(len(columns)):
            columns[j, i] *= weight
    return columns


@compiled
def _equations(window: Any, columns: Floats, c: Any) -> Floats:
    """The products of all columns with each other."""
    matrix = np.empty((len(columns), len(columns)))
    for j in range(len(columns)):
        for k in range(j + 1):
            total = 0.0
            for i in range(window.rows):
                total += columns[j, i] * columns[k, i]
            matrix[j, k] = matrix[k, j] = total
    carried = c.has_baseline * window.carried * (c.gain * c.longest * _WEIGHTS[c.longest]) ** 2
    matrix[0, 0] += carried
    matrix[0, -1] = matrix[-1, 0] = matrix[0, -1] + carried * c.baseline
    return matrix


@compiled
def _excess(window: Any, rows: Ints, columns: Floats, solution: Floats, c: Any) -> Floats:
    """Of the lead, and of each pulse's segment. This turns the data's column into the residual."""
    noise, residual, segments = c.allow_noise * (1 << window.noise_level), columns[-1], segments_of(window, rows)
    for j in range(len(columns) - 1):
        column, amplitude = columns[j], solution[j]
        for i in range(len(residual)):
            residual[i] -= amplitude * column[i]
    excess = np.full(window.count + 1, -SPARE_BINS * noise)
    for i in range(len(residual)):
        excess[segments[i]] += residual[i] ** 2 - noise
    carried = c.gain * c.longest * _WEIGHTS[c.longest] * (c.baseline - solution[0])
    excess[0] += c.has_baseline * window.carried * (carried**2 - noise)
    return excess


@compiled
def _judge(window: Any, excess: Floats, heights: Floats, c: Any, evidence: Any) -> int:
    """As `model.fixed.fit.chi_squared`. It also fills in the `evidence` of the pulses to report."""
    overlaps, largest, misfits = np.zeros(window.count + 1), max(heights.max(), 0), 0
    for j in range(window.count):
        lower = max(min(heights[max(j - 1, 0)], heights[j]), 0)
        overlaps[j] = lower / (1 << min(gap_before(window, j) >> c.halving, 62))
    for j in range(window.report):
        seen = evidence[j]
        seen.misfit, seen.largest = np.sqrt(max(excess[j + 1], 0)) / c.whitened_norm, largest
        seen.overlaps = overlaps[j] + overlaps[j + 1]
        misfits |= (seen.misfit > _allowance(max(heights[j], 0), largest, seen.overlaps, c)) << j
    bad_lead = LEAD_WEIGHT * excess[0] > (c.whitened_norm * _allowance(largest, largest, overlaps.sum(), c)) ** 2
    return misfits | misfits << 1 | -int(bad_lead)


@compiled
def _allowance(height: float, largest: float, overlaps: float, c: Any) -> float:
    return (
        c.allow_shape * max(height, largest / 4)
        + c.allow_off_line * min(abs(height - c.typical_height), height)
        + c.allow_pile_up * overlaps
    )


@compiled
def _add(target: Floats, amplitude: float, remaining: Floats, onset: int, edges: Ints) -> None:
    """Add to each row its sum of a vector that starts at `onset`."""
    end = len(remaining) - 1
    if -onset >= end:
        return
    before = remaining[max(-onset, 0)]
    for i in range(len(target)):
        after = remaining[min(max(edges[i + 1] - onset, 0), end)]
        target[i] += amplitude * (before - after)
        before = after


@compiled
def _sweep(matrix: Floats, floor: float) -> bool:
    """Turn `A` into `-A⁻¹`, and the last row into the solution.

    A column that keeps less than `floor` of its energy, once those before it are removed, is dropped. Says if any was.
    """
    singular, energies = False, np.empty(len(matrix))
    for k in range(len(matrix)):
        energies[k] = matrix[k, k]
    for k in range(len(matrix) - 1):
        dropped = matrix[k, k] <= floor * energies[k]
        reciprocal, singular = 0.0 if dropped else 1 / matrix[k, k], singular or dropped
        for i in range(len(matrix)):
            if i != k:
                factor = matrix[i, k] * reciprocal
                for j in range(len(matrix)):
                    matrix[i, j] -= factor * matrix[k, j]
                matrix[i, k] = factor
        for j in range(len(matrix)):
            matrix[k, j] *= reciprocal
        matrix[k, k] = -reciprocal
    return singular
