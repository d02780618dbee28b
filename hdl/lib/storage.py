"""Per-channel memories. None relies on its contents at power-up."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import TypeVar

from amaranth.hdl import Cat, Module, Mux, Shape, ShapeLike, Signal, Value, signed
from amaranth.lib import data, wiring
from amaranth.lib.memory import Memory, ReadPort, WritePort
from amaranth.lib.wiring import In, Out

from ...model.spec.parameters import Parameters
from ...model.spec.registers import BENDS, CLEARED_BY, DATA_BITS, Register, settings, tables
from .block import ConfigurableBlock
from .payloads import Payloads

Child = TypeVar("Child", bound=ConfigurableBlock)


class CalibrationMemory(Memory):
    """A memory that only the bus writes. Its second read port, for reading back, shares the write port's address."""


def ram(
    m: Module,
    name: str,
    shape: ShapeLike,
    depth: int,
    *,
    domain: str = "sync",
    in_luts: bool = False,
    kind: type[Memory] = Memory,
) -> tuple[WritePort, ReadPort]:
    """Add a memory, and return its write port and its read port. The tools choose its kind, unless it is `in_luts`."""
    attributes = {"ram_style": "distributed"} if in_luts else {}
    m.submodules[name] = memory = kind(shape=shape, depth=max(depth, 2), init=[], attrs=attributes)
    return memory.write_port(), memory.read_port(domain=domain)


def _read_back(m: Module, name: str, write_port: WritePort, chosen: Value) -> Value:
    """The word at a write port's address if it was `chosen` in the last cycle, or else 0.

    Sharing that address lets the two make one port of a dual-port RAM.
    """
    port, was_chosen = write_port.memory.read_port(), Signal(name=f"{name}_chosen")
    m.d.comb += [port.addr.eq(write_port.addr), port.en.eq(~write_port.en)]
    m.d.sync += was_chosen.eq(chosen)
    word = Signal(DATA_BITS, name=f"{name}_readback")
    m.d.comb += word.eq(Mux(was_chosen, port.data, 0))
    return word


def with_readback(m: Module, block: ConfigurableBlock) -> Module:
    """Finish a block, by gathering the words that its memories and submodules read back."""
    m.d.sync += block.readback.eq(reduce(or_, block.readbacks))
    block.readbacks.clear()
    return m


