"""The second look: a window in which a pulse fails the χ² test is fitted once more, without trusting that pulse's rise.

Such a *suspect* is most often two pulses that the trigger took for one. The rise rules a fit, so its height is wrong,
and with it the tail under every later pulse and the baseline under the earlier ones. But past their rise the two have
the tail of one. So the bins that start within `second_look` samples of a suspect's onset are damped to 3/64 of
their weight. The suspect is flagged whatever the second fit finds, and its neighbours are judged by that fit alone.
The second fit carries no baseline, since in a crowd one window after another would hand on an error.

Two pulses that fire the trigger within a quarter of `second_look` samples disturb each other's timing. Both are
flagged, though they fit well. So is a window's first pulse within half of it, since its variance leaves out the error
of the pulse before.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...spec.constants import SUSPECT_DAMPING
from ..frontend.windower import Window
from ..lib.settings import Settings


def too_close(window: Window, s: Settings) -> list[bool]:
    """Return whether each pulse is one of such a pair."""
    close = [pulse.gap <= s.second_look >> 1 + (j > 0) for j, pulse in enumerate(window.pulses)]
    return [before or after for before, after in pairwise([*close, False])]


def for_second_look(window: Window, suspects: Sequence[bool], s: Settings) -> Window:
    """Return the window with the rise of each pulse that is a suspect damped."""
    onsets = [pulse.onset for pulse, suspect in zip(window.pulses, suspects, strict=True) if suspect]
    lags = window.edges[:-1, None] - onsets
    rising = np.any((lags >= 0) & (lags < s.second_look), axis=1)
    return replace(window, carried=0, dampings=np.where(rising, SUSPECT_DAMPING, window.dampings))
