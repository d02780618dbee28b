"""The recursive whitener. `model.whitener` gives its equations, and why it can neither overflow nor cycle."""

from typing import Any

from amaranth.hdl import Cat, Module, Mux, Signal, signed
from amaranth.lib import data
from amaranth.lib.wiring import Out

from ..model.parameters import Parameters
from .arithmetic import datum, overflows, round_off
from .block import Block, Payloads, sink, source, taken
from .storage import ChannelStore, Table, configured, ram, with_readback


class Whitener(Block):
    """Whitens each channel's levels, and passes their marks along.

    One forward and one feedback tap are done each cycle, so a channel costs only the order that it uses.
    Takes a sample every `order` + 6 cycles, and offers it that many cycles later.
    """

    OVERHEAD = 6

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        super().__init__(
            parameters,
            {
                **payloads.config_ports(),
                "i": sink(payloads.marked),
                "o": source(payloads.whitened),
                "idle": Out(1),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, p = Module(), self.parameters
        slots = max(1 << (p.order - 1).bit_length(), 2)
        count = range(p.order + 1)
        # Only the newest `filled` entries of the past count, so clearing the state is clearing that number.
        layout = {"level": signed(p.level_bits), "slot": range(slots), "filled": count, "still": count}
        store = configured(m, self, "store", ChannelStore(p, ("order", "dc_gain"), layout))
        forward = configured(m, self, "forward", Table(p, "forward"))
        feedback = configured(m, self, "feedback", Table(p, "feedback"))
        entry = data.StructLayout({"difference": signed(p.level_bits + 1), "output": signed(p.state_bits)})
        past_write, past_read = ram(m, "past", entry, p.channels * slots)
        state, order = store.state, store.settings.order

        marked = datum(self.i.payload.shape(), "marked")
        tap, filled, still = Signal(count), Signal(count), Signal(count)
        difference, delayed = Signal(signed(p.level_bits + 1)), Signal(signed(p.level_bits + 1))
        sum_shape = signed(p.state_bits + p.coefficient_fraction)
        driven, fed_back = Signal(signed(sum_shape.width - p.state_fraction)), Signal(sum_shape)
        total, direct = Signal(sum_shape), Signal(signed(p.state_bits))
        output = Signal(signed(p.state_bits))
        forward_tap, feedback_tap = (Signal.like(forward.word, name=f"{n}_tap") for n in ("forward", "feedback"))
        past_input, past_output = Signal.like(difference, name="past_input"), Signal.like(output, name="past_output")
        fetched, multiplied = Signal(), Signal()
        newest = (state.slot - 1 - tap)[: len(state.slot)]
        m.d.comb += [
            store.channel.eq(self.i.payload.channel),
            store.load.eq(taken(self.i)),
            past_read.addr.eq(Cat(newest, marked.channel)),
        ]
        for table in (forward, feedback):
            m.d.comb += [table.load.eq(1), table.channel.eq(marked.channel), table.index.eq(tap)]

        m.d.sync += [
            fetched.eq(0),
            multiplied.eq(fetched),
            driven.eq(forward_tap * past_input),
            fed_back.eq(feedback_tap * past_output),
        ]
        with m.If(multiplied):
            m.d.sync += total.eq(total + driven.shift_left(p.state_fraction) - fed_back)
        with m.If(self.o.ready):
            m.d.sync += self.o.valid.eq(0)

        with m.FSM():
            with m.State("wait"):
                m.d.comb += [self.i.ready.eq(store.ready), self.idle.eq(~self.o.valid)]
                m.d.sync += [marked.eq(self.i.payload), tap.eq(0), total.eq(0)]
                with m.If(taken(self.i)):
                    m.next = "load"
            with m.State("load"):
                clear = marked["break"] | (state.still == order)
                change = Mux(marked["break"], 0, marked.level - state.level)
                m.d.sync += [
                    difference.eq(change),
                    delayed.eq(change),
                    filled.eq(Mux(clear, 0, state.filled)),
                    still.eq(Mux(clear, 0, state.still)),
                    direct.eq((store.settings.dc_gain * marked.level).shift_left(p.state_fraction - p.table_fraction)),
                    tap.eq(1),
                ]
                m.next = "fetch"
            with m.State("fetch"):
                # The memories show tap - 1 now, and are being asked for `tap`.
                known = tap <= filled
                m.d.sync += [
                    forward_tap.eq(forward.word),
                    feedback_tap.eq(feedback.word),
                    past_input.eq(delayed),
                    past_output.eq(Mux(known, past_read.data.output, 0)),
                    delayed.eq(Mux(known, past_read.data.difference, 0)),
                    fetched.eq(1),
                    tap.eq(tap + 1),
                ]
                with m.If(tap >= order):
                    m.next = "drain"
            with m.State("drain"):
                with m.If(~fetched):
                    m.next = "round"
            with m.State("round"):
                m.d.sync += output.eq(round_off(total, p.coefficient_fraction))
                m.next = "send"
            with m.State("send"):
                with m.If(~self.o.valid | self.o.ready):
                    m.d.comb += [store.save.eq(1), past_write.en.eq(1)]
                    m.d.sync += [
                        self.o.valid.eq(1),
                        self.o.payload.value.eq(round_off(direct + output, p.guard_bits)),
                        *(
                            self.o.payload[n].eq(marked[n])
                            for n in ("channel", "origin", "break", "fire", "clipped", "skipped")
                        ),
                    ]
                    m.next = "wait"

        in_dead_band = (difference == 0) & ~overflows(output, p.guard_bits)
        m.d.comb += [
            past_write.addr.eq(Cat(state.slot, marked.channel)),
            past_write.data.difference.eq(difference),
            past_write.data.output.eq(output),
            store.save_channel.eq(marked.channel),
            store.updated.level.eq(marked.level),
            store.updated.slot.eq(state.slot + 1),
            store.updated.filled.eq(filled + (filled < order)),
            store.updated.still.eq(Mux(in_dead_band, still + 1, 0)),
        ]
        return with_readback(m, self)