class ChannelStore(ConfigurableBlock):
    """Holds a block's settings, those in `names`, and its `state`, for every channel.

    `settings` and `state` show those of `channel` in the cycle after `load`, and stay until the next load. `save`
    writes `updated` as the state of `save_channel`; a load in the same cycle still sees the old one. Reset clears
    everything, one channel a cycle, and `ready` stays low until that is done.

    With `watched`, a second read port shows there the state of the channel `watch`, a cycle late. A store lacks the
    ports of whatever it does not hold.
    """

    ready: Signal
    load: Signal
    channel: Signal
    settings: data.View
    state: data.View
    updated: data.View
    save: Signal
    save_channel: Signal
    watch: Signal
    watched: data.View

    def __init__(
        self,
        parameters: Parameters,
        names: Sequence[str],
        state: dict[str, ShapeLike] | None = None,
        watched: bool = False,
    ) -> None:
        payloads, known = Payloads(parameters), settings(parameters)
        for side in ("forward", "feedback"):
            taps = tables(parameters)[side]
            known |= {f"{side}_{i}": replace(taps, address=taps.address + i) for i in range(taps.words)}
        self._settings = {name: known[name] for name in names}
        ports = {"ready": Out(1), "load": In(1), "channel": In(payloads.channel)}
        if names:
            shapes = {name: Shape(setting.bits, setting.signed) for name, setting in self._settings.items()}
            ports["settings"] = Out(data.StructLayout(shapes))
        if state:
            layout = data.StructLayout(state)
            ports |= {"state": Out(layout), "updated": In(layout), "save": In(1), "save_channel": In(payloads.channel)}
            ports |= {"watch": In(payloads.channel), "watched": Out(layout)} if watched else {}
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, channels = Module(), self.parameters.channels
        clearing = Signal.like(self.channel, name="clearing")
        with m.If(~self.ready):
            m.d.sync += [clearing.eq(clearing + 1), self.ready.eq(clearing == channels - 1)]

        def store(name: str, output: Value, write: Value, channel: Value, value: Value) -> WritePort:
            kind = Memory if name == "states" else CalibrationMemory
            in_luts = len(output) <= self.parameters.lut_ram_bits
            write_port, read_port = ram(m, name, output.shape(), channels, in_luts=in_luts, kind=kind)
            m.d.comb += [
                write_port.en.eq(write | ~self.ready),
                write_port.addr.eq(Mux(self.ready, channel, clearing)),
                write_port.data.eq(Mux(self.ready, value, 0)),
                read_port.en.eq(self.load),
                read_port.addr.eq(self.channel),
                output.eq(read_port.data),
            ]
            return write_port

        if "state" in self.signature.members:
            states = store("states", self.state.as_value(), self.save, self.save_channel, self.updated.as_value())
            if "watch" in self.signature.members:
                port = states.memory.read_port()
                m.d.comb += [port.addr.eq(self.watch), self.watched.eq(port.data)]
        for name, setting in self._settings.items():
            write = self.config.payload
            chosen = write.address == setting.address
            written, value = chosen, write.data
            if name in CLEARED_BY:
                written = chosen | (write.address == settings(self.parameters)[CLEARED_BY[name]].address)
                value = Mux(chosen, write.data, 0)
            port = store(name, self.settings[name], self.config.valid & written, write.channel, value)
            self.readbacks.append(_read_back(m, name, port, chosen))
        return with_readback(m, self) if self._settings else m


class Table(ConfigurableBlock):
    """Holds one of `model.spec.registers.tables` for every channel.

    `word` shows the word at `channel` and `index` in the cycle after `load`. With a `stride` of 2 it holds only the
    even words (`phase` 0) or the odd ones (`phase` 1).
    """

    load: Signal
    channel: Signal
    index: Signal
    word: Signal

    def __init__(self, parameters: Parameters, table: Register, stride: int = 1, phase: int = 0) -> None:
        payloads, self._table, self._stride, self._phase = Payloads(parameters), table, stride, phase
        self._words = len(range(phase, table.words, stride))
        ports = {
            "load": In(1),
            "channel": In(payloads.channel),
            "index": In(range(self._words)),
            "word": Out(signed(table.bits)),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, write, low = Module(), self.config.payload, (BENDS - 1).bit_length()
        # No RAM gives the old word to a second port during a write, and asking for it makes the tools double the RAM.
        # The case never arises, as a channel that is being written is not being fitted.
        depth = self._words << len(self.channel)
        words = CalibrationMemory(shape=self.word.shape(), depth=depth, init=[], attrs={"no_rw_check": 1})
        m.submodules.words = words
        write_port = words.write_port()
        read_port = words.read_port(transparent_for=[write_port])
        within, index = write.address[:low], write.address[self._stride - 1 : low]
        chosen = (write.address[low:] == self._table.address >> low) & (within < self._table.words)
        if self._stride == 2:
            chosen &= within[0] == self._phase
        m.d.comb += [
            write_port.en.eq(self.config.valid & chosen),
            write_port.addr.eq(Cat(write.channel, index)),
            write_port.data.eq(write.data),
            read_port.en.eq(self.load),
            read_port.addr.eq(Cat(self.channel, self.index)),
            self.word.eq(read_port.data),
        ]
        self.readbacks.append(_read_back(m, "words", write_port, chosen))
        return with_readback(m, self)


def configured(m: Module, parent: ConfigurableBlock, name: str, child: Child) -> Child:
    """Add a submodule that shares the parent's configuration port."""
    m.submodules[name] = child
    wiring.connect(m, wiring.flipped(parent.config), child.config)
    parent.readbacks.append(child.readback)
    return child
