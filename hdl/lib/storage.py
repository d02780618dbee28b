"""What the blocks keep for each channel: its state, its settings and its tables."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import TypeVar

from amaranth.hdl import Cat, Module, Mux, Shape, ShapeLike, Signal, Value, signed
from amaranth.lib import data, wiring
from amaranth.lib.memory import WritePort
from amaranth.lib.wiring import In, Out

from ...model.spec.parameters import Parameters
from ...model.spec.registers import DATA_BITS, Register, cleared_by, settings
from .arithmetic import below, data_reg, delayed, extended, wire
from .block import ConfigurableBlock
from .memory import LUT_RAM_WORDS, Banks, CalibrationMemory, ram, read_back
from .payloads import Payloads

Child = TypeVar("Child", bound=ConfigurableBlock)


def _eased(m: Module, block: ConfigurableBlock, value: Value, name: str) -> Value:
    """A value behind a register that only shortens a path, or at once if the core is shallow."""
    return (wire if block.parameters.shallow else delayed)(m, value, name)


def with_readback(m: Module, block: ConfigurableBlock) -> Module:
    """Finish a block, by gathering the words that its memories and submodules read back."""
    gathered = reduce(or_, (extended(word, DATA_BITS) for word in block.readbacks))
    # An OR of two would waste half of each LUT, so that is left to join the parent's.
    m.d.comb += block.readback.eq(_eased(m, block, gathered, "gathered") if len(block.readbacks) > 2 else gathered)
    block.readbacks.clear()
    return m


def configured(m: Module, parent: ConfigurableBlock, name: str, child: Child) -> Child:
    """Add a submodule that shares the parent's configuration port."""
    m.submodules[name] = child
    wiring.connect(m, wiring.flipped(parent.config), child.config)
    parent.readbacks.append(child.readback)
    return child


def _request(m: Module, block: ConfigurableBlock) -> tuple[Value, Value, Value]:
    """The configuration port's `valid`, `channel` and `data` a cycle late, which gives time to decode its address.

    A shallow core has them at once.
    """
    valid, write = Signal(name="request_valid"), block.config.payload
    m.d[_decoding(block)] += valid.eq(block.config.valid)
    return valid, _eased(m, block, write.channel, "request_channel"), _eased(m, block, write.data, "request_data")


def _decoding(block: ConfigurableBlock) -> str:
    """The domain in which an address is decoded, so as to be ready with the `_request`."""
    return "comb" if block.parameters.shallow else "sync"


def _layout(registers: Mapping[str, Register]) -> data.StructLayout:
    return data.StructLayout({name: Shape(register.bits, register.signed) for name, register in registers.items()})


