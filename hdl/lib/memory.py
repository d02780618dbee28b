"""Memories. None relies on its contents at power-up."""

from functools import reduce
from operator import or_

from amaranth.hdl import Cat, Module, Mux, Shape, ShapeLike, Signal, Value
from amaranth.lib.memory import Memory, ReadPort, WritePort

from ...model.spec.parameters import Parameters
from .arithmetic import data_reg, wire

BANK_WORDS = 2048
"""The depth of a bank. It is the deepest shape in which a block RAM still offers all its 18 kbit."""
_READ_BACK_COST = 3
"""A bank that can be read back takes twice the LUTs, and often fills its block RAM well. It counts so many times."""
_FLAG_WORD = 16
LUT_RAM_WORDS = 16
"""The depth of the smallest LUT RAM. A deeper one needs a multiplexer for each bit that is read."""
_BLOCK_BITS, _SPILL_BITS = 36, 12
"""The widest word of a block RAM, and the most bits beyond such words that are cheaper in LUT RAM."""
UNCHECKED = "no_rw_check"
"""The attribute by which a memory says that it ignores what is read from a word while that is written."""


class CalibrationMemory(Memory):
    """A memory that only the bus writes. Any second read port is for reading back, at the write port's address."""


class Bank(Memory):
    """One of the memories of `Banks`."""


class _CalibrationBank(Bank, CalibrationMemory):
    pass


def suits_luts(parameters: Parameters, bits: int) -> bool:
    """Whether a memory of so many `bits` in all is to be LUT RAM, so as to leave block RAM for the tables."""
    return bits <= parameters.lut_ram_bits << (parameters.channels - 1).bit_length()


def suits_blocks(parameters: Parameters, width: int, depth: int) -> bool:
    """Whether a short memory is to be block RAM, if that is not scarce. Yosys would take over 100 LUTs for it."""
    return not parameters.lut_ram_bits and LUT_RAM_WORDS < depth <= 4 * LUT_RAM_WORDS and width > _SPILL_BITS


def ram(
    m: Module,
    name: str,
    shape: ShapeLike,
    depth: int,
    *,
    domain: str = "sync",
    in_luts: bool = False,
    in_blocks: bool = False,
    checked: bool = False,
    kind: type[Memory] = Memory,
) -> tuple[WritePort, ReadPort]:
    """Add a memory, and return its write port and its read port. The tools choose its kind, unless that is given.

    A word that is read while it is written is undefined, unless the memory is `checked`: it then gives the old word.
    No block RAM does that for a second port, so it costs logic.
    """
    style = {"ram_style": "distributed" if in_luts else "block"} if in_luts or in_blocks else {}
    attributes = style | ({} if checked else {UNCHECKED: 1})
    m.submodules[name] = memory = kind(shape=shape, depth=max(depth, 2), init=[], attrs=attributes)
    return memory.write_port(), memory.read_port(domain=domain)


def read_back(m: Module, write: WritePort) -> Value:
    """The word that was at a write port's address in the last cycle. The two make one port of a dual-port RAM."""
    port = write.memory.read_port()
    m.d.comb += [port.addr.eq(write.addr), port.en.eq(~write.en)]
    return port.data


def set_flag(m: Module, domain: str, flags: Value, index: Value, value: Value) -> None:
    """Set one bit of a register. A long one is written a word at a time, so that its bits need no LUT each."""
    if len(flags) <= 4 * _FLAG_WORD:
        m.d[domain] += flags.bit_select(index, 1).eq(value)
        return
    low = _FLAG_WORD.bit_length() - 1
    word, changed = flags.word_select(index[low:], _FLAG_WORD), Signal(_FLAG_WORD, name="changed_flags")
    m.d.comb += [changed.eq(word), changed.bit_select(index[:low], 1).eq(value)]
    m.d[domain] += word.eq(changed)


class Banks:
    """A deep memory in banks, each one block RAM deep, so that no multiplexer follows a RAM's slow output.

    Each bank's output goes straight into a register, which is cleared unless that bank was read, and those are ORed.
    `word` shows what was at `address` two steps before, or 0 unless that was `wanted`. A step is a cycle in which
    `advance` is high. `write` stores `written` at `write_address`. Words of `calibration` can also be read back.

    A hardened core has one bank, since each would need its own SECDED.
    """

    def __init__(
        self,
        m: Module,
        parameters: Parameters,
        name: str,
        shape: ShapeLike,
        depth: int,
        advance: Value | int = 1,
        calibration: bool = False,
    ) -> None:
        kind = _CalibrationBank if calibration else Bank
        self._m, self._name, width = m, name, Shape.cast(shape).width
        self.write, self.wanted = Signal(name=f"{name}_write"), Signal(name=f"{name}_wanted")
        self.address = Signal(range(depth), name=f"{name}_address")
        self.write_address = Signal(range(depth), name=f"{name}_write_address")
        self.written, self.word = Signal(shape, name=f"{name}_written"), Signal(shape, name=f"{name}_word")
        self._low = len(self.address) if parameters.harden else (BANK_WORDS - 1).bit_length()
        self._ports: list[WritePort] = []
        words = []
        for bank, first in enumerate(range(0, depth, 1 << self._low)):
            size = min(depth - first, 1 << self._low)
            in_luts = suits_luts(parameters, width * size * (_READ_BACK_COST if calibration else 1))
            in_blocks = not calibration and suits_blocks(parameters, width, size)
            spilled = width % _BLOCK_BITS if in_blocks and width % _BLOCK_BITS <= _SPILL_BITS else 0
            parts = [ram(m, f"{name}_{bank}", width - spilled, size, in_luts=in_luts, in_blocks=in_blocks, kind=kind)]
            parts += [ram(m, f"{name}_{bank}_spilled", spilled, size, kind=kind)] if spilled else []
            wanted = wire(m, self.wanted & (self.address[self._low :] == bank), f"{name}_{bank}_wanted")
            for write, read in parts:
                m.d.comb += [
                    write.en.eq(self.write & (self.write_address[self._low :] == bank)),
                    write.addr.eq(self.write_address),
                    read.en.eq(wanted & advance),
                    read.addr.eq(self.address),
                ]
            m.d.comb += Cat(write.data for write, _ in parts).eq(self.written)
            with m.If(advance):
                words.append(self._held(f"{bank}_read", wanted, Cat(read.data for _, read in parts)))
            self._ports.append(parts[0][0])
        m.d.comb += Value.cast(self.word).eq(reduce(or_, words))

    def _held(self, name: str, wanted: Value, word: Value) -> Value:
        was_wanted, held = data_reg(1, f"{self._name}_{name}"), data_reg(len(word), f"{self._name}_{name}_word")
        self._m.d.sync += [was_wanted.eq(wanted), held.eq(Mux(was_wanted, word, 0))]
        return held

    def read_back(self, wanted: Value | int) -> Value:
        """The bits that were at `write_address` two cycles before, or 0 unless they were `wanted` then."""
        words = [
            self._held(
                f"{bank}_read_back", wanted & (self.write_address[self._low :] == bank), read_back(self._m, port)
            )
            for bank, port in enumerate(self._ports)
        ]
        return Cat(reduce(or_, words))
