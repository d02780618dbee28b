"""The streaming float reference: the firmware's triggers, bins and windows, with exact tables and double precision."""

import numpy as np

from ..fixed.frontend.trigger import faint_height, least_height
from ..fixed.lib.curve import remaining
from ..spec import grid
from ..spec.calibration import ChannelCalibration
from ..spec.constants import LEAD_WEIGHT, MIDDLE_PHASE, PHASES, SPARE_BINS
from ..spec.events import FITS, SINGULAR, Table, with_extras
from ..spec.parameters import Parameters
from ..spec.stream import Floats, Ints
from .channel import Channel
from .fit.chi_squared import segments_of
from .fit.history import AMPLITUDES, PHASE, recall, remember
from .fit.rules import earlier_tails, lowest_height, own_flags, with_neighbours
from .fit.second_look import prepare_second_look, too_close
from .fit.tail_level import pile_flags, rail_flags
from .frontend.delay import Delayed
from .frontend.lineariser import EXACT_FRACTION
from .frontend.marks import BREAK
from .frontend.windower import Window, Windows, edges_of, gap_before
from .lib.compiled import Records, compiled, layout_of, record, reordered

_UNIT = 2.0**28
"""Whitened samples are summed as whole multiples of 1/_UNIT, so that a sum does not depend on where blocks end."""
_CHUNK, _AT_ONCE = 512, 4
_WEIGHTS = grid.DAMPED_WEIGHTS / 2**grid.WEIGHT_FRACTION
_Taps = tuple[float, ...]


class _Evidence:
    """What the χ² test saw of one pulse, in counts of height. Calibration learns the χ² limit from it."""

    misfit: float  # The square root of the pulse's excess χ².
    largest: float  # The largest height in its window.
    overlaps: float  # Its overlap with both neighbours.
    shift: float  # How many samples later the fit put it than its onset and phase did.


EVIDENCE = layout_of(_Evidence)


class _Constants:
    """One channel's settings, and the baseline that it carries from window to window."""

    # These are copied from the `ChannelCalibration`, which explains them.
    arrival: int
    rise: int
    polarity: int
    halving: int
    max_shift: float
    max_sigma: float
    curvature: float
    mean_square_shift: float
    typical_height: float
    whitened_norm: float
    noise_rms: float
    second_look: int
    # The terms of the χ² limit, from its `Tolerance`.
    noise: float
    shape: float
    off_line: float
    pile_up: float

    is_wary: int  # As in `Parameters`.
    least_height: int  # A lower pulse is flagged as mistimed.
    highest_pile: int  # The register of that name.
    rail: int  # Likewise.
    faint_height: int  # Likewise.
    zero: int  # The ADC value that is 0 once pulses are turned upright.
    count: float  # The counts in one unit of the delay's levels and origins.
    length: int  # Samples that the firmware's tables cover.
    gain: float  # The whitener's gain at zero frequency.
    carried_weight: float  # The baseline's column in a carried bin.
    pivot_floor: float  # A column with less than this share of its energy left depends on the others.
    most_shift: float  # The largest shift in arrival that the firmware's word holds.
    baseline: float = 0.0  # The last window's fitted baseline.
    has_baseline: int = 0  # 1 if that can be trusted.


