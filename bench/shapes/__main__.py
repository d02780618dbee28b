"""Measures what a larger basis, the close-pair trigger and changing noise gain, for docs/shapes.md.

Usage: python bench/shapes FOLDER [PART...]

Figures and builds go into FOLDER. The parts are rates, tails, arrival, pairs, noise and cost. All run by default but
the last, which takes over an hour.
"""

import sys
from functools import partial
from pathlib import Path

sys.path += [str(Path(__file__).resolve().parents[1]), str(Path(__file__).resolve().parents[2] / "tests")]

from arrival import fast_rises
from cost import hardware_cost
from noise import changing_noise
from pairs import close_pairs
from resolution import against_rate
from tails import real_tails
from threadpoolctl import threadpool_limits

if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else sys.exit(__doc__))
    parts = {
        "rates": partial(against_rate, folder),
        "tails": real_tails,
        "arrival": fast_rises,
        "pairs": close_pairs,
        "noise": changing_noise,
        "cost": partial(hardware_cost, folder),
    }
    if not parts.keys() >= set(sys.argv[2:]):
        sys.exit(__doc__)
    folder.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):
        for name in sys.argv[2:] or list(parts)[:-1]:
            parts[name]()
