"""The natural shapes of the K lines of the common calibration metals, as sums of Lorentzians.

The constants are as NIST's mass2 tabulates them in `mass2/calibration/fluorescence_lines.py` (commit 83abac6), from:

- Cr to Cu: Hölzer, Fritsch, Deutsch, Härtwig and Förster, Phys. Rev. A 56, 4554 (1997). That table corrects some
  misprints in Kα. It also gives Mn Kα an eighth component with 0.4 % of the photons, which is left out here.
- Ti and V Kα: Chantler, Kinnane, Su and Kimpton, Phys. Rev. A 73, 012508 (2006).
- Ti and V Kβ: Chantler, Smale, Kimpton et al., J. Phys. B 46, 145601 (2013).
- Al Kα: Ménesguen et al., Radiat. Phys. Chem. 110048 (2022). The table has no Al Kβ.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import voigt_profile

from ..spec.stream import Floats

FWHM = 2 * np.sqrt(2 * np.log(2))
"""A Gaussian's full width at half maximum over its standard deviation."""


class Shape(NamedTuple):
    """Each Lorentzian's centre and full width at half maximum in eV, and its share of the photons."""

    energies: Floats
    widths: Floats
    shares: Floats


def _areas(energies: list[float], widths: list[float], areas: list[float] | Floats) -> Shape:
    return Shape(np.array(energies), np.array(widths), np.array(areas) / np.sum(areas))


def _peaks(energies: list[float], widths: list[float], peaks: list[float], blur: float = 0.0) -> Shape:
    """For a source that gives peak heights, perhaps as its spectrometer blurred them, with that FWHM."""
    return _areas(energies, widths, np.array(peaks) / voigt_profile(0, blur / FWHM, np.array(widths) / 2))


SHAPES = {
    "AlKa": _areas(
        [1486.709, 1486.305, 1486.314, 1492.305, 1496.227, 1496.635, 1498.397, 1506.719, 1510.212],
        [0.392, 0.392, 1.12, 1.16, 0.647, 0.685, 0.932, 1.49, 1.07],
        [100, 49.4, 16.1, 1.21, 7.54, 3.7, 5.77, 0.7, 0.51],
    ),
    "TiKa": _peaks(
        [4510.918, 4509.954, 4507.763, 4514.002, 4504.91, 4503.088],
        [1.37, 2.22, 3.75, 1.7, 1.88, 4.49],
        [4549, 626, 236, 143, 2034, 54],
        0.11,
    ),
    "TiKb": _areas([4925.37, 4930.096, 4931.967, 4935.59], [16.3, 4.25, 0.42, 0.47], [199, 455, 326, 19.2]),
    "VKa": _peaks(
        [4952.237, 4950.656, 4948.266, 4955.269, 4944.672, 4943.014],
        [1.45, 2, 1.81, 1.76, 2.94, 3.09],
        [25832, 5410, 1536, 956, 12971, 603],
        1.99,
    ),
    "VKb": _areas([5418.19, 5424.5, 5426.992], [18.86, 5.48, 2.499], [258, 236, 507]),
    "CrKa": _peaks(
        [5414.874, 5414.099, 5412.745, 5410.583, 5418.304, 5405.551, 5403.986],
        [1.457, 1.76, 3.138, 5.149, 1.988, 2.224, 4.74],
        [822, 237, 85, 45, 15, 386, 36],
    ),
    "CrKb": _peaks([5947, 5935.31, 5946.24, 5942.04, 5944.93], [1.7, 15.98, 1.9, 6.69, 3.37], [670, 55, 337, 82, 151]),
    "MnKa": _peaks(
        [5898.853, 5897.867, 5894.829, 5896.532, 5899.417, 5887.743, 5886.495],
        [1.715, 2.043, 4.499, 2.663, 0.969, 2.361, 4.216],
        [790, 264, 68, 96, 71, 372, 100],
    ),
    "MnKb": _peaks(
        [6490.89, 6486.31, 6477.73, 6490.06, 6488.83], [1.83, 9.4, 13.22, 1.81, 2.81], [608, 109, 77, 397, 176]
    ),
    "FeKa": _peaks(
        [6404.148, 6403.295, 6400.653, 6402.077, 6391.19, 6389.106, 6390.275],
        [1.613, 1.965, 4.833, 2.803, 2.487, 4.339, 2.57],
        [697, 376, 88, 136, 339, 60, 102],
    ),
    "FeKb": _peaks([7046.9, 7057.21, 7058.36, 7054.75], [14.17, 3.12, 1.97, 6.38], [107, 448, 615, 141]),
    "CoKa": _peaks(
        [6930.425, 6929.388, 6927.676, 6930.941, 6915.713, 6914.659, 6913.078],
        [1.795, 2.695, 4.555, 0.808, 2.406, 2.773, 4.463],
        [809, 205, 107, 41, 314, 131, 43],
    ),
    "CoKb": _peaks(
        [7649.6, 7647.83, 7639.87, 7645.49, 7636.21, 7654.13],
        [3.05, 3.58, 9.78, 4.89, 13.59, 3.79],
        [798, 286, 85, 114, 33, 35],
    ),
    "NiKa": _peaks(
        [7478.281, 7476.529, 7461.131, 7459.874, 7458.029], [2.013, 4.711, 2.674, 3.039, 4.476], [909, 136, 351, 79, 24]
    ),
    "NiKb": _peaks([8265.01, 8263.01, 8256.67, 8268.7], [3.76, 4.34, 13.7, 5.18], [722, 358, 89, 104]),
    "CuKa": _peaks([8047.8372, 8045.3672, 8027.9935, 8026.5041], [2.285, 3.358, 2.667, 3.571], [957, 90, 334, 111]),
    "CuKb": _peaks(
        [8905.532, 8903.109, 8908.462, 8897.387, 8911.393], [3.52, 3.52, 3.55, 8.08, 5.31], [757, 388, 171, 68, 55]
    ),
}
MN_ENERGIES, MN_WIDTHS, MN_SHARES = SHAPES["MnKa"]