class FloatChannel(Channel):
    """Fits one channel in floating point. Its events have the layout `FITS`, and any `EXTRAS`.

    `evidence` holds what the χ² test saw of the events that were last returned.
    """

    exact = True

    def __init__(self, calibration: ChannelCalibration, parameters: Parameters, onsets: Ints | None = None) -> None:
        super().__init__(calibration, parameters, onsets)
        cal, whitener, p = self.calibration, calibration.whitener, parameters
        gain, longest = sum(whitener.ar) / sum(whitener.ma), 1 << grid.coarsest(cal.length, p.steps)
        # With both sides multiplied by ma(-z), only every second output is fed back, so two can be worked on at once.
        # A low order leaves the processor room for more, so that is done again.
        ar, ma, stride = np.array(whitener.ar), np.array(whitener.ma), 1
        while stride * whitener.order < _AT_ONCE or stride == 1:
            mirrored = ma * (-1) ** (np.arange(len(ma)) // stride)
            ar, ma, stride = np.convolve(ar, mirrored), np.convolve(ma, mirrored), 2 * stride
        ar, ma = ar[1:], ma[stride::stride]
        self._taps = (tuple(ar.tolist()), tuple(ma.tolist()), (0.0,) * len(ar))
        self._inputs, self._outputs = np.zeros(len(ar) + _CHUNK), self._taps[2]
        self._whitened, self.evidence = np.empty(0, np.int64), np.empty(0, EVIDENCE)
        self._tables = (
            remaining(whitener.apply(cal.bases)),
            remaining(whitener.apply(np.ones(cal.length)) - gain),
            np.pad(cal.levels, (0, cal.length)),
        )
        self._history = np.zeros((p.tails, AMPLITUDES + len(cal.basis)))
        self._count = 2.0**-EXACT_FRACTION if cal.lineariser else 1.0
        self._constants = record(
            _Constants,
            cal.tolerance,
            whitener,
            cal,
            is_wary=p.is_wary,
            least_height=least_height(cal, p),
            highest_pile=cal.lineariser.pile_steps if cal.lineariser else 0,
            rail=cal.rail or 0,
            faint_height=faint_height(cal),
            zero=cal.sample_range[cal.polarity < 0],
            count=self._count,
            length=p.table_end(cal.length),
            gain=gain,
            carried_weight=gain * longest * _WEIGHTS[longest, 0],
            pivot_floor=2.0**-p.pivot_floor_bits,
            most_shift=2.0 ** (p.shift_bits - p.time_fraction),
        )

    def whiten(self, delayed: Delayed) -> Ints:
        levels, breaks = delayed.levels, delayed.having(BREAK)
        # A new array for each block would cost as much in page faults as the filter does.
        if len(self._whitened) < len(levels):
            self._whitened = np.empty(2 * len(levels), np.int64)
        self._outputs = _whiten(
            levels, _UNIT * self._count, breaks, *self._taps, self._inputs, self._outputs, self._whitened
        )
        return self._whitened[: len(levels)]

    def solve(self, windows: Windows) -> Table:
        events, self.evidence = (np.empty(windows.headers["report"].sum(), layout) for layout in (FITS, EVIDENCE))
        results = (events, extras := np.empty((len(events), len(self.calibration.basis) - 2)), self.evidence)
        _fit(windows.headers, windows.rows, self._constants, *self._tables, self._history, *results)
        return with_extras(events, extras)


@compiled
def _whiten(
    levels: Ints,
    scale: float,
    breaks: Ints,
    ar: _Taps,
    ma: _Taps,
    zeros: _Taps,
    inputs: Floats,
    outputs: _Taps,
    whitened: Ints,
) -> _Taps:
    """Fill `whitened` from `levels` × `scale`, starting afresh at each index in `breaks`. Return the last `outputs`.

    `inputs` starts with the last levels, oldest first, and has room for a chunk after them. The forward taps work on a
    chunk at a time, as vectors. `ma` leaves out its taps of 0. Taps are tuples, so each order has its own loops.
    """
    driven, order, n = np.empty(_CHUNK), len(ar), 0
    for mark in range(len(breaks) + 1):
        stop = breaks[mark] if mark < len(breaks) else len(levels)
        while n < stop:
            count = min(stop - n, _CHUNK)
            given, new, done = levels[n:], inputs[order:], whitened[n:]
            for j in range(count):
                new[j] = scale * given[j]
            for j in range(count):
                total = new[j]
                for i in range(order):
                    total += ar[i] * inputs[np.uint64(j + order - 1 - i)]
                driven[j] = total
            for j in range(count):
                total = driven[j]
                for i in range(len(ma) - 1, -1, -1):
                    total -= ma[i] * outputs[(i + 1) * (len(outputs) // len(ma)) - 1]
                outputs, done[j] = (total,) + outputs[:-1], total  # noqa: RUF005
            for i in range(order):
                inputs[i] = inputs[count + i]
            n += count
        if n < len(levels):
            inputs[:order], outputs, whitened[n], n = 0.0, zeros, 0, n + 1
    return outputs


@compiled
def _fit(
    headers: Records[Window],
    bins: Ints,
    records: Records[_Constants],
    basis: Floats,
    step: Floats,
    levels: Floats,
    history: Floats,
    events: Records[np.void],
    extras: Floats,
    evidence: Table,
) -> None:
    """Fit each window, and fill `events`, `extras` and `evidence`."""
    constants, size, found, done = records[0], basis.shape[1], np.empty((len(history), 2), np.int64), 0
    for window in headers:
        tails, flags = earlier_tails(window, history, constants.has_baseline, constants, found)
        suspects = 0
        while True:
            columns = _columns(window, bins, constants, basis, step, history, found[:tails])
            matrix = _equations(window, columns, constants)
            singular = _sweep(matrix, constants.pivot_floor)
            solution = matrix[-1]
            excess = _excess(window, bins, columns, solution, constants)
            over, misfits = _find_misfits(window, excess, solution[1:-1:size], constants, evidence[done:])
            if suspects or not (over and constants.second_look):
                break
            suspects = over
            prepare_second_look(window, bins, suspects, constants.second_look)
        misfits |= suspects | too_close(window, constants.second_look)
        failed = singular or window.clipped != 0
        for index in range(window.report):
            column, event, gap = 1 + size * index, events[done], gap_before(window, index)
            height, slope = solution[column], solution[column + 1]
            timed = abs(slope) < height * constants.most_shift
            shift = -slope / height if timed else 0.0
            mistimed = not timed or abs(shift) > constants.max_shift or height < lowest_height(window, index, constants)
            constants.baseline, constants.has_baseline = solution[0], not (failed or misfits >> index & 1)
            phase, evidence[done]["shift"] = window.phases[index], shift
            onset = window.start + window.offsets[index] - (phase - MIDDLE_PHASE) / PHASES
            event["position"] = onset + constants.arrival + shift
            correction = 1 + constants.curvature * (shift**2 - constants.mean_square_shift)
            event["height"] = height if mistimed else height * correction
            event["sigma"] = constants.noise_rms * np.sqrt(max(-matrix[column, column], 0) * (1 << window.noise_level))
            event["baseline"] = constants.zero + constants.polarity * (window.origin * constants.count + solution[0])
            event["prior_level"] = 0
            for j in range(recall(history, window.serial + index, gap, constants.length, 0, found, 0)[0]):
                event["prior_level"] += history[found[j, 0], AMPLITUDES] * levels[found[j, 1]]
            event["flags"] = (
                flags
                | SINGULAR * singular
                | own_flags(window, index, misfits, mistimed, event["sigma"] > constants.max_sigma, constants)
                | pile_flags(int(event["height"]), int(event["prior_level"]), constants.highest_pile)
                | rail_flags(int(event["height"]), int(event["prior_level"]), int(event["baseline"]), constants.rail)
            )
            for k in range(2, size):
                extras[done, k - 2] = solution[column + k]
            remember(history, window.serial + index, gap, failed, phase, solution[column : column + size])
            done += 1


@compiled
def _columns(
    window: Window, bins: Ints, constants: _Constants, basis: Floats, step: Floats, history: Floats, tails: Ints
) -> Floats:
    """Return the columns, with a weighted value for every bin: the baseline, each pulse's vectors, and the data."""
    edges, size = edges_of(window, bins), basis.shape[1]
    columns = np.zeros((2 + size * window.count, window.rows))
    for i in range(window.rows):
        columns[0, i] = constants.gain * bins[window.first + i, 1]
        columns[-1, i] = bins[window.first + i, 0] * (1 / _UNIT)
    _add(columns[0], 1.0, step, -window.age, edges)
    for k in range(size):
        for j in range(window.count):
            _add(columns[1 + size * j + k], 1.0, basis[window.phases[j] & len(basis) - 1, k], window.offsets[j], edges)
        for j in range(len(tails)):
            row, onset = tails[j, 0], window.offsets[0] - tails[j, 1]
            phase = int(history[row, PHASE]) & len(basis) - 1
            _add(columns[-1], -history[row, AMPLITUDES + k], basis[phase, k], onset, edges)
    for i in range(window.rows):
        weight = _WEIGHTS[bins[window.first + i, 1], bins[window.first + i, 2]]
        for j in range(len(columns)):
            columns[j, i] *= weight
    return columns


@reordered
def _equations(window: Window, columns: Floats, constants: _Constants) -> Floats:
    """Return the normal equations: the products of all columns with each other, with the carried bins added."""
    matrix = np.empty((len(columns), len(columns)))
    for j in range(len(columns)):
        for k in range(j + 1):
            total = 0.0
            for i in range(columns.shape[1]):
                total += columns[j, i] * columns[k, i]
            matrix[j, k] = matrix[k, j] = total
    carried = constants.has_baseline * window.carried * constants.carried_weight**2
    matrix[0, 0] += carried
    matrix[0, -1] = matrix[-1, 0] = matrix[0, -1] + carried * constants.baseline
    return matrix


@compiled
def _excess(window: Window, bins: Ints, columns: Floats, solution: Floats, constants: _Constants) -> Floats:
    """Return the excess χ² of the lead and of each pulse's segment. This turns the data's column into the residual."""
    noise, residual, segments = constants.noise * (1 << window.noise_level), columns[-1], segments_of(window, bins)
    for j in range(len(columns) - 1):
        column, amplitude = columns[j], solution[j]
        for i in range(len(residual)):
            residual[i] -= amplitude * column[i]
    excess = np.full(window.count + 1, -SPARE_BINS * noise)
    for i in range(len(residual)):
        excess[segments[i]] += residual[i] ** 2 - noise
    carried = constants.carried_weight * (constants.baseline - solution[0])
    excess[0] += constants.has_baseline * window.carried * (carried**2 - noise)
    return excess


@compiled
def _find_misfits(
    window: Window, excess: Floats, heights: Floats, constants: _Constants, evidence: Table
) -> tuple[int, int]:
    """Apply the χ² test of `model.fixed.fit.chi_squared`, and return its `Verdict` with a bit for each pulse.

    It also fills in the `evidence` of the pulses to report.
    """
    overlaps, largest, over = np.zeros(window.count + 1), max(heights.max(), 0), 0
    for j in range(window.count):
        lower = max(min(heights[max(j - 1, 0)], heights[j]), 0)
        overlaps[j] = lower / (1 << min(gap_before(window, j) >> constants.halving, 62))
    for j in range(window.count):
        misfit, sides = np.sqrt(max(excess[j + 1], 0)) / constants.whitened_norm, overlaps[j] + overlaps[j + 1]
        over |= (misfit > _limit(max(heights[j], 0), largest, sides, constants)) << j
        if j < window.report:
            seen: _Evidence = evidence[j]
            seen.misfit, seen.largest, seen.overlaps = misfit, largest, sides
    lead_limit = constants.whitened_norm * _limit(largest, largest, overlaps.sum(), constants)
    bad_lead = LEAD_WEIGHT * excess[0] > lead_limit**2
    return over, with_neighbours(over, bad_lead, window, constants)


@compiled
def _limit(height: float, largest: float, overlaps: float, constants: _Constants) -> float:
    """Return the square root of the χ² limit, in counts of height."""
    return (
        constants.shape * max(height, largest / 4)
        + constants.off_line * min(abs(height - constants.typical_height), height)
        + constants.pile_up * overlaps
    )


@compiled
def _add(target: Floats, amplitude: float, remaining: Floats, onset: int, edges: Ints) -> None:
    """Add to each bin its sum of a vector that starts at `onset`, given the vector's `remaining` sums."""
    end = len(remaining) - 1
    if -onset >= end:
        return
    before = remaining[max(-onset, 0)]
    for i in range(len(target)):
        after = remaining[np.uint64(min(max(edges[np.uint64(i + 1)] - onset, 0), end))]
        target[i] += amplitude * (before - after)
        before = after


@compiled
def _sweep(matrix: Floats, floor: float) -> bool:
    """Turn `A` into `-A⁻¹`, and the last row into the solution, by the sweep operator. Return whether `A` is singular.

    A column that keeps less than `floor` of its energy, once those before it are removed, is dropped.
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
