"""Builds the rows of each window's least-squares problem, and takes the tails of reported pulses off its samples."""

from typing import Any

from amaranth.hdl import Module, Mux, Signal, signed
from amaranth.lib import data
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import Out

from ..model.events import Flag
from ..model.parameters import Parameters
from .arithmetic import wire
from .block import Block, Payloads, sink, source, taken
from .history import History
from .row_pipeline import RowPipeline
from .storage import ChannelStore, configured, ram, with_readback


class Columns(Block):
    """For each window: one row per sample on `rows`, then the window with its new flags on `summaries`.

    A row takes one cycle, and one more for each pulse or tail that is under that sample. The next window is taken
    only when `fitted` has brought back every pulse that this one reports.
    """

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        self._amplitudes = payloads.amplitudes
        super().__init__(
            parameters,
            {
                **payloads.config_ports(),
                "windows": sink(payloads.window),
                "samples": sink(payloads.replayed),
                "rows": source(payloads.row),
                "summaries": source(payloads.window),
                "fitted": sink(payloads.fitted),
                "idle": Out(1),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, p = Module(), self.parameters
        store = configured(m, self, "store", ChannelStore(p, ("length", "basis_shift")))
        m.submodules.history = history = History(p, data.StructLayout({"amplitudes": self._amplitudes, "failed": 1}))
        window, length = self.summaries.payload, store.settings.length

        # The window's pulses in order of time: tails up to index `tails`, new pulses from there. Those from `oldest`
        # up to `begun` are under the present sample.
        slots = p.tails + p.pulses
        m.submodules.offsets = offsets = Memory(shape=signed(p.span_bits + 1), depth=slots + 1, init=[])
        offset_write: Any = offsets.write_port()
        amplitude_write, amplitude_read = ram(m, "amplitudes", self._amplitudes, p.tails)
        oldest, begun, stop, cursor = (Signal(range(slots + 1), name=n) for n in ("oldest", "begun", "stop", "cursor"))
        time, left = Signal(p.span_bits), Signal.like(window.report, name="left")

        def lag(index: Any, name: str) -> Any:
            port: Any = offsets.read_port(domain="comb")
            m.d.comb += port.addr.eq(index)
            return wire(m, time - port.data, name)

        starting = (begun != stop) & (lag(begun, "next_lag") >= 0)
        cursor_lag = lag(cursor, "cursor_lag")
        step = RowPipeline(m, self, store.settings, amplitude_read)
        m.d.comb += [
            store.load.eq(taken(self.windows)),
            store.channel.eq(self.windows.payload.channel),
            history.channel.eq(window.channel),
            history.query.payload.distance.eq(window.gap),
            history.query.payload.limit.eq(window.offsets[0] + length),
            history.add.valid.eq(taken(self.fitted)),
            history.add.payload.gap.eq(self.fitted.payload.gap),
            history.add.payload.entry.amplitudes.eq(self.fitted.payload.amplitudes),
            history.add.payload.entry.failed.eq(self.fitted.payload.failed),
            amplitude_write.addr.eq(oldest - 1),
            amplitude_write.data.eq(history.found.payload.entry.amplitudes),
            step.slot.eq(cursor),
            step.lag.eq(cursor_lag),
            step.age.eq(window.age + time),
            step.used.eq(1 + Mux(begun > p.tails, begun - p.tails, 0) * p.basis_vectors),
            step.last.eq((time + 1)[: p.span_bits] == window.length),
        ]

        def flag(which: Flag) -> None:
            m.d.sync += window.flags[which.bit_length() - 1].eq(1)

        with m.If(step.saturated):
            flag(Flag.SINGULAR)
        with m.FSM():
            with m.State("wait"):
                m.d.comb += [self.windows.ready.eq(store.ready), self.idle.eq(1)]
                m.d.sync += [window.eq(self.windows.payload), oldest.eq(p.tails), stop.eq(p.tails), time.eq(0)]
                with m.If(taken(self.windows)):
                    m.next = "query"
            with m.State("query"):
                m.d.comb += history.query.valid.eq(1)
                m.d.sync += left.eq(0)
                m.next = "list tails"
            with m.State("list tails"):
                with m.If(history.found.valid):
                    m.d.comb += [
                        amplitude_write.en.eq(1),
                        offset_write.en.eq(1),
                        offset_write.addr.eq(oldest - 1),
                        offset_write.data.eq(window.offsets[0] - history.found.payload.distance),
                    ]
                    m.d.sync += oldest.eq(oldest - 1)
                    with m.If(history.found.payload.entry.failed):
                        flag(Flag.BAD_TAIL)
                with m.If(history.query.ready):
                    with m.If(history.forgotten):
                        flag(Flag.BAD_TAIL)
                    m.next = "list pulses"
            with m.State("list pulses"):
                m.d.comb += [
                    offset_write.en.eq(1),
                    offset_write.addr.eq(stop),
                    offset_write.data.eq(window.offsets[left]),
                ]
                m.d.sync += [stop.eq(stop + 1), left.eq(left + 1), begun.eq(oldest), cursor.eq(oldest)]
                with m.If(left + 1 == window.count):
                    m.next = "rows"
            with m.State("rows"):
                with m.If(starting):
                    m.d.sync += begun.eq(begun + 1)
                with m.Elif(cursor == begun):
                    m.d.comb += [step.finish.eq(self.samples.valid), self.samples.ready.eq(step.advance)]
                    with m.If(taken(self.samples)):
                        m.d.sync += [time.eq(time + 1), cursor.eq(oldest)]
                        with m.If(step.last):
                            m.next = "drain"
                with m.Elif(cursor_lag >= length):
                    # Pulses end in the order in which they began, so this is the oldest.
                    m.d.sync += [oldest.eq(oldest + 1), cursor.eq(cursor + 1)]
                with m.Elif(step.advance):
                    m.d.comb += step.pulse.eq(1)
                    m.d.sync += cursor.eq(cursor + 1)
            with m.State("drain"):
                m.d.sync += left.eq(window.report)
                with m.If(taken(self.rows) & self.rows.payload.last):
                    m.next = "summarise"
            with m.State("summarise"):
                m.d.comb += self.summaries.valid.eq(1)
                with m.If(self.summaries.ready):
                    m.next = "remember"
            with m.State("remember"):
                m.d.comb += self.fitted.ready.eq(1)
                with m.If(self.fitted.valid):
                    m.d.sync += left.eq(left - 1)
                    with m.If(left == 1):
                        m.next = "wait"
        return with_readback(m, self)
