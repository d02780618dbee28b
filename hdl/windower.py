"""Buffers whitened samples, cuts them into windows, and replays each window. `model.windower` has the rule."""

from typing import Any

from amaranth.hdl import Cat, Module, Mux, Signal, signed
from amaranth.lib import data, fifo
from amaranth.lib.wiring import Out

from ..model.events import Flag
from ..model.parameters import Parameters
from .arithmetic import count_up, datum, wire
from .block import Block, Payloads, sink, source, taken
from .storage import ChannelStore, configured, ram, with_readback


class Windower(Block):
    """Each window goes out on `windows`, followed by its samples on `samples`, in the order in which they closed.

    Takes a sample every 4 cycles, and up to `pulses` + 2 more when it closes a window. `i` stalls if the queue of
    windows is full, or if the sample would overwrite one that is still to be replayed. Nothing is lost.
    """

    CYCLES = 4

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        self._queue_depth = max(parameters.channels, 4)
        self._ticket_bits = (self._queue_depth + 2).bit_length()
        self._job = data.StructLayout(
            {"window": payloads.window, "index": parameters.span_bits - 1, "ticket": self._ticket_bits}
        )
        super().__init__(
            parameters,
            {
                **payloads.config_ports(),
                "i": sink(payloads.whitened),
                "windows": source(payloads.window),
                "samples": source(payloads.replayed),
                "idle": Out(1),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, p = Module(), self.parameters
        write_port, read_port = ram(m, "buffer", signed(p.whitened_bits), p.channels * p.buffer_length)
        m.submodules.queue = queue = fifo.SyncFIFOBuffered(width=self._job.size, depth=self._queue_depth)
        # A channel has windows waiting while the last ticket that it issued is not the last one replayed.
        m.submodules.replayed = replayed = ChannelStore(p, (), {"ticket": self._ticket_bits})
        cutter_idle = self._cut(m, write_port, queue, replayed)
        replay_idle = self._replay(m, read_port, queue, replayed)
        m.d.comb += self.idle.eq(cutter_idle & replay_idle & (queue.level == 0))
        return with_readback(m, self)

    def _cut(self, m: Module, buffer: Any, queue: Any, replayed: Any) -> Any:
        p, span = self.parameters, self.parameters.span_bits
        layout = {
            "now": span,  # Counts the samples in the buffer.
            "time": p.time_bits,  # Counts those that were lost too.
            "onsets": data.ArrayLayout(span, p.pulses),  # Low bits, of the pulses not yet reported.
            "count": range(p.pulses + 1),
            "gap": span,
            "origin": signed(p.level_bits),
            "since_break": span,
            "since_fire": span,
            "since_clip": span,
            "ticket": self._ticket_bits,
            "protected": span,  # The start of the oldest window that is waiting.
        }
        store = configured(m, self, "store", ChannelStore(p, ("delay", "lead", "reach", "settle", "guard"), layout))
        settings, updated = store.settings, store.updated
        sample, state = datum(self.i.payload.shape(), "sample"), datum(store.state.shape(), "state")
        job = datum(self._job, "job")
        window = job.window
        horizon, end, back = Signal(span), Signal(span), Signal(span)
        at_least, waiting, idle = Signal.like(state.count, name="at_least"), Signal(), Signal()
        m.d.comb += [
            store.channel.eq(self.i.payload.channel),
            store.load.eq(taken(self.i)),
            store.save_channel.eq(sample.channel),
            replayed.load.eq(1),
            replayed.channel.eq(sample.channel),
            buffer.addr.eq(Cat(state.now[: span - 1], sample.channel)),
            buffer.data.eq(sample.value),
            queue.w_data.eq(job),
        ]

        def since(earlier: Any, later: Any) -> Any:
            return (later - earlier)[:span]

        with m.FSM(name="cutter"):
            with m.State("wait"):
                m.d.comb += [self.i.ready.eq(store.ready), idle.eq(1)]
                m.d.sync += sample.eq(self.i.payload)
                with m.If(taken(self.i)):
                    m.next = "load"
            with m.State("load"):
                m.d.sync += [state.eq(store.state), horizon.eq(store.state.now - settings.delay)]
                m.next = "decide"
            with m.State("decide"):
                clear = wire(m, state.since_fire >= settings.guard, "clear_of_last_pulse")
                full = sample.fire & (state.count == p.pulses)
                expired = ~sample.fire & clear & (since(state.onsets[0], horizon) >= settings.reach)
                wanted = wire(m, since(state.onsets[0], state.now) + settings.lead, "wanted")
                busy = wire(m, state.ticket != replayed.state.ticket, "busy")
                m.d.sync += [
                    waiting.eq(busy),
                    back.eq(Mux(wanted < state.since_break, wanted, state.since_break)),
                    end.eq(Mux(sample["break"] & ~clear, state.now, horizon)),
                    at_least.eq(Mux(sample["break"], state.count, Mux(full, p.pulses // 2, 1))),
                ]
                with m.If(~busy | (since(state.protected, state.now) < p.buffer_length)):
                    with m.If((state.count != 0) & (sample["break"] | full | expired)):
                        m.next = "close"
                    with m.Else():
                        m.next = "save"
            with m.State("close"):
                start, age = wire(m, state.now - back, "start"), wire(m, state.since_break - back, "age")
                m.d.sync += [
                    window.channel.eq(sample.channel),
                    window.start.eq(state.time - back),
                    job.index.eq(start),
                    window.length.eq(end - start[:span]),
                    window.count.eq(state.count),
                    window.report.eq(0),
                    window.gap.eq(state.gap),
                    window.age.eq(Mux(age < p.template_length, age, p.template_length)),
                    window.origin.eq(state.origin),
                    window.flags.eq(Mux(state.since_clip <= back, Flag.CLIPPED.value, 0)),
                    job.ticket.eq(state.ticket + 1),
                    state.ticket.eq(state.ticket + 1),
                ]
                for index, onset in enumerate(state.onsets):
                    m.d.sync += window.offsets[index].eq(Mux(index < state.count, onset - start[:span], 0))
                with m.If(~waiting):
                    m.d.sync += state.protected.eq(start)
                m.next = "report"
            with m.State("report"):
                settled = since(state.onsets[0], end) >= settings.settle
                with m.If((state.count != 0) & (settled | (window.report < at_least))):
                    m.d.sync += [
                        state.onsets.eq(state.onsets.as_value()[span:]),
                        state.count.eq(state.count - 1),
                        state.gap.eq(state.onsets[1] - state.onsets[0]),
                        window.report.eq(window.report + 1),
                    ]
                with m.Else():
                    m.d.comb += queue.w_en.eq(1)
                    with m.If(queue.w_rdy):
                        m.next = "save"
            with m.State("save"):
                m.d.comb += [store.save.eq(1), buffer.en.eq(1)]
                m.next = "wait"

        m.d.comb += [
            updated.eq(state),
            updated.now.eq(state.now + 1),
            updated.time.eq(state.time + sample.skipped + 1),
            *(updated[name].eq(count_up(state[name])) for name in ("since_break", "since_fire", "since_clip")),
        ]
        with m.If(sample["break"]):
            m.d.comb += [
                updated.origin.eq(sample.origin),
                updated.since_break.eq(1),
                updated.since_fire.eq(p.far),
                updated.since_clip.eq(p.far),
            ]
        with m.Elif(sample.fire):
            m.d.comb += [updated.count.eq(state.count + 1), updated.since_fire.eq(1)]
            for index, onset in enumerate(updated.onsets):
                with m.If(state.count == index):
                    m.d.comb += onset.eq(horizon)
            with m.If(state.count == 0):
                m.d.comb += updated.gap.eq(state.since_fire)
        with m.If(sample.clipped):
            m.d.comb += updated.since_clip.eq(1)
        return idle

    def _replay(self, m: Module, buffer: Any, queue: Any, replayed: Any) -> Any:
        job: Any = self._job(queue.r_data)
        span, idle = self.parameters.span_bits, Signal()
        index, left = Signal(span - 1), Signal(span)
        # This queue keeps the consumer's `ready` away from the buffer's many memory blocks.
        m.submodules.outlet = outlet = fifo.SyncFIFO(width=self.parameters.whitened_bits, depth=2)
        fetched = Signal()
        m.d.comb += [
            self.windows.payload.eq(job.window),
            buffer.addr.eq(Cat(index, job.window.channel)),
            buffer.en.eq(outlet.w_rdy),
            outlet.w_en.eq(fetched),
            outlet.w_data.eq(buffer.data),
            outlet.r_en.eq(self.samples.ready),
            self.samples.valid.eq(outlet.r_rdy),
            self.samples.payload.value.eq(outlet.r_data),
            replayed.save_channel.eq(job.window.channel),
            replayed.updated.ticket.eq(job.ticket),
        ]
        with m.If(outlet.w_rdy):
            m.d.sync += fetched.eq(0)
        with m.FSM(name="replay"):
            with m.State("announce"):
                m.d.comb += [self.windows.valid.eq(queue.r_rdy), idle.eq(~fetched & ~self.samples.valid)]
                m.d.sync += [index.eq(job.index), left.eq(job.window.length)]
                with m.If(taken(self.windows)):
                    m.next = "replay"
            with m.State("replay"):
                with m.If(buffer.en):
                    m.d.sync += [fetched.eq(1), index.eq(index + 1), left.eq(left - 1)]
                    with m.If(left == 1):
                        m.d.comb += [queue.r_en.eq(1), replayed.save.eq(1)]
                        m.next = "announce"
        return idle
