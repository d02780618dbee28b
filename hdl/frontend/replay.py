"""Keeps each channel's latest bins and pulses, and copies each window's into FIFOs that all channels share."""

from amaranth.hdl import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import data, stream
from amaranth.lib.wiring import In, Out

from ...model.spec.events import Flag
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import below, data_reg, delayed, divided, divisor_of
from ..lib.block import Block, sink, source
from ..lib.fifo import Fifo, fifo_to
from ..lib.memory import Banks
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, fields
from ..lib.storage import ChannelStore

_CROWD = 8
"""One channel's windows are fitted one after another, so if so many are waiting they can hold up all the others'."""


def waiting_windows(parameters: Parameters) -> int:
    """The depth of the FIFO of windows."""
    return 16 if parameters.channels <= 16 else 64


def waiting_rows(parameters: Parameters) -> int:
    """The depth of the FIFO of bins: two of the longest windows, and at least one block RAM's worth."""
    return max(1024, 2 << parameters.rows.bit_length())


def pulse_number_bits(parameters: Parameters) -> int:
    """The width of a count of a channel's pulses, which finds a pulse among those pending and among the tails."""
    return max(parameters.pulses.bit_length(), (parameters.tails - 1).bit_length())


class Replay(Block):
    """Stores `bins` and `onsets` in their channel's ring buffers, and copies out the windows that `jobs` describe.

    A window's bins go to `sums`, its pulses to `pulses`, and then its header to `windows`. `crowded` says that several
    windows are waiting. A job takes a cycle a bin, 5 a pulse, and 12 more. Nothing of its `channel` may be stored or
    loaded while it is `copying`.

    It decides which pulses a window reports. In the cycle after `load`, `left_over` shows for `load_channel` the number
    and the onset of the first pulse that has not been. That holds once it is `ready` after reset.
    """

    bins: stream.Interface
    onsets: stream.Interface
    jobs: stream.Interface
    windows: stream.Interface
    pulses: stream.Interface
    sums: stream.Interface
    load: Signal
    load_channel: Signal
    left_over: data.View
    ready: Signal
    copying: Signal
    crowded: Signal
    channel: Signal
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        p, payloads, number = parameters, Payloads(parameters), pulse_number_bits(parameters)
        channel, slot, span = payloads.channel, range(p.rows), p.span_bits
        self._bin, self._left_over = payloads.bin, {"serial": number, "next_onset": p.age_bits}
        self._tags = payloads.phase | payloads.forced
        self._onset = data.StructLayout({"time": p.age_bits, "new_slot": slot, "since_onset": span, **self._tags})
        job = {name: payloads.window[name].shape for name in ("channel", "count", "origin")}
        job |= {"time": p.time_bits, "serial": number, "slot": slot, "coarsest": 4, "onset_noise": p.loudness_bits}
        job |= dict.fromkeys(("since_break", "since_clip", "settle"), span) | {"restart": 1, "full": 1}
        job |= dict.fromkeys(("lead", "lead_rows"), range(p.rows + 1))
        ports = {
            "bins": sink(data.StructLayout({"channel": channel, "slot": slot, **self._bin.members}), always_ready=True),
            "onsets": sink(
                data.StructLayout({"channel": channel, "seen": number, **self._onset.members}), always_ready=True
            ),
            "jobs": sink(data.StructLayout(job)),
            "windows": source(payloads.window),
            "pulses": source(payloads.pulse),
            "sums": source(payloads.summed),
            "load": In(1),
            "load_channel": In(channel),
            "left_over": Out(data.StructLayout(self._left_over)),
            "channel": Out(channel),
            **dict.fromkeys(("ready", "copying", "crowded", "idle"), Out(1)),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p, span = Module(), self.parameters, self.parameters.span_bits
        windows = fifo_to(m, self, "windows", waiting_windows(p))
        pulses = fifo_to(m, self, "pulses", max(2 * waiting_windows(p), 2 * p.pulses))
        sums = fifo_to(m, self, "sums", waiting_rows(p), slack=4)
        m.submodules.reported = reported = ChannelStore(p, (), self._left_over)
        job, number = data_reg(self.jobs.payload.shape(), "job"), data_reg(len(self.left_over.serial), "number")
        slot, wraps, reading = data_reg(len(job.slot), "slot"), data_reg(1, "wraps"), Signal(name="reading")
        length, copied = self._copy_bins(m, job, slot, reading, sums)
        onset = self._keep_onsets(m, job, number)
        listed, report = data_reg(len(job.count), "listed"), data_reg(len(job.count), "report")
        age, due, next_onset = data_reg(p.age_bits, "age"), data_reg(1, "due"), data_reg(p.age_bits, "next_onset")

        # These follow `length` and the onset in hand. The states below give them time to settle.
        m.d.sync += [age.eq(job.time[: p.age_bits] - onset.time), due.eq(age >= job.settle)]
        since_break = delayed(m, (job.since_break - length)[:span], "since_break")
        history = delayed(m, divided(since_break, delayed(m, divisor_of(job.coarsest), "per_bin")), "history")
        missing = delayed(m, (job.lead_rows - job.lead)[: len(job.lead)], "missing")
        window, pulse = windows.i.payload, pulses.i.payload
        m.d.comb += [
            *(window[name].eq(job[name]) for name in ("channel", "count", "serial", "origin")),
            *(window.length.eq(length), window.report.eq(report), window.noise_level.eq(job.onset_noise)),
            window.start.eq(delayed(m, job.time - length, "start")),
            window.carried.eq(delayed(m, Mux(history < missing, history, missing), "carried")),
            window.age.eq(Mux(below(since_break, p.template_length), since_break, p.template_length)),
            window.flags.eq(Mux(delayed(m, job.since_clip <= length, "clipped"), Flag.CLIPPED.value, 0)),
            *(pulse.offset.eq(delayed(m, length - age, "offset")), pulse.gap.eq(onset.since_onset)),
            *(pulse[name].eq(onset[name]) for name in self._tags),
            *(reported.load.eq(self.load), reported.channel.eq(self.load_channel), self.left_over.eq(reported.state)),
            *(reported.save_channel.eq(job.channel), reported.updated.next_onset.eq(next_onset)),
            reported.updated.serial.eq(job.serial + report),
            *(self.ready.eq(reported.ready), self.channel.eq(job.channel), self.copying.eq(~self.jobs.ready)),
        ]
        roomy = below(sums.level, waiting_rows(p) // 2) & below(windows.level, _CROWD) & pulses.i.ready
        m.d.sync += self.crowded.eq(~roomy)

        def pause(state: str, cycles: int, then: str) -> None:
            for cycle in range(cycles):
                with m.State(f"{state} {cycle}" if cycle else state):
                    m.next = f"{state} {cycle + 1}" if cycle + 1 < cycles else then

        busy = Signal(name="busy")
        m.d.comb += self.jobs.ready.eq(~busy)
        with m.If(~busy):
            m.d.sync += [job.eq(self.jobs.payload), number.eq(self.jobs.payload.serial), busy.eq(self.jobs.valid)]
        with m.FSM():
            with m.State("wait"):
                m.d.comb += self.idle.eq(~busy & windows.empty & pulses.empty & sums.empty)
                m.d.sync += [length.eq(0), listed.eq(0), report.eq(0), next_onset.eq(job.time)]
                with m.If(busy):
                    m.next = "find first"
            pause("find first", 1, "seek")
            with m.State("seek"):
                m.d.sync += [slot.eq(onset.new_slot - job.lead), wraps.eq(onset.new_slot < job.lead)]
                m.next = "wrap"
            with m.State("wrap"):
                m.d.sync += slot.eq(slot + Mux(wraps, p.rows, 0))
                m.next = "copy"
            with m.State("copy"):
                with m.If(sums.i.ready):
                    m.d.comb += reading.eq(1)
                    m.d.sync += slot.eq(Mux(slot == p.rows - 1, 0, slot + 1))
                    with m.If(slot == job.slot):
                        m.next = "drain"
            with m.State("drain"):
                with m.If(copied):
                    m.next = "measure"
            pause("next pulse", 3, "measure")
            pause("measure", 1, "list")
            with m.State("list"):
                m.d.comb += pulses.i.valid.eq(1)
                with m.If(pulses.i.ready):
                    m.d.sync += [listed.eq(listed + 1), number.eq(number + 1)]
                    with m.If(due | job.restart | (listed == 0) | job.full & below(listed, p.pulses // 2)):
                        m.d.sync += report.eq(listed + 1)
                    with m.Elif(report == listed):
                        m.d.sync += next_onset.eq(onset.time)
                    m.next = "next pulse"
                    with m.If(listed + 1 == job.count):
                        m.next = "save"
            with m.State("save"):
                m.d.comb += reported.save.eq(1)
                m.next = "send"
            with m.State("send"):
                m.d.comb += windows.i.valid.eq(1)
                with m.If(windows.i.ready):
                    m.d.sync += busy.eq(0)
                    m.next = "wait"
        return m

    def _copy_bins(self, m: Module, job: data.View, slot: Value, reading: Value, sums: Fifo) -> tuple[Signal, Value]:
        """Add the ring of bins, and send the one in `slot` while `reading`.

        Returns the sum of the bins' lengths, which the caller clears, and whether the job's last is going into it.
        """
        p, stored = self.parameters, self.bins.payload
        ring = Banks(m, p, "ring", self._bin, p.rows << len(self.channel))
        m.d.sync += [ring.write.eq(self.bins.valid), ring.wanted.eq(reading)]
        m.d.comb += [
            ring.write_address.eq(delayed(m, Cat(stored.channel, stored.slot), "stored_at")),
            ring.written.eq(delayed(m, Cat(stored[name] for name in self._bin.members), "stored")),
            ring.address.eq(Cat(job.channel, delayed(m, slot, "read_at"))),
        ]
        asked = Stage(m, "copy", Const(1), reading).then(last=slot == job.slot)
        read = asked.then(("last",)).then(("last",))
        sent = read.then(("last",), **(fields(ring.word) | {"onset": ring.word.onset & ~read["last"]}))
        sent.send(sums.i)
        length = data_reg(p.span_bits, "length")
        with m.If(sent.valid):
            m.d.sync += length.eq((Cat(1, length) + Cat(1, sent["extra"]))[1:])
        return length, sent.valid & sent["last"]

    def _keep_onsets(self, m: Module, job: data.View, number: Value) -> data.View:
        """Add the ring of pending pulses. Returns the job's pulse of that `number`, 2 cycles late."""
        p, stored, bits = self.parameters, self.onsets.payload, self.parameters.pulses.bit_length()
        ring = Banks(m, p, "pending", self._onset, 1 << bits + len(self.channel))
        m.d.comb += [
            *(ring.write.eq(self.onsets.valid), ring.write_address.eq(Cat(stored.channel, stored.seen[:bits]))),
            ring.written.eq(Cat(stored[name] for name in self._onset.members)),
            *(ring.wanted.eq(self.copying), ring.address.eq(Cat(job.channel, number[:bits]))),
        ]
        return ring.word
