"""Following the *resting level*: the value that a sensor gives with no pulse on it, which drifts and jumps.

Values are averaged in *blocks* of 2^`rest_block` samples, counted from the last break. The sensor is *steady* if the
mean has changed by at most `rest_step` between each two of the last three blocks. What is left of a tail then falls
exponentially, so where it will end is

    estimate = mean[-2] + rest_reach × (mean[-1] - mean[-2])

An estimate within `rest_jump` of a *fast* average moves that by 1/8 of the difference. A *slow* average follows the
fast one by 1/128 of their difference, or by 1/2 if that is over `rest_slack`. Its whole part is the resting level, so
this has little noise and still keeps up with a drift.

An estimate further off is a *doubt*. If the next three are too, the level has jumped: both averages take the last of
them, and that sample becomes a break. Until the doubt is settled, and from the first sample until the first estimate,
samples are marked as clipped. Breaks leave the averages alone, so triggered records build on each other.

A sensor that pile-up has saturated is steady too. So estimates that are *high*, about 9,000 counts up, make a jump
only once there have been 32 of them with no lower block between, whatever breaks they span. Samples are marked as
clipped meanwhile.

Nothing here depends on the fit, so the result does not depend on how long a fit takes.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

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
from ..lib.arithmetic import magnitude, truncate
from ..lib.settings import Settings
from .unwrap import Unwrapped


class Rested(NamedTuple):
    """Both levels count from `LOWEST_VALUE`."""

    value: int
    rest: int
    is_break: bool
    clipped: bool


def follow_rest(samples: Iterable[Unwrapped], s: Settings, p: Parameters) -> Iterator[Rested]:
    """Yield each of a channel's samples since it was enabled, with the resting level."""
    finer = p.slow_fraction - p.mean_fraction
    fast = (2 * s.rest + 1) << p.mean_fraction - 1
    slow, doubts, plateau = fast << finer, 1, 0
    block: list[int] = []
    means: list[int] = []
    for sample in samples:
        value, jumped = (sample.value - LOWEST_VALUE) % (1 << p.level_bits), False
        if sample.is_break:
            block, means = [], []
        block.append(value)
        if len(block) == 1 << s.rest_block:
            block, means = [], [*means[-STEADY_STEPS:], truncate(sum(block) << p.mean_fraction, s.rest_block)]
            estimate = _estimate(means, s, p)
            coarse = p.mean_fraction + HIGH_BITS
            is_high = len(means) > 1 and means[-2] >> coarse > (fast >> coarse) + HIGH_STEPS
            plateau *= is_high or len(means) == 1
            if estimate is None:
                pass
            elif magnitude(estimate - fast) <= s.rest_jump << p.mean_fraction:
                lag = (fast << finer) - slow
                is_behind = magnitude(truncate(lag, finer)) > s.rest_slack
                slow += truncate(lag, CATCH_UP_SHIFT if is_behind else SLOW_SHIFT)
                fast += truncate(estimate - fast, FAST_SHIFT)
                doubts = 0
            elif plateau == MOST_PLATEAU if is_high else doubts == MOST_DOUBTS:
                fast, slow, doubts, plateau, jumped = estimate, estimate << finer, 0, 0, True
            elif is_high:
                plateau += 1
            else:
                doubts += 1
        in_doubt = doubts > 0 or plateau > 0
        yield Rested(value, truncate(slow, p.slow_fraction), sample.is_break or jumped, sample.clipped or in_doubt)


def _estimate(means: list[int], s: Settings, p: Parameters) -> int | None:
    """Return where the last blocks' means are heading, or None if the sensor is not steady."""
    steps = [after - before for before, after in pairwise(means)]
    if len(steps) < STEADY_STEPS or max(map(magnitude, steps)) > s.rest_step:
        return None
    return (means[-2] + truncate(s.rest_reach * steps[-1], p.reach_fraction)) % (1 << p.level_bits + p.mean_fraction)
