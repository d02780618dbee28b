"""Checks that a hardened lane's blocks are in step with each other. A failed check restarts the lane.

Blocks pass a window on in several streams. If one word were lost or repeated, every later window would get another's.
In a plain core these functions add nothing.
"""

from amaranth.hdl import Module, Mux, Signal, Value


class Watched:
    """An Amaranth platform that gathers, for the watchdog, the bits that report each kind of finding."""

    findings: dict[str, list[Signal]]


def insist(m: Module, platform: object, name: str, holds: Value) -> None:
    """Tell the watchdog of any cycle in which `holds` is false."""
    if isinstance(platform, Watched):
        failed = Signal(name=f"{name}_failed")
        m.d.sync += failed.eq(~holds)
        platform.findings["lost_state"].append(failed)


def balance(m: Module, platform: object, name: str, bits: int, announced: Value, moved: Value, due: Value) -> None:
    """Insist that, whenever `due`, as many words have `moved` as were `announced`, modulo 2^`bits`."""
    if isinstance(platform, Watched):
        owed = Signal(bits, name=f"{name}_owed")
        m.d.sync += owed.eq(owed + announced - moved)
        insist(m, platform, name, ~Mux(due, owed, 0).any())
