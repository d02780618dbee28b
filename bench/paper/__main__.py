"""Redraws the paper's results on the simulated sensor, through the bit-accurate model.

Usage: python bench/paper FOLDER [PHOTONS]

It writes the figures into FOLDER and prints the tables of docs/paper.md. PHOTONS is for each rate.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from example import example, orders
from rates import fast_pixel, manganese, soft_rates
from threadpoolctl import threadpool_limits

from multipulse.sim import PRESETS

if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    folder, photons = Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 20_000
    folder.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):
        calibration = PRESETS["soft"].calibrate()
        example(calibration, folder)
        orders(photons // 4, folder)
        soft_rates(calibration, photons, folder)
        manganese(photons, folder)
        fast_pixel(photons)
