"""Per-channel memories. None relies on its contents at power-up."""

from collections.abc import Sequence
from typing import Any

from amaranth.hdl import Cat, Module, Mux, Shape, Signal, signed
from amaranth.lib import data, wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from ..model.parameters import Parameters
from ..model.registers import INDEX_BITS, Region, settings
from .block import Block, Payloads, sink


def ram(m: Module, name: str, shape: Any, depth: int, *, domain: str = "sync") -> tuple[Any, Any]:
    """Add a memory, and return its write port and its read port."""
    m.submodules[name] = memory = Memory(shape=shape, depth=max(depth, 2), init=[])
    return memory.write_port(), memory.read_port(domain=domain)


class ChannelStore(Block):
    """A block's settings and its state, for every channel.

    Both appear in the cycle after `load`, and stay until the next. `save` writes `updated` as the state of
    `save_channel`; a load in the same cycle still sees the old one. Reset clears everything, one channel a cycle, and
    `ready` stays low until that is done.
    """

    def __init__(self, parameters: Parameters, names: Sequence[str], state: dict[str, Any] | None = None) -> None:
        payloads, known = Payloads(parameters), settings(parameters)
        self._settings = {name: known[name] for name in names}
        ports = {"ready": Out(1), "load": In(1), "channel": In(payloads.channel)}
        if names:
            shapes = {name: Shape(setting.bits, setting.signed) for name, setting in self._settings.items()}
            ports |= {"config": sink(payloads.write, always_ready=True), "settings": Out(data.StructLayout(shapes))}
        if state:
            layout = data.StructLayout(state)
            ports |= {"state": Out(layout), "updated": In(layout), "save": In(1), "save_channel": In(payloads.channel)}
        super().__init__(parameters, ports)

    def elaborate(self, platform: Any) -> Module:
        m, channels = Module(), self.parameters.channels
        clearing = Signal.like(self.channel, name="clearing")
        with m.If(~self.ready):
            m.d.sync += [clearing.eq(clearing + 1), self.ready.eq(clearing == channels - 1)]

        def store(name: str, output: Any, write: Any, channel: Any, value: Any) -> None:
            write_port, read_port = ram(m, name, len(output), channels)
            m.d.comb += [
                write_port.en.eq(write | ~self.ready),
                write_port.addr.eq(Mux(self.ready, channel, clearing)),
                write_port.data.eq(Mux(self.ready, value, 0)),
                read_port.en.eq(self.load),
                read_port.addr.eq(self.channel),
                output.eq(read_port.data),
            ]

        for name, setting in self._settings.items():
            write = self.config.payload
            chosen = self.config.valid & (write.address == (Region.SETTINGS << INDEX_BITS) + setting.index)
            store(name, self.settings[name], chosen, write.channel, write.data)
        if "state" in self.signature.members:
            store("states", self.state.as_value(), self.save, self.save_channel, self.updated.as_value())
        return m


class Table(Block):
    """`depth` signed words per channel, written at `first` and up in one region of the configuration space.

    `word` appears in the cycle after `load`. `depth` is a power of two that divides `first`.
    """

    def __init__(self, parameters: Parameters, region: int, bits: int, depth: int, first: int = 0) -> None:
        payloads = Payloads(parameters)
        self._base = (region << INDEX_BITS) + first
        super().__init__(
            parameters,
            {
                "config": sink(payloads.write, always_ready=True),
                "load": In(1),
                "channel": In(payloads.channel),
                "index": In(range(depth)),
                "word": Out(signed(bits)),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, low, write = Module(), len(self.index), self.config.payload
        write_port, read_port = ram(m, "words", self.word.shape(), self.parameters.channels << low)
        m.d.comb += [
            write_port.en.eq(self.config.valid & (write.address[low:] == self._base >> low)),
            write_port.addr.eq(Cat(write.address[:low], write.channel)),
            write_port.data.eq(write.data),
            read_port.en.eq(self.load),
            read_port.addr.eq(Cat(self.index, self.channel)),
            self.word.eq(read_port.data),
        ]
        return m


def configured(m: Module, parent: Block, name: str, child: Block) -> Any:
    """Add a submodule that sees the parent's configuration writes."""
    m.submodules[name] = child
    wiring.connect(m, wiring.flipped(parent.config), child.config)
    return child
