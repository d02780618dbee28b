"""The tail level, compiled. `model.fixed.fit.tail_level` is the specification."""

from ...spec.stream import Ints
from ..lib.arithmetic import rescale
from ..lib.compiled import compiled
from .constants import Constants
from .history import AMPLITUDES, recall


@compiled
def prior_level(serial: int, gap: int, constants: Constants, levels: Ints, history: Ints, found: Ints) -> int:
    """Return the tail level under pulse number `serial`, which comes `gap` samples after the one before."""
    total = 0
    for j in range(recall(history, serial, gap, constants.length, 0, found)[0]):
        total += history[found[j, 0], AMPLITUDES] * levels[found[j, 1]]
    return rescale(total, -constants.table_fraction, constants.amplitude_bits)[0]
