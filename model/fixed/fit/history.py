"""The pulses that a channel has reported. The core remembers the last `tails` of them."""

from collections.abc import Sequence
from typing import NamedTuple

from ...spec.events import CLIPPED, SINGULAR
from ...spec.parameters import Parameters
from ..frontend.windower import Pulse


class Report(NamedTuple):
    """A fitted pulse. Amplitudes, height and baseline have `amplitude_fraction` fraction bits."""

    pulse: Pulse
    amplitudes: list[int]
    """One for each basis vector."""
    arrival: int
    height: int
    variance: int
    baseline: int
    flags: int
    carry: int
    """Its window's baseline, as the sum over a carried bin."""

    @property
    def failed(self) -> bool:
        """Whether its amplitudes and baseline are of no use to later windows."""
        return self.flags & (SINGULAR | CLIPPED) != 0


def recall(history: Sequence[Report], gap: int, limit: int, p: Parameters) -> tuple[list[tuple[Report, int]], bool]:
    """Find the reports less than `limit` samples before a pulse that comes `gap` samples after the last of them.

    Return each with its distance from that pulse, and whether there are more, which the core has forgotten.
    """
    found, distance = [], gap
    for report in reversed(history[-p.tails :]):
        if distance < limit:
            found.append((report, distance))
        distance += report.pulse.gap
    return found, distance < limit