class ChannelStore(ConfigurableBlock):
    """Holds a block's settings, those in `names`, and its `state`, for every channel, and gives them all at once.

    `settings` and `state` show those of `channel` in the cycle after `load`, and stay until the next load. `save`
    writes `updated` as the state of `save_channel`, which may be loaded again from 2 cycles later. Reset clears the
    state, one channel a cycle, and `ready` stays low until that is done.

    A state that is loaded while it is written is undefined, unless the store is `checked`. A store lacks the ports of
    whatever it does not hold.

    In a `sparse` store, `load` is never high in two cycles running. Settings in LUT RAM are then read back between
    loads, because a second port would be a second copy of them. A hardened core needs that port to scrub them.
    """

    ready: Signal
    load: Signal
    channel: Signal
    settings: data.View
    state: data.View
    updated: data.View
    save: Signal
    save_channel: Signal

    def __init__(
        self,
        parameters: Parameters,
        names: Sequence[str],
        state: dict[str, ShapeLike] | None = None,
        checked: bool = False,
        sparse: bool = False,
    ) -> None:
        channel, self._settings = Payloads(parameters).channel, {name: settings(parameters)[name] for name in names}
        self._checked, self._sparse = checked, sparse and not parameters.harden
        ports = {"load": In(1), "channel": In(channel)} | ({"settings": Out(_layout(self._settings))} if names else {})
        if state:
            layout = data.StructLayout(state)
            ports |= {"ready": Out(1), "state": Out(layout), "updated": In(layout)}
            ports |= {"save": In(1), "save_channel": In(channel)}
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        if "state" in self.signature.members:
            self._keep_state(m)
        if not self._settings:
            return m
        (valid, channel, value), given = _request(m, self), self.config.payload
        shared_address = wire(m, Mux(self.load, self.channel, channel), "shared_address")
        for name, setting in self._settings.items():
            chosen = written = _eased(m, self, given.address == setting.address, f"{name}_chosen")
            new = value
            if other := cleared_by(p).get(name):
                written = chosen | _eased(m, self, given.address == settings(p)[other].address, f"{name}_cleared")
                new = _eased(
                    m, self, Mux(given.address == setting.address, given.data[: setting.bits], 0), f"{name}_new"
                )
            write = self._keep_setting(m, name, chosen, shared_address)
            m.d.comb += [
                write.en.eq(valid & written),
                write.addr.eq(channel),
                write.data.eq(new),
            ]
        return with_readback(m, self)

    def _keep_setting(self, m: Module, name: str, chosen: Value, shared_address: Value) -> WritePort:
        """Add a setting's memory, with all that reads it. It is read back while it is `chosen`."""
        p, shape = self.parameters, self.settings[name].shape()
        in_luts = shape.width <= p.lut_ram_bits
        shares = self._sparse and (in_luts or p.channels <= LUT_RAM_WORDS)
        domain = "comb" if shares else "sync"
        write, read = ram(m, name, shape, p.channels, domain=domain, in_luts=in_luts, kind=CalibrationMemory)
        if shares:
            loaded, word = data_reg(shape, f"{name}_loaded"), data_reg(shape, f"{name}_word")
            m.d.comb += read.addr.eq(shared_address)
            with m.If(self.load):
                m.d.sync += loaded.eq(read.data)
            with m.If(~chosen):
                m.d.sync += word.eq(0)
            with m.Elif(~self.load):
                m.d.sync += word.eq(read.data)
        else:
            m.d.comb += read.en.eq(self.load)
            m.d.comb += read.addr.eq(self.channel)
            stored = Mux(delayed(m, chosen, f"{name}_read_back"), read_back(m, write), 0)
            loaded, word = read.data, _eased(m, self, stored, f"{name}_word")
        m.d.comb += self.settings[name].eq(loaded)
        self.readbacks.append(word)
        return write

    def _keep_state(self, m: Module) -> None:
        p, bits = self.parameters, len(self.state.as_value())
        write, read = ram(m, "states", bits, p.channels, in_luts=bits <= p.lut_ram_bits, checked=self._checked)
        saving = Signal(init=1)
        channel, saved = Signal.like(self.channel, name="saved_channel"), data_reg(bits, "saved")
        m.d.comb += [write.en.eq(saving), write.addr.eq(channel), write.data.eq(saved)]
        m.d.comb += [read.en.eq(self.load), read.addr.eq(self.channel), self.state.eq(read.data)]
        with m.If(self.ready):
            m.d.sync += [saving.eq(self.save), channel.eq(self.save_channel), saved.eq(self.updated)]
        with m.Else():
            done = channel == p.channels - 1
            m.d.sync += [saving.eq(~done), channel.eq(channel + 1), saved.eq(0), self.ready.eq(done)]


