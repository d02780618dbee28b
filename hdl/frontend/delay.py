"""Holds samples back until the trigger has decided. `model.fixed.frontend.delay` describes the rule."""

from amaranth.hdl import Cat, Module, Mux, Signal
from amaranth.lib import data, stream
from amaranth.lib.wiring import Out

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import count_up, wire
from ..lib.block import Block, sink, source
from ..lib.fifo import inlet
from ..lib.memory import Banks
from ..lib.payloads import Payloads
from ..lib.pipeline import busy_with, entrance, fields
from ..lib.storage import ChannelStore


class Delay(Block):
    """Delays each channel's samples, so that the trigger's mark lands on the pulse's onset.

    It sends one sample on `o` for each that it takes from `i`. Before a break that is marked `flush`, it also sends all
    those that it holds. It takes a sample a cycle, but one channel's only every 7, and offers it 7 cycles later.
    """

    i: stream.Interface
    o: stream.Interface
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        super().__init__(parameters, {"i": sink(payloads.probed), "o": source(payloads.delayed), "idle": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        slot_bits = (p.delay_length - 1).bit_length()
        value_bits, found = len(self.i.payload.value), ("noise_level", *Payloads(p).phase, *Payloads(p).forced)
        layout = {"time": p.time_bits, "age": slot_bits + 1, "slot": slot_bits, "origin": value_bits}
        m.submodules.store = store = ChannelStore(p, (), layout)
        head, advance = inlet(m, p, self.i), wire(m, ~self.o.valid | self.o.ready, "advance")
        damping = Payloads(p).damping
        word = data.StructLayout({"value": value_bits, "clipped": 1, **damping})
        line = Banks(m, p, "line", word, p.channels << slot_bits, advance)
        issuing = Signal()
        flushed = Signal(slot_bits)

        # A flush issues the same input repeatedly, each time looking less far back. Only the last, `real`, saves state.
        real = wire(m, ~head.payload.flush | (flushed == head.payload.delay), "real")
        with m.If(issuing):
            m.d.sync += flushed.eq(Mux(real, 0, flushed + 1))
        entered = entrance(m, p, "stage", advance, issuing, **fields(head.payload), real=real)
        sample = ("channel", "value", "fire", *found, "clipped", "wrapped", "delay", "skipped", "real", *damping)
        loaded = entered.then(sample, back=(entered["delay"] - flushed)[:slot_bits], restart=entered["restart"] & real)
        restarted = Mux(loaded["restart"], 0, store.state.age)
        recalled = loaded.then((*sample, "back"), **(fields(store.state) | {"age": restarted}))
        addressed = recalled.then(
            (*sample, "origin", "slot"),
            place=(recalled["slot"] - recalled["back"])[:slot_bits],
            void=recalled["real"]
            & (recalled["age"] < recalled["delay"]),  # No sample since the break has come through.
            first=recalled["real"] & (recalled["age"] == recalled["delay"]),
            time=(recalled["time"] - recalled["back"])[: p.time_bits],
            next_time=(Cat(1, recalled["time"]) + Cat(1, recalled["skipped"]))[1:][: p.time_bits],
            next_age=count_up(recalled["age"]),
        )
        passed = [name for name in addressed.names if name not in ("place", "skipped")]
        read = addressed.then(passed).then(passed)
        held, restart = line.word.value, wire(m, read["void"] | read["first"], "restart")
        done = read.then(
            ("channel", "origin", "time", *found),
            level=Mux(restart, 0, (held - read["origin"])[: p.level_bits].as_signed()),
            restart=restart,
            onset=read["real"] & read["fire"],
            clipped=read["wrapped"] | (~read["void"] & line.word.clipped),
            **{name: Mux(read["void"], 0, line.word[name]) for name in damping},
        )
        m.d.comb += [
            issuing.eq(head.valid & advance & store.ready & ~busy_with(m, head, done.since(entered))),
            head.ready.eq(issuing & real),
            *(store.load.eq(advance), store.channel.eq(head.payload.channel)),
            *(line.wanted.eq(addressed.valid), line.address.eq(Cat(addressed["place"], addressed["channel"]))),
            *(line.write.eq(store.save), line.write_address.eq(Cat(read["slot"], read["channel"]))),
            line.written.eq(Cat(read[name] for name in word.members)),
            *(store.save.eq(read.valid & read["real"]), store.save_channel.eq(read["channel"])),
            *(store.updated.time.eq(read["next_time"]), store.updated.age.eq(read["next_age"])),
            store.updated.slot.eq(read["slot"] + 1),
            store.updated.origin.eq(Mux(read["first"] & read["delay"].any(), held, read["origin"])),
            self.idle.eq(~Cat(stage.valid for stage in (head, *done.since(entered))).any()),
        ]
        done.send(self.o)
        return m
