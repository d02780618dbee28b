"""Moves logic into the LUTs of an ECP5's carry chains, in a netlist from Yosys.

Each bit of a chain has a whole four-input LUT, of which Yosys uses two inputs. A gate or a multiplexer before an adder
often fits in the rest, and then needs no LUT of its own.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import permutations, product
from typing import NamedTuple, TypedDict

Net = int | str
"""Yosys numbers each bit of a wire, and writes a constant as text."""

_PINS = "ABCD"


class _Cell(TypedDict):
    type: str
    parameters: dict[str, str]
    port_directions: dict[str, str]
    connections: dict[str, list[Net]]


class _Module(TypedDict):
    """A module in Yosys's JSON."""

    cells: dict[str, _Cell]
    ports: dict[str, dict[str, list[Net]]]


class _Table(NamedTuple):
    """A LUT. Bit n of its `contents` is the output while its `inputs`, the lowest first, spell n."""

    inputs: Sequence[Net]
    contents: int

    @classmethod
    def of(cls, cell: _Cell, half: str = "") -> "_Table":
        return cls([cell["connections"][pin + half][0] for pin in _PINS], int(cell["parameters"][f"INIT{half}"], 2))

    def address(self, levels: Mapping[Net, int]) -> int:
        return sum((levels[net] if isinstance(net, int) else net == "1") << pin for pin, net in enumerate(self.inputs))

    def at(self, address: int) -> int:
        return self.contents >> address & 1


def merge_into_carries(module: _Module) -> None:
    """Remove each LUT that drives only bits of carry chains, if all of those can do its work."""
    cells, readers = module["cells"], defaultdict[Net, set[tuple[str, str]]](set)
    for name, cell in cells.items():
        for port, nets in cell["connections"].items():
            half = port[1:] if cell["type"] == "CCU2C" and port[:-1] in _PINS else ""
            for net in nets if cell["port_directions"][port] != "output" else ():
                readers[net].add((name, half))
    outside = {net for port in module["ports"].values() for net in port["bits"]}
    for name in [name for name, cell in cells.items() if cell["type"] == "LUT4"]:
        (net,), lut = cells[name]["connections"]["Z"], _Table.of(cells[name])
        if net in outside or not all(half for _, half in readers[net]):
            continue
        tables = {(user, half): _merged(_Table.of(cells[user], half), net, lut) for user, half in readers[net]}
        if len(merged := {bit: table for bit, table in tables.items() if table}) < len(tables):
            continue
        for (user, half), table in merged.items():
            cells[user]["parameters"][f"INIT{half}"] = f"{table.contents:016b}"
            cells[user]["connections"] |= {pin + half: [given] for pin, given in zip(_PINS, table.inputs, strict=True)}
        for given in lut.inputs:
            readers[given] = readers[given] - {(name, "")} | merged.keys()
        del cells[name]


def _merged(bit: _Table, net: Net, lut: _Table) -> _Table | None:
    """Return a table for a chain's `bit` that does without the `lut` which drives its input `net`, if there is one.

    Where a bit's table gives 1, the carry passes through. Elsewhere the carry out is what the table has for the same
    first two inputs, with the other two at 0. So those four entries have two jobs, and the order of the inputs matters.
    """
    nets = [given for given in dict.fromkeys([*bit.inputs, *lut.inputs]) if isinstance(given, int) and given != net]
    if len(nets) > len(_PINS):
        return None
    cases = [dict[Net, int](zip(nets, levels, strict=True)) for levels in product((0, 1), repeat=len(nets))]
    before = [bit.address(levels | {net: lut.at(lut.address(levels))}) for levels in cases]
    for inputs in permutations([*nets, *"1" * (len(_PINS) - len(nets))]):
        entries = set[tuple[int, int]]()
        for levels, old in zip(cases, before, strict=True):
            new = _Table(inputs, 0).address(levels)
            entries |= {(new, 1)} if bit.at(old) else {(new, 0), (new & 3, bit.at(old & 3))}
        if len(dict(entries)) == len(entries):
            return _Table(inputs, sum(value << address for address, value in entries))
    return None
