"""SECDED memories, which correct one wrong bit in a word and detect two.

The code is Hsiao's, with every data bit under exactly three checks, so that correcting a bit takes one 4-input LUT.
"""

from itertools import combinations, count, islice
from math import comb
from typing import NamedTuple

from amaranth.hdl import Cat, Const, Fragment, Module, Mux, Shape, Signal, Value
from amaranth.lib import data
from amaranth.lib.memory import Memory, ReadPort, WritePort

from ..lib.arithmetic import below, wire
from ..lib.memory import UNCHECKED, CalibrationMemory
from ..lib.steps import Watched

FINDINGS = data.StructLayout({"corrected": 1, "lost_state": 1, "lost_calibration": 1})
"""What a memory tells the watchdog: it corrected a bit, or found a word beyond correction. A check that
the blocks are in step reports `lost_state` too."""
ORDERS = data.StructLayout(
    {
        "address": 24,
        "clear_state": 1,
        "clear_calibration": 1,
        "scrub": 1,  # The calibration's write ports are at `address`, and ignore the design.
        "repair": 1,  # They were in the last cycle too, so the word read there can be written back corrected.
    }
)
"""What the watchdog tells every memory."""


def check_bits(width: int) -> int:
    """The number of check bits that a word of `width` bits needs."""
    return next(checks for checks in count(3) if comb(checks, 3) >= width)


def _masks(width: int) -> list[int]:
    """For each check bit, a mask of the data bits that it covers."""
    checks = range(check_bits(width))
    columns = list(islice(combinations(checks, 3), width))
    return [sum(1 << bit for bit, column in enumerate(columns) if check in column) for check in checks]


def encode(word: Value) -> Value:
    return Cat(word, *((word & mask).xor() for mask in _masks(len(word))))


def decode(m: Module, stored: Value, width: int) -> tuple[Value, Value, Value]:
    """The corrected word, whether one bit was wrong, and whether two were."""
    syndrome, spared = wire(m, encode(stored[:width])[width:] ^ stored[width:], "syndrome"), Const(0, width)
    for failed, mask in zip(syndrome, _masks(width), strict=True):
        spared |= Mux(failed, 0, mask)
    return wire(m, stored[:width] ^ ~spared, "corrected"), syndrome.xor(), syndrome.any() & ~syndrome.xor()


def _inside(address: Value, depth: int) -> Value:
    """An idle port may point beyond the memory. What a device has there was never cleared, and would seem an upset."""
    return Mux(below(address, depth), address, 0) if depth & depth - 1 else address


class _Read(NamedTuple):
    port: ReadPort
    word: Value
    one_wrong: Value
    two_wrong: Value


class Protection(Watched):
    """An Amaranth platform that builds every memory with SECDED, and has it obey the watchdog's `orders`.

    It collects each memory's `findings`, and the greatest depths, which the watchdog has to sweep. Memories that are
    written on another clock than `domain`'s correct what is read, but cannot be cleared, and so report nothing.
    """

    def __init__(self, orders: data.View, domain: str) -> None:
        self._orders, self._domain = orders, domain
        self.findings = {name: [] for name in FINDINGS.members}
        self.deepest, self.deepest_calibration = 1, 1

    def get_memory(self, plain: Memory) -> Module:
        m, (given,), width = Module(), plain.write_ports, Shape.cast(plain.shape).width
        # An undefined word, even one that the design ignores, would count as an upset.
        attributes = {n: v for n, v in plain.attrs.items() if n != UNCHECKED or isinstance(plain, CalibrationMemory)}
        coded = Memory(shape=width + check_bits(width), depth=plain.depth, init=[], attrs=attributes)
        write, word, reads = coded.write_port(domain=given.domain), Signal(width, name="word"), []
        m.d.comb += write.en.eq(wire(m, given.en, "writing"))
        m.d.comb += write.addr.eq(wire(m, _inside(given.addr, plain.depth), "write_address"))
        m.d.comb += [word.eq(wire(m, Value.cast(given.data), "written")), write.data.eq(encode(word))]
        for port in plain.read_ports:
            read = coded.read_port(domain=port.domain, transparent_for=[write] * len(port.transparent_for))
            reads.append(_Read(read, *decode(m, read.data, width)))
            m.d.comb += [read.addr.eq(_inside(port.addr, plain.depth)), Value.cast(port.data).eq(reads[-1].word)]
            m.d.comb += [] if port.domain == "comb" else read.en.eq(port.en)
        if given.domain == "sync":
            self._clear_and_scrub(m, plain, write, word, reads)
        m.submodules.coded = Fragment.get(coded, None)
        return m

    def _report(self, m: Module, **findings: Value) -> None:
        """Each finding has a register of its own. A bit that nothing drives would keep an upset for ever."""
        for name, holds in findings.items():
            found = Signal(name=f"found_{name}")
            m.d[self._domain] += found.eq(holds)
            self.findings[name].append(found)

    def _clear_and_scrub(self, m: Module, plain: Memory, write: WritePort, word: Value, reads: list[_Read]) -> None:
        orders = self._orders
        address, beyond = orders.address[: len(write.addr)], Cat(read.two_wrong for read in reads).any()
        swept = write.addr.eq(_inside(address, plain.depth))
        self.deepest = max(self.deepest, plain.depth)
        if isinstance(plain, CalibrationMemory):
            self.deepest_calibration = max(self.deepest_calibration, plain.depth)
            clear, spare, used = orders.clear_calibration, reads.pop(), reads[0].port
            # Reading a word while it is written is undefined in such a memory, so that repair waits for the next round.
            clash = used.en & (used.addr == write.addr) if UNCHECKED in plain.attrs else Const(0)
            repair = wire(m, orders.repair & spare.one_wrong & ~clash, "repair")
            with m.If(orders.scrub):
                m.d.comb += [swept, write.en.eq(repair), word.eq(spare.word)]
            m.d.comb += [spare.port.addr.eq(write.addr), spare.port.en.eq(~write.en)]
            self._report(m, corrected=repair, lost_calibration=beyond)
        else:
            clear, wrong = orders.clear_state, Cat(read.one_wrong for read in reads)
            before = Signal(len(reads))
            m.d[self._domain] += before.eq(wrong)
            self._report(m, corrected=(wrong & ~before).any(), lost_state=beyond)
        with m.If(clear):
            m.d.comb += [swept, write.en.eq(1), word.eq(0)]
            # The read ports' own registers hold a word too.
            m.d.comb += [read.port.addr.eq(0) for read in reads]
            m.d.comb += [read.port.en.eq(1) for read in reads if read.port.domain != "comb"]
