"""Keeps each channel's latest bins, and copies each window's into a FIFO that all channels share."""

from amaranth.hdl import Cat, Module, Mux, Signal
from amaranth.lib import data, stream, wiring
from amaranth.lib.wiring import Out

from ...model.spec.events import Flag
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, wire
from ..lib.block import Block, sink, source
from ..lib.payloads import Payloads
from ..lib.pipeline import add_fifo
from ..lib.storage import ram

WAITING_WINDOWS = 32


def waiting_rows(parameters: Parameters) -> int:
    """The shared FIFO's depth in bins: two of the longest windows, and at least one block RAM's worth."""
    return max(1024, 2 << parameters.rows.bit_length())


class Replay(Block):
    """Stores each bin from `write` in its channel's ring buffer, and copies out the windows that `jobs` describe.

    A window's bins go through a FIFO to `sums`, and its header through another to `windows`. `crowded` says that either
    is half full. A job takes a cycle a bin, and 6 more. No bin of its `channel` may be written while it is `copying`.
    """

    write: stream.Interface
    jobs: stream.Interface
    windows: stream.Interface
    sums: stream.Interface
    copying: Signal
    crowded: Signal
    channel: Signal
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        p, payloads = parameters, Payloads(parameters)
        self._payloads, window, bins = payloads, payloads.window, range(p.rows + 1)
        job = {name: window[name].shape for name in ("channel", "count", "report", "serial", "gap", "origin")}
        job |= {
            "time": p.time_bits,
            "ages": p.span_bits * p.pulses,
            "since_break": p.span_bits,
            "since_clip": p.span_bits,
            "onset_noise": p.loudness_bits,
        }
        job |= {"slot": range(p.rows), "lead": bins, "later_bins": bins, "lead_rows": bins, "coarsest": 4}
        job |= {"phases": window["phases"].width} if p.has_phases else {}
        write = data.StructLayout({"channel": payloads.channel, "slot": range(p.rows), "bin": payloads.summed})
        ports = {
            "write": sink(write, always_ready=True),
            "jobs": sink(data.StructLayout(job)),
            "windows": source(window),
            "sums": source(payloads.summed),
            "copying": Out(1),
            "crowded": Out(1),
            "channel": Out(payloads.channel),
            "idle": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p, span = Module(), self.parameters, self.parameters.span_bits
        write_port, read_port = ram(m, "ring", self._payloads.summed, p.rows << len(self.channel))
        sums, waiting_sums, level = add_fifo(m, "waiting_sums", self._payloads.summed, waiting_rows(p))
        windows, waiting_windows, waiting = add_fifo(m, "waiting_windows", self._payloads.window, WAITING_WINDOWS)
        wiring.connect(m, waiting_sums, wiring.flipped(self.sums))
        wiring.connect(m, waiting_windows, wiring.flipped(self.windows))

        job, window, written = data_reg(self.jobs.payload.shape(), "job"), windows.payload, self.write.payload
        bins, left, slot = Signal.like(job.lead, name="bins"), Signal.like(job.lead, name="left"), Signal.like(job.slot)
        length, age, history = Signal(span), Signal(span), Signal(span)
        room, fetched = Signal(), Signal()
        m.d.sync += [room.eq(level < waiting_rows(p) - 4), fetched.eq(0), sums.valid.eq(fetched)]
        m.d.sync += [sums.payload.eq(read_port.data), age.eq(job.since_break - length), history.eq(age >> job.coarsest)]
        m.d.sync += self.crowded.eq((level >= waiting_rows(p) // 2) | (waiting >= WAITING_WINDOWS // 2))
        with m.If(sums.valid):
            m.d.sync += length.eq(length + sums.payload.extra + 1)
        missing = wire(m, (job.lead_rows - job.lead)[: len(bins)], "missing")
        m.d.comb += [
            write_port.en.eq(self.write.valid),
            write_port.addr.eq(Cat(written.channel, written.slot)),
            write_port.data.eq(written.bin),
            read_port.addr.eq(Cat(job.channel, slot)),
            self.channel.eq(job.channel),
            *(window[name].eq(job[name]) for name in ("channel", "count", "report", "serial", "gap", "origin")),
            *(
                offset.eq(Mux(j < job.count, length - job.ages.word_select(j, span), 0))
                for j, offset in enumerate(window.offsets)
            ),
            window.start.eq(job.time - length),
            window.length.eq(length),
            window.noise_level.eq(job.onset_noise),
            window.bins.eq(bins),
            window.carried.eq(Mux(history < missing, history, missing)),
            window.age.eq(Mux(age < p.template_length, age, p.template_length)),
            window.flags.eq(Mux(job.since_clip <= length, Flag.CLIPPED.value, 0)),
        ]
        for j, phase in enumerate(window.phases if p.has_phases else ()):
            m.d.comb += phase.eq(Mux(j < job.count, job.phases.word_select(j, len(phase)), 0))
        with m.FSM() as fsm:
            with m.State("wait"):
                new = self.jobs.payload
                m.d.comb += [self.jobs.ready.eq(1), self.idle.eq((level == 0) & (waiting == 0))]
                m.d.sync += [job.eq(new), bins.eq(new.lead + new.later_bins), length.eq(0)]
                with m.If(self.jobs.valid):
                    m.next = "seek"
            with m.State("seek"):
                m.d.sync += [slot.eq(job.slot - bins + Mux(job.slot < bins, p.rows, 0)), left.eq(bins)]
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
