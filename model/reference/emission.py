"""The natural shape of manganese's Kα line.

The constants are those of Hölzer, Fritsch, Deutsch, Härtwig and Förster, Phys. Rev. A 56, 4554 (1997), as NIST's mass2
tabulates them in `mass2/calibration/fluorescence_lines.py` (commit 83abac6). That table corrects the fifth
amplitude, and adds an eighth component with 0.4 % of the photons, which is left out here.
"""

import numpy as np

MN_ENERGIES = np.array([5898.853, 5897.867, 5894.829, 5896.532, 5899.417, 5887.743, 5886.495])
MN_WIDTHS = np.array([1.715, 2.043, 4.499, 2.663, 0.969, 2.361, 4.216])
"""Each Lorentzian's full width at half maximum, in eV."""
_PEAK_HEIGHTS = np.array([790, 264, 68, 96, 71, 372, 100])
MN_SHARES = _PEAK_HEIGHTS * MN_WIDTHS / (_PEAK_HEIGHTS @ MN_WIDTHS)

FWHM = 2 * np.sqrt(2 * np.log(2))
"""A Gaussian's full width at half maximum over its standard deviation."""
