"""Holds samples back until the trigger has decided. `model.fixed.frontend.delay` describes the rule."""

from amaranth.hdl import Cat, Module, Mux, Signal
from amaranth.lib import stream
from amaranth.lib.wiring import Out

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import count_up, wire
from ..lib.block import Block, sink, source
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, busy_with, fields, inlet
from ..lib.storage import ChannelStore, ram


class Delay(Block):
    """Delays each channel's samples, so that the trigger's mark lands on the pulse's onset.

    It sends one sample on `o` for each that it takes from `i`. Before a break that is marked `flush`, it also sends all
    those that it holds. It takes a sample a cycle, but one channel's only every 3, and offers it 4 cycles later.
    """

    i: stream.Interface
    o: stream.Interface
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        super().__init__(parameters, {"i": sink(payloads.marked), "o": source(payloads.delayed), "idle": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        slot_bits = (p.delay_length - 1).bit_length()
        value_bits, found = len(self.i.payload.value), ("noise_level", *Payloads(p).phase)
        layout = {"time": p.time_bits, "age": slot_bits + 1, "slot": slot_bits, "origin": value_bits}
        m.submodules.store = store = ChannelStore(p, (), layout)
        line_write, line_read = ram(m, "line", value_bits + 1, p.channels << slot_bits)
        head, advance = inlet(m, self.i), wire(m, ~self.o.valid | self.o.ready, "advance")
        issuing, flushed = Signal(), Signal(slot_bits)

        # A flush issues the same input repeatedly, each time looking less far back. Only the last, `real`, saves state.
        real = wire(m, ~head.payload.flush | (flushed == head.payload.delay), "real")
        with m.If(issuing):
            m.d.sync += flushed.eq(Mux(real, 0, flushed + 1))
        entered = Stage(m, "stage", advance, issuing, **fields(head.payload), real=real)
        sample = ("channel", "value", "fire", *found, "clipped", "wrapped", "delay", "skipped", "real")
        loaded = entered.then(sample, back=(entered["delay"] - flushed)[:slot_bits], restart=entered["restart"] & real)
        loaded.has(**fields(store.state))
        age = wire(m, Mux(loaded["restart"], 0, loaded["age"]), "age")
        read = loaded.then(
            (*sample, "back", "time", "slot", "origin"),
            age=age,
            void=loaded["real"] & (age < loaded["delay"]),  # No sample since the break has come through yet.
            first=loaded["real"] & (age == loaded["delay"]),
        )
        held, restart = line_read.data[:-1], wire(m, read["void"] | read["first"], "restart")
        done = read.then(
            ("channel", "origin", *found),
            level=Mux(restart, 0, (held - read["origin"])[: p.level_bits].as_signed()),
            restart=restart,
            onset=read["real"] & read["fire"],
            clipped=read["wrapped"] | (~read["void"] & line_read.data[-1]),
            time=(read["time"] - read["back"])[: p.time_bits],
        )
        m.d.comb += [
            issuing.eq(head.valid & advance & store.ready & ~busy_with(head.payload.channel, (loaded, read))),
            head.ready.eq(issuing & real),
            store.load.eq(advance),
            store.channel.eq(head.payload.channel),
            line_read.en.eq(advance),
            line_read.addr.eq(Cat((loaded["slot"] - loaded["back"])[:slot_bits], loaded["channel"])),
            line_write.en.eq(store.save),
            line_write.addr.eq(Cat(read["slot"], read["channel"])),
            line_write.data.eq(Cat(read["value"], read["clipped"])),
            store.save.eq(read.valid & read["real"]),
            store.save_channel.eq(read["channel"]),
            store.updated.time.eq(read["time"] + read["skipped"] + 1),
            store.updated.age.eq(count_up(read["age"])),
            store.updated.slot.eq(read["slot"] + 1),
            store.updated.origin.eq(Mux(read["first"] & (read["delay"] != 0), held, read["origin"])),
            self.idle.eq(~Cat(stage.valid for stage in (head, loaded, read, done)).any()),
        ]
        done.send(self.o)
        return m
