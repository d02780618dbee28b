"""Keeps each channel's latest rows, and copies each window's into a queue that all channels share."""

from typing import Any

from amaranth.hdl import Cat, Module, Mux, Signal
from amaranth.lib import data, wiring
from amaranth.lib.wiring import Out

from ...model.spec.events import Flag
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import datum, wire
from ..lib.block import Block, Payloads, sink, source
from ..lib.pipeline import queue
from ..lib.storage import ram

WAITING_WINDOWS = 32


def waiting_rows(parameters: Parameters) -> int:
    """The shared queue's depth: two of the longest windows, and at least one block RAM's worth."""
    return max(1024, 2 << parameters.rows.bit_length())


class Replay(Block):
    """A job takes a cycle a row, and 6 more. No row of its `channel` may be written while it is `copying`.

    The queue is `crowded` when it is half full.
    """

    def __init__(self, parameters: Parameters) -> None:
        p, payloads = parameters, Payloads(parameters)
        self._payloads, window, rows = payloads, payloads.window, range(p.rows + 1)
        job = {name: window[name].shape for name in ("channel", "count", "report", "serial", "gap", "origin")}
        job |= {
            "time": p.time_bits,
            "ages": p.span_bits * p.pulses,
            "since_break": p.span_bits,
            "since_clip": p.span_bits,
            "heard": p.loudness_bits,
        }
        job |= {"slot": range(p.rows), "lead": rows, "later_rows": rows, "lead_rows": rows, "coarsest": 4}
        write = data.StructLayout({"channel": payloads.channel, "slot": range(p.rows), "row": payloads.summed})
        super().__init__(
            parameters,
            {
                "write": sink(write, always_ready=True),
                "jobs": sink(data.StructLayout(job)),
                "windows": source(window),
                "sums": source(payloads.summed),
                "copying": Out(1),
                "crowded": Out(1),
                "channel": Out(payloads.channel),
                "idle": Out(1),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, p, span = Module(), self.parameters, self.parameters.span_bits
        write_port, read_port = ram(m, "ring", self._payloads.summed, p.rows << len(self.channel))
        sums, waiting_sums, level = queue(m, "waiting_sums", self._payloads.summed, waiting_rows(p))
        windows, waiting_windows, waiting = queue(m, "waiting_windows", self._payloads.window, WAITING_WINDOWS)
        wiring.connect(m, waiting_sums, wiring.flipped(self.sums))
        wiring.connect(m, waiting_windows, wiring.flipped(self.windows))

        job, window, written = datum(self.jobs.payload.shape(), "job"), windows.payload, self.write.payload
        rows, left, slot = Signal.like(job.lead, name="rows"), Signal.like(job.lead, name="left"), Signal.like(job.slot)
        length, age, history = Signal(span), Signal(span), Signal(span)
        room, fetched = Signal(), Signal()
        m.d.sync += [room.eq(level < waiting_rows(p) - 4), fetched.eq(0), sums.valid.eq(fetched)]
        m.d.sync += [sums.payload.eq(read_port.data), age.eq(job.since_break - length), history.eq(age >> job.coarsest)]
        m.d.sync += self.crowded.eq((level >= waiting_rows(p) // 2) | (waiting >= WAITING_WINDOWS // 2))
        with m.If(sums.valid):
            m.d.sync += length.eq(length + sums.payload.extra + 1)
        missing = wire(m, (job.lead_rows - job.lead)[: len(rows)], "missing")
        m.d.comb += [
            write_port.en.eq(self.write.valid),
            write_port.addr.eq(Cat(written.channel, written.slot)),
            write_port.data.eq(written.row),
            read_port.addr.eq(Cat(job.channel, slot)),
            self.channel.eq(job.channel),
            *(window[name].eq(job[name]) for name in ("channel", "count", "report", "serial", "gap", "origin")),
            *(
                offset.eq(Mux(j < job.count, length - job.ages.word_select(j, span), 0))
                for j, offset in enumerate(window.offsets)
            ),
            window.start.eq(job.time - length),
            window.length.eq(length),
            window.noise_level.eq(job.heard),
            window.rows.eq(rows),
            window.carried.eq(Mux(history < missing, history, missing)),
            window.age.eq(Mux(age < p.template_length, age, p.template_length)),
            window.flags.eq(Mux(job.since_clip <= length, Flag.CLIPPED.value, 0)),
        ]
        with m.FSM() as fsm:
            with m.State("wait"):
                new = self.jobs.payload
                m.d.comb += [self.jobs.ready.eq(1), self.idle.eq((level == 0) & (waiting == 0))]
                m.d.sync += [job.eq(new), rows.eq(new.lead + new.later_rows), length.eq(0)]
                with m.If(self.jobs.valid):
                    m.next = "seek"
            with m.State("seek"):
                m.d.sync += [slot.eq(job.slot - rows + Mux(job.slot < rows, p.rows, 0)), left.eq(rows)]
                m.next = "copy"
            with m.State("copy"):
                with m.If(room):
                    m.d.sync += [fetched.eq(1), slot.eq(Mux(slot == p.rows - 1, 0, slot + 1)), left.eq(left - 1)]
                    with m.If(left == 1):
                        m.next = "drain"
            with m.State("drain"):
                with m.If(~fetched & ~sums.valid):
                    m.next = "measure"
            with m.State("measure"):
                m.next = "send"
            with m.State("send"):
                m.d.comb += windows.valid.eq(1)
                with m.If(windows.ready):
                    m.next = "wait"
        m.d.comb += self.copying.eq(fsm.ongoing("seek") | fsm.ongoing("copy"))
        return m
