"""Lists a lane's memories by walking the design itself, for estimates of its size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

from amaranth.hdl import Fragment, Shape
from amaranth.lib.memory import Memory

from ...model.spec.parameters import Parameters
from ..hardening.secded import check_bits
from ..lib.block import Block
from ..lib.memory import Bank, CalibrationMemory
from ..processor import processor_of
from .collector import uncollected


@dataclass(frozen=True)
class Ram:
    width: int
    depth: int
    readers: int
    """The number of read ports with an address of their own."""
    read_back: bool
    """Whether it has one more read port, at the write address."""
    at_once: bool
    """Whether it is read asynchronously, so that as LUT RAM it has no output register."""
    style: str
    """The kind that it is marked for, "distributed" or "block", if any."""
    banked: bool
    """Whether it is a bank of a deep memory, with a register after each read port."""


@cache
@uncollected()
def memories(lane: Parameters, block: Callable[[Parameters], Block] = processor_of) -> list[Ram]:
    plain = _walk(Fragment.get(block(replace(lane, harden=0)), None), bool(lane.harden))
    return [replace(ram, width=ram.width + lane.harden * check_bits(ram.width)) for ram in plain]


def _walk(fragment: Fragment, hardened: bool) -> Iterator[Ram]:
    for memory in (origin for origin in fragment.origins or () if isinstance(origin, Memory)):
        ports, calibration = memory.read_ports, isinstance(memory, CalibrationMemory)
        yield Ram(
            width=Shape.cast(memory.shape).width,
            depth=memory.depth,
            readers=1 if calibration else len(ports),
            read_back=calibration and (hardened or len(ports) > 1),
            at_once=ports[0].domain == "comb" and not calibration,
            style=memory.attrs.get("ram_style", ""),
            banked=isinstance(memory, Bank),
        )
    for child, *_ in fragment.subfragments:
        yield from _walk(child, hardened)
