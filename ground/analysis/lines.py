"""Lines as users name them: `MnKa`, `573`, `5.9keV`, or any of those with its height, as in `MnKa@13440`."""

import re
from dataclasses import dataclass

import numpy as np

from ...model.reference.emission import MN_ENERGIES, MN_SHARES
from ...model.spec.errors import MultipulseError

_NUMBER = r"([0-9]+\.?[0-9]*(?:e[-+]?[0-9]{1,2})?|\.[0-9]+)"
_UNITS = {"": 1.0, "ev": 1.0, "kev": 1e3, "mev": 1e6}
_GREEK = {"alpha": "a", "α": "a", "beta": "b", "β": "b", "gamma": "g", "γ": "g"}


@dataclass(frozen=True)
class Line:
    name: str
    energies: tuple[float, ...]
    """The energies of the line's components, in eV. `shares` are their relative intensities."""
    shares: tuple[float, ...] = (1.0,)
    height: float | None = None
    """The line's rough height in ADC counts, if the user gave one."""

    @property
    def is_manganese(self) -> bool:
        return self.name == "MnKa"

    def peak(self, sigma: float = 0.0) -> float:
        """Return the energy at which the line peaks once it is blurred by `sigma` eV.

        That is the strongest component's energy with no blur, and tends to the components' mean with a wide one.
        """
        energies, shares = np.array(self.energies), np.array(self.shares)
        centre = float(energies[np.argmax(shares)])
        for _ in range(30 if sigma > 0 else 0):
            centre = float(np.average(energies, weights=shares * np.exp(-0.5 * ((energies - centre) / sigma) ** 2)))
        return centre


def parse_line(text: str | float) -> Line:
    plain = re.sub(r"\s|(?<![0-9]e)[-_]", "", str(text).lower()) if not str(text).startswith("-") else "?"
    name, pinned, where = plain.partition("@")
    if pinned and (not re.fullmatch(_NUMBER, where) or float(where) == 0):
        raise MultipulseError(f"the line {text!r} needs a height in counts after its @, as in MnKa@13440")
    height = float(where) if pinned else None
    if (given := re.fullmatch(_NUMBER + "(|ev|kev|mev)", name)) and float(given[1]) > 0:
        energy = float(given[1]) * _UNITS[given[2]]
        return Line(f"{energy:.10g} eV", (energy,), height=height)
    named = re.fullmatch(r"([a-z]{1,2}?)([klm])(alpha|beta|gamma|[abgαβγlnz])([0-9]?)", name)
    if named is None:
        raise MultipulseError(
            f"the line {text!r} is neither a name like MnKa or CuKb1 nor an energy like 573 or 5.9keV"
        )
    element, family = named[1].title(), named[2].upper() + _GREEK.get(named[3], named[3]) + named[4]
    if element + family == "MnKa":
        return Line("MnKa", tuple(MN_ENERGIES.tolist()), tuple(MN_SHARES.tolist()), height)
    return Line(element + family, *_look_up(text, element, family), height)


def _look_up(text: str | float, element: str, family: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    import xraydb  # It is slow to import, and opens a database.

    try:
        known = xraydb.xray_lines(element)
    except ValueError:
        raise MultipulseError(f"the line {text!r} starts with {element}, which is no element") from None
    # Intensities from different shells cannot be compared, so a family is its first line and those of the same shell.
    found = sorted((name, line) for name, line in known.items() if name.startswith(family))
    if not found:
        raise MultipulseError(f"{element} has no line {family}; it has {', '.join(sorted(known)) or 'none'}")
    lines = [line for _, line in found if line.initial_level == found[0][1].initial_level]
    return tuple(float(line.energy) for line in lines), tuple(float(line.intensity) for line in lines)
