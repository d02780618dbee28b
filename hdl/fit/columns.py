"""Builds each window's least-squares problem bin by bin, and takes the tails of reported pulses off its data."""

from amaranth.hdl import Array, Cat, Module, Mux, Signal, Value, signed
from amaranth.lib import data, stream
from amaranth.lib.wiring import Out

from ...model.spec.events import Flag
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, wire
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.payloads import Payloads
from ..lib.storage import ChannelStore, configured, ram, with_readback
from .bin_pipeline import BinPipeline
from .history import History

IN_FLIGHT = 8
"""How many windows can be on their way through the solver at once."""


class Columns(ConfigurableBlock):
    """Turns each of the `windows`, with its `sums`, into one equation a bin: the model's columns, and the data.

    The equations go out on `bins`, first for the carried bins and then for the stored ones. The window's header follows
    on `summaries`, with its new flags. A bin takes one cycle, and one more for each pulse or tail under it.

    A window waits until `fitted` has brought back every pulse that its channel reported before, since it needs their
    tails. It need not wait for other channels' pulses.
    """

    windows: stream.Interface
    sums: stream.Interface
    bins: stream.Interface
    summaries: stream.Interface
    fitted: stream.Interface
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        self._amplitudes, self._phase = payloads.amplitudes, payloads.phase
        ports = {
            "windows": sink(payloads.window),
            "sums": sink(payloads.summed),
            "bins": source(payloads.bin),
            "summaries": source(payloads.window),
            "fitted": sink(payloads.fitted),
            "idle": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        names = ("length", "basis_shift", "step_drop", "coarsest", *["use_phases"] * p.has_phases)
        store = configured(m, self, "store", ChannelStore(p, names))
        entry = data.StructLayout({"amplitudes": self._amplitudes, "failed": 1, **self._phase})
        m.submodules.history = history = History(p, entry)
        window, settings, fitted = self.summaries.payload, store.settings, self.fitted.payload
        carry_write, carry_read = ram(
            m, "carries", data.StructLayout({"total": fitted.carry.shape(), "failed": 1}), p.channels
        )
        free, empty = self._track(m)

        # The window's pulses in order of time: tails up to index `tails`, new pulses from there. Those before `oldest`
        # have died out.
        slots = p.tails + p.pulses
        start = data.StructLayout({"onset": signed(p.span_bits + 1), **self._phase})
        offset_write, offset_read = ram(m, "offsets", start, slots + 1, domain="comb")
        amplitude_write, amplitude_read = ram(m, "amplitudes", self._amplitudes, p.tails)
        oldest, stop, cursor = (Signal(range(slots + 1), name=name) for name in ("oldest", "stop", "cursor"))
        time, listed = Signal(p.span_bits), Signal.like(window.count, name="listed")
        carried, left = Signal.like(window.bins, name="carried"), Signal.like(window.bins, name="left")
        pipeline = BinPipeline(m, self, self.bins, window.channel, settings, amplitude_read)
        step, lag = pipeline.step, wire(m, time - offset_read.data.onset, "lag")
        priming, carrying = Signal(), Signal()
        total, extra = data_reg(step.total.shape(), "total"), data_reg(step.extra.shape(), "extra")
        query, found = history.query.payload, history.found.payload
        m.d.comb += [
            store.load.eq(taken(self.windows)),
            store.channel.eq(self.windows.payload.channel),
            *(query[name].eq(window[name]) for name in ("channel", "serial")),
            query.distance.eq(window.gap),
            query.limit.eq(window.offsets[0] + settings.length),
            history.add.valid.eq(taken(self.fitted)),
            *(history.add.payload[name].eq(fitted[name]) for name in ("channel", "serial", "gap")),
            *(history.add.payload.entry[name].eq(fitted[name]) for name in entry.members),
            carry_write.en.eq(taken(self.fitted)),
            carry_write.addr.eq(fitted.channel),
            carry_write.data.eq(Cat(fitted.carry, fitted.failed | fitted.misfit)),
            carry_read.addr.eq(window.channel),
            offset_read.addr.eq(cursor),
            amplitude_write.addr.eq(oldest - 1),
            amplitude_write.data.eq(found.entry.amplitudes),
            step.slot.eq(cursor),
            *(step[name].eq(offset_read.data[name]) for name in self._phase),
            step.total.eq(total),
            step.extra.eq(extra),
            step.used.eq(1 + Mux(cursor > p.tails, cursor - p.tails, 0) * p.basis_vectors),
            step.carried.eq(carrying),
            step.last.eq(left == 0),
        ]

        def flag(which: Flag) -> None:
            m.d.sync += window.flags[which.bit_length() - 1].eq(1)

        with m.If(pipeline.saturated):
            flag(Flag.SINGULAR)
        with m.FSM():
            with m.State("wait"):
                m.d.comb += [self.windows.ready.eq(store.ready & free), self.idle.eq(empty)]
                m.d.sync += [window.eq(self.windows.payload), oldest.eq(p.tails), stop.eq(p.tails), time.eq(0)]
                with m.If(taken(self.windows)):
                    m.next = "query"
            with m.State("query"):
                m.d.comb += history.query.valid.eq(1)
                m.d.sync += [listed.eq(0), priming.eq(1), carrying.eq(0), left.eq(window.bins)]
                m.next = "list tails"
            with m.State("list tails"):
                m.d.sync += carried.eq(Mux(carry_read.data.failed, 0, window.carried))
                with m.If(history.found.valid):
                    m.d.comb += [offset_write.en.eq(1), amplitude_write.en.eq(1), offset_write.addr.eq(oldest - 1)]
                    m.d.comb += offset_write.data.onset.eq(window.offsets[0] - found.distance)
                    m.d.comb += [offset_write.data[name].eq(found.entry[name]) for name in self._phase]
                    m.d.sync += oldest.eq(oldest - 1)
                    with m.If(found.entry.failed & (found.distance < settings.length)):
                        flag(Flag.BAD_TAIL)
                with m.If(history.query.ready):
                    with m.If(history.forgotten):
                        flag(Flag.BAD_TAIL)
                    m.next = "list pulses"
            with m.State("list pulses"):
                m.d.comb += [
                    offset_write.en.eq(1),
                    offset_write.addr.eq(stop),
                    offset_write.data.onset.eq(window.offsets[listed]),
                    *(offset_write.data[name].eq(window.phases[listed]) for name in self._phase),
                ]
                m.d.sync += [stop.eq(stop + 1), listed.eq(listed + 1), cursor.eq(oldest)]
                with m.If(listed + 1 == window.count):
                    m.next = "bins"
            with m.State("bins"):
                # `time` is the end of the bin in hand. The first has no samples, and only primes the pipeline.
                with m.If(~carrying & (cursor != stop) & (lag >= 0)):
                    m.d.comb += [step.pulse.eq(1), step.lag.eq(lag), step.primer.eq(priming | (lag == 0))]
                    with m.If(pipeline.advance):
                        m.d.sync += cursor.eq(cursor + 1)
                        with m.If(lag >= settings.length):
                            m.d.sync += oldest.eq(cursor + 1)
                with m.Elif(step.last | (carried != 0) | self.sums.valid):
                    m.d.comb += [step.finish.eq(1), step.lag.eq(window.age + time), step.primer.eq(priming)]
                    with m.If(pipeline.advance):
                        m.d.sync += [priming.eq(0), carrying.eq(carried != 0)]
                        with m.If(step.last):
                            m.next = "drain"
                        with m.Elif(carried != 0):
                            longest = Cat(bit < settings.coarsest for bit in range(p.coarsest))
                            m.d.sync += [total.eq(carry_read.data.total), extra.eq(longest), carried.eq(carried - 1)]
                        with m.Else():
                            stored = self.sums.payload
                            m.d.comb += self.sums.ready.eq(1)
                            m.d.sync += [total.eq(stored.total), extra.eq(stored.extra), left.eq(left - 1)]
                            m.d.sync += [time.eq(time + stored.extra + 1), cursor.eq(oldest)]
            with m.State("drain"):
                with m.If(pipeline.finished):
                    m.next = "summarise"
            with m.State("summarise"):
                m.d.comb += self.summaries.valid.eq(1)
                with m.If(self.summaries.ready):
                    m.next = "wait"
        return with_readback(m, self)

    def _track(self, m: Module) -> tuple[Value, Value]:
        """Track the channels of the windows in flight. Returns whether the next can start, and whether none is."""
        channels = Array(data_reg(self.fitted.payload.channel.shape(), f"in_flight_{n}") for n in range(IN_FLIGHT))
        waiting, newest, oldest = Signal(IN_FLIGHT), Signal(range(IN_FLIGHT)), Signal(range(IN_FLIGHT))
        offered, free, summarised = self.windows.payload.channel, Signal(), Signal(range(IN_FLIGHT + 1))
        clash = Cat(waiting[n] & (channels[n] == offered) for n in range(IN_FLIGHT)).any()
        m.d.sync += free.eq(self.windows.valid & ~self.windows.ready & ~clash & ~waiting.all())
        with m.If(taken(self.windows)):
            m.d.sync += [channels[newest].eq(offered), waiting.bit_select(newest, 1).eq(1), newest.eq(newest + 1)]
        returned = taken(self.fitted) & self.fitted.payload.last
        m.d.sync += summarised.eq(summarised + taken(self.summaries) - returned)
        m.d.comb += self.fitted.ready.eq(summarised != 0)
        with m.If(returned):
            m.d.sync += [waiting.bit_select(oldest, 1).eq(0), oldest.eq(oldest + 1)]
        return free, ~waiting.any()
