"""The tail level: what earlier pulses still add to the signal when a pulse arrives. Events call it `prior_level`.

It is Σ a₀ × levels[distance] over the earlier pulses, where `levels` is the template from its arrival on.
"""

from collections.abc import Sequence

from ...spec.parameters import Parameters
from ...spec.stream import Ints
from ..lib.arithmetic import round_off, saturate
from ..lib.settings import Settings
from .history import Report, recall


def tail_level(gap: int, history: Sequence[Report], levels: Ints, s: Settings, p: Parameters) -> int:
    """Return the tail level under a pulse that comes `gap` samples after the last of the `history`."""
    earlier, _ = recall(history, gap, s.length, p)
    total = sum(report.amplitudes[0] * int(levels[distance]) for report, distance in earlier)
    return saturate(round_off(total, p.table_fraction), p.amplitude_bits)