class SettingsFile(ConfigurableBlock):
    """Holds the settings in `names` for every channel, a word each, for a block that needs them once a window.

    After `load` it copies those of `channel` to `settings`, one a cycle, and is `busy` from the next cycle until then.
    """

    load: Signal
    channel: Signal
    settings: data.View
    busy: Signal

    def __init__(self, parameters: Parameters, names: Sequence[str]) -> None:
        self._settings = {name: settings(parameters)[name] for name in names}
        channel, layout = Payloads(parameters).channel, _layout(self._settings)
        super().__init__(parameters, {"load": In(1), "channel": In(channel), "settings": Out(layout), "busy": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m, count = Module(), len(self._settings)
        valid, channel, value = _request(m, self)
        width = max(setting.bits for setting in self._settings.values())
        words = Banks(m, self.parameters, "words", width, count << len(channel), calibration=True)
        place, chosen = data_reg(range(count), "place"), data_reg(count, "chosen")
        m.d[_decoding(self)] += [place.eq(0), chosen.eq(0)]
        with m.Switch(self.config.payload.address):
            for index, setting in enumerate(self._settings.values()):
                with m.Case(setting.address):
                    m.d[_decoding(self)] += [place.eq(index), chosen[index].eq(1)]
        m.d.comb += [words.write.eq(valid & chosen.any()), words.write_address.eq(Cat(channel, place))]
        m.d.comb += words.written.eq(value)
        stored = wire(m, words.read_back(1), "stored")
        chosen = delayed(m, delayed(m, chosen, "chosen_1"), "chosen_2")

        # A 1 runs down `turn`, and opens each setting's register as its word comes out of the memory.
        turn = Signal(count + 2)
        index, asked = data_reg(range(count), "index"), data_reg(len(channel), "asked")
        m.d.sync += [turn.eq(Cat(self.load, turn)), index.eq(index + 1), self.busy.eq(self.busy & ~turn[-1])]
        with m.If(turn[count - 1]):
            m.d.sync += words.wanted.eq(0)
        with m.If(self.load):
            m.d.sync += [index.eq(0), asked.eq(self.channel), words.wanted.eq(1), self.busy.eq(1)]
        m.d.comb += words.address.eq(Cat(asked, index))
        for number, (name, setting) in enumerate(self._settings.items()):
            held = data_reg(self.settings[name].shape(), name)
            m.d.comb += self.settings[name].eq(held)
            with m.If(turn[number + 2]):
                m.d.sync += held.eq(words.word)
            own = stored[: setting.bits]
            self.readbacks.append(Mux(chosen[number], own.as_signed() if setting.signed else own, 0))
        return with_readback(m, self)


class Table(ConfigurableBlock):
    """Holds one of `model.spec.registers.tables` for every channel, or its every `stride`th word from `first` on.

    `word` shows the word at `channel` and `index` two steps later, or 0 unless it was `wanted`. A step is a cycle in
    which `advance` is high.
    """

    advance: Signal
    wanted: Signal
    channel: Signal
    index: Signal
    word: Signal

    def __init__(self, parameters: Parameters, table: Register, stride: int = 1, first: int = 0) -> None:
        self._table, self._places = table, range(first, table.words, stride)
        ports = {
            **dict.fromkeys(("advance", "wanted"), In(1)),
            "channel": In(Payloads(parameters).channel),
            "index": In(range(len(self._places))),
            "word": Out(signed(table.bits)),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, table, places, address = Module(), self._table, self._places, self.config.payload.address
        (valid, channel, value), depth = _request(m, self), len(places) << len(self.channel)
        words = Banks(m, self.parameters, "words", self.word.shape(), depth, self.advance, calibration=True)
        place, chosen = data_reg(len(self.index), "place"), data_reg(1, "chosen")
        if places.step > 2:
            m.d[_decoding(self)] += [place.eq(0), chosen.eq(0)]
            with m.Switch(address):
                for index, word in enumerate(places):
                    with m.Case(table.address + word):
                        m.d[_decoding(self)] += [place.eq(index), chosen.eq(1)]
        else:
            # A table starts at a multiple of the power of two that holds it.
            low, odd = max((table.words - 1).bit_length(), 1), places.step - 1
            inside = (address[low:] == table.address >> low) & below(address[:low], table.words)
            m.d[_decoding(self)] += [place.eq(address[odd:low]), chosen.eq(inside & (address[:odd] == places.start))]
        m.d.comb += [
            *(words.write.eq(valid & chosen), words.write_address.eq(Cat(channel, place)), words.written.eq(value)),
            *(words.wanted.eq(self.wanted), words.address.eq(Cat(self.channel, self.index)), self.word.eq(words.word)),
        ]
        self.readbacks.append(words.read_back(chosen).as_signed())
        return with_readback(m, self)
