"""The trigger. `model.trigger` describes the rule."""

from typing import Any

from amaranth.hdl import Cat, Module, Mux, Signal, signed
from amaranth.lib.wiring import Out

from ..model.parameters import Parameters
from .arithmetic import count_up, datum, wire
from .block import Block, Payloads, sink, source, taken
from .storage import ChannelStore, configured, ram, with_readback

_SETTINGS = (
    *("enable", "signed_input", "invert"),
    *("trigger_length", "trigger_weight", "threshold", "blank", "hold", "shadow", "fade"),
)


class Trigger(Block):
    """Turns samples into levels, and marks the sample on which each pulse fires.

    The kernel's weights lie on a line, so the convolution is two running sums, whatever its length.
    Takes a sample every 6 cycles, and offers it 6 cycles later, with a note on `activity`. Every sample of a disabled
    channel is a break, and so is the first after it is enabled.
    Samples for a channel that the core does not have are discarded.
    """

    CYCLES = 6

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        super().__init__(
            parameters,
            {
                **payloads.config_ports(),
                "i": sink(payloads.sample),
                "o": source(payloads.marked),
                "activity": source(payloads.activity, always_ready=True),
                "idle": Out(1),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, p = Module(), self.parameters
        slot_bits = p.trigger_length.bit_length()
        excess_bits = p.level_bits + 2 * slot_bits + 1
        layout = {
            "age": max(p.span_bits, slot_bits),  # Samples since the break. 0 only while disabled.
            "origin": signed(p.level_bits),
            "slot": slot_bits,
            "total": signed(p.level_bits + slot_bits),  # Σ level[n - i], for i from 1 to m
            "moment": signed(p.level_bits + 2 * slot_bits),  # Σ i × level[n - i]
            "best": excess_bits - 1,
            "waited": p.span_bits,
            "spent": 1,
            "shadow": excess_bits - 1,
            "faded": p.span_bits,
        }
        store = configured(m, self, "store", ChannelStore(p, _SETTINGS, layout))
        settings, length = store.settings, store.settings.trigger_length
        line_write, line_read = ram(m, "delay_line", signed(p.level_bits), p.channels << slot_bits)

        sample = datum(self.i.payload.shape(), "sample")
        state = datum(store.state.shape(), "state")
        value = Signal(signed(p.level_bits))
        level, oldest = Signal.like(value, name="level"), Signal.like(value, name="oldest")
        excess, bar, cast = Signal(signed(excess_bits)), Signal(excess_bits), Signal(excess_bits - 1)
        newest_term, total_term, oldest_term = (Signal.like(excess, name=f"term_{n}") for n in range(3))
        restart, note = Signal(), self.activity.payload
        m.d.sync += [self.activity.valid.eq(store.save), note.live.eq(settings.enable)]
        m.d.comb += [note[name].eq(self.o.payload[name]) for name in ("channel", "fire", "skipped")]
        m.d.comb += [
            store.channel.eq(self.i.payload.channel),
            store.load.eq(taken(self.i)),
            store.save_channel.eq(sample.channel),
            store.updated.eq(state),
            line_read.addr.eq(Cat((store.state.slot - length)[:slot_bits], sample.channel)),
            line_write.addr.eq(Cat(state.slot, sample.channel)),
            line_write.data.eq(level),
        ]
        with m.If(self.o.ready):
            m.d.sync += self.o.valid.eq(0)

        with m.FSM():
            with m.State("wait"):
                m.d.comb += [self.i.ready.eq(store.ready), self.idle.eq(~self.o.valid)]
                m.d.sync += sample.eq(self.i.payload)
                with m.If(taken(self.i) & (self.i.payload.channel < p.channels)):
                    m.next = "load"
            with m.State("load"):
                extended = Cat(sample.sample, sample.sample[-1] & settings.signed_input)
                m.d.sync += [value.eq(extended), state.eq(store.state), restart.eq(0)]
                with m.If(sample["break"] | (store.state.age == 0) | ~settings.enable):
                    m.d.sync += [state.eq(0), state.origin.eq(extended), restart.eq(1)]
                m.next = "subtract"
            with m.State("subtract"):
                m.d.sync += [
                    level.eq(Mux(settings.invert, state.origin - value, value - state.origin)),
                    oldest.eq(Mux(state.age >= length, line_read.data, 0)),
                ]
                m.next = "multiply"
            with m.State("multiply"):
                m.d.sync += [
                    newest_term.eq(settings.trigger_weight * level),
                    total_term.eq(Cat(1, length) * state.total),
                    oldest_term.eq((length + 1) * oldest),
                ]
                m.next = "convolve"
            with m.State("convolve"):
                convolved = newest_term - total_term + (state.moment << 1) + state.moment
                m.d.comb += line_write.en.eq(1)
                m.d.sync += [
                    excess.eq(Mux(settings.enable & (state.age >= settings.blank), convolved, 0)),
                    bar.eq(settings.threshold + state.shadow),
                    cast.eq((state.best * settings.shadow)[p.shadow_fraction :]),
                    state.moment.eq(state.moment + state.total + level - oldest_term),
                    state.total.eq(state.total + level - oldest),
                    state.slot.eq(state.slot + 1),
                    state.age.eq(Mux(settings.enable, count_up(state.age), 0)),
                ]
                m.next = "decide"
            with m.State("decide"):
                fire = self._pick_peak(m, state, store.updated, settings, excess, bar, cast)
                offset = Cat(sample.sample[:-1], sample.sample[-1] ^ settings.signed_input)
                with m.If(~self.o.valid | self.o.ready):
                    m.d.comb += store.save.eq(1)
                    m.d.sync += [
                        self.o.valid.eq(1),
                        self.o.payload.channel.eq(sample.channel),
                        self.o.payload.level.eq(level),
                        self.o.payload.origin.eq(state.origin),
                        self.o.payload["break"].eq(restart),
                        self.o.payload.skipped.eq(sample.skipped),
                        self.o.payload.fire.eq(fire),
                        self.o.payload.clipped.eq(offset.all() | ~offset.any()),
                    ]
                    m.next = "wait"
        return with_readback(m, self)

    @staticmethod
    def _pick_peak(m: Module, state: Any, updated: Any, settings: Any, excess: Any, bar: Any, cast: Any) -> Any:
        """Drive the peak finder's part of `updated`, and return whether it fires."""
        fire = Signal()
        waited, faded = wire(m, state.waited + 1, "waited"), wire(m, state.faded + 1, "faded")
        with m.If(state.best != 0):
            with m.If(excess > state.best):
                m.d.comb += [updated.best.eq(excess), updated.waited.eq(0)]
            with m.Else():
                m.d.comb += [updated.waited.eq(waited), fire.eq(waited == settings.hold)]
        with m.Elif(state.spent):
            m.d.comb += updated.spent.eq((excess << 1) >= bar)
        with m.Elif(excess > bar):
            m.d.comb += [updated.best.eq(excess), updated.waited.eq(0)]

        with m.If(fire):
            m.d.comb += [
                updated.shadow.eq(Mux(cast > state.shadow, cast, state.shadow)),
                updated.best.eq(0),
                updated.spent.eq(1),
                updated.faded.eq(0),
            ]
        with m.Elif(faded == settings.fade):
            m.d.comb += [updated.shadow.eq(state.shadow[1:]), updated.faded.eq(0)]
        with m.Else():
            m.d.comb += updated.faded.eq(faded)
        return fire
