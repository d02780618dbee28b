"""The prior level: what earlier pulses still add to the signal when a pulse arrives."""

from typing import Any

from ...spec.stream import Ints
from ..lib.arithmetic import rescale
from ..lib.compiled import compiled
from .history import AMPLITUDES, recall


@compiled
def prior_level(serial: int, gap: int, c: Any, levels: Ints, history: Ints, found: Ints) -> int:
    """Under a pulse that comes `gap` samples after the last."""
    total = 0
    for j in range(recall(history, serial, gap, c.length, 0, found)[0]):
        total += history[found[j, 0], AMPLITUDES] * levels[found[j, 1]]
    return rescale(total, -c.table_fraction, c.amplitude_bits)[0]
