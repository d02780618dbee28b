"""Following the resting level, compiled. `model.fixed.frontend.resting_level` is the specification."""

from collections.abc import Mapping

import numpy as np

from ...spec.constants import (
    CATCH_UP_SHIFT,
    FAST_SHIFT,
    HIGH_BITS,
    HIGH_STEPS,
    LOWEST_VALUE,
    MOST_DOUBTS,
    MOST_PLATEAU,
    SLOW_SHIFT,
    STEADY_STEPS,
)
from ...spec.parameters import Parameters
from ...spec.stream import Ints
from ..lib.compiled import Records, compiled, record
from .marks import BREAK

_MEAN, _SLOW, _REACH = Parameters.mean_fraction, Parameters.slow_fraction, Parameters.reach_fraction
VALUE_MASK = (2 << Parameters.sample_bits) - 1


class _State:
    """One channel's registers of the same names, and what it remembers from sample to sample."""

    rest_block: int
    rest_step: int
    rest_reach: int
    rest_slack: int
    rest_jump: int
    fast: int
    slow: int
    doubts: int = 1
    plateau: int = 0  # High estimates since the last block that was not high.
    total: int = 0  # The sum of the open block.
    count: int = 0  # The samples in that sum.
    mean: int = 0  # Of the last block.
    calm: int = 0  # The blocks in the latest run whose steps are all small.


class RestFollower:
    """Follows one channel's resting level, given its registers."""

    def __init__(self, settings: Mapping[str, int]) -> None:
        start = 2 * settings["rest"] + 1
        own = {name: value for name, value in settings.items() if name.startswith("rest_")}
        self._state = record(_State, fast=start << _MEAN - 1, slow=start << _SLOW - 1, **own)

    def push(self, values: Ints, clipped: Ints, marks: Ints) -> Ints:
        """Return the resting level from `LOWEST_VALUE`. Doubts are added to `clipped`, and jumps to `marks`."""
        return _follow(values, clipped, marks, self._state)


@compiled
def _follow(values: Ints, clipped: Ints, marks: Ints, states: Records[_State]) -> Ints:
    state, rests = states[0], np.empty(len(values), np.int32)
    for n in range(len(values)):
        if marks[n] & BREAK:
            state.total = state.count = state.calm = 0
        state.total += values[n] - LOWEST_VALUE & VALUE_MASK
        state.count += 1
        if state.count == 1 << state.rest_block:
            marks[n] |= BREAK * _end_block(state)
        rests[n] = state.slow >> _SLOW
        clipped[n] |= state.doubts + state.plateau > 0
    return rests


@compiled
def _end_block(state: _State) -> bool:
    """Take in the block that is complete, and return whether the level has jumped."""
    last, mean = state.mean, state.total << _MEAN >> state.rest_block
    step, coarse = mean - last, _MEAN + HIGH_BITS
    is_high = state.calm > 0 and last >> coarse > (state.fast >> coarse) + HIGH_STEPS
    state.plateau *= is_high or state.calm == 0
    state.total, state.count, state.mean = 0, 0, mean
    state.calm = state.calm + 1 if max(step, ~step) <= state.rest_step else 1
    if state.calm <= STEADY_STEPS:
        return False
    estimate = last + (state.rest_reach * step >> _REACH) & (VALUE_MASK + 1 << _MEAN) - 1
    miss = estimate - state.fast
    if max(miss, ~miss) <= state.rest_jump << _MEAN:
        lag = (state.fast << _SLOW - _MEAN) - state.slow
        state.slow += lag >> (CATCH_UP_SHIFT if max(lag, ~lag) >> _SLOW - _MEAN > state.rest_slack else SLOW_SHIFT)
        state.fast += miss >> FAST_SHIFT
        state.doubts = 0
        return False
    if is_high and state.plateau < MOST_PLATEAU:
        state.plateau += 1
        return False
    if not is_high and state.doubts < MOST_DOUBTS:
        state.doubts += 1
        return False
    state.fast, state.slow, state.doubts, state.plateau = estimate, estimate << _SLOW - _MEAN, 0, 0
    return True
