"""Builds each window's least-squares problem bin by bin, and takes the tails of reported pulses off its data."""

from amaranth.hdl import Array, Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import data, stream
from amaranth.lib.wiring import Out

from ...model.spec.constants import WARY_BITS
from ...model.spec.events import Flag
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, delayed
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.fifo import fifo_to
from ..lib.memory import ram
from ..lib.payloads import Payloads
from ..lib.storage import ChannelStore, configured, with_readback
from .bin_pipeline import BinPipeline
from .history import History

IN_FLIGHT = 8
"""How many windows can be on their way through the solver at once."""
WAITING_TERMS = 128
"""The depth of the FIFO before the accumulator. It lets that work on while the next window is set up here."""


class Columns(ConfigurableBlock):
    """Turns each of the `windows`, with its `pulses` and `sums`, into one equation a bin: its columns, and the data.

    The equations go out as `terms`, first for the carried bins and then for the stored ones. The pulses are passed on
    to `listed`, and the window's header follows on `summaries`, with its new flags. A bin takes a cycle for each term,
    and one for each `interpolators` vectors of each tail under it. A window takes about 45 more.

    A window waits until `fitted` has brought back every pulse that its channel reported before, since it needs their
    tails. It need not wait for other channels' pulses. One that comes `again` takes the place of its first look.
    """

    windows: stream.Interface
    pulses: stream.Interface
    sums: stream.Interface
    terms: stream.Interface
    listed: stream.Interface
    summaries: stream.Interface
    fitted: stream.Interface
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        self._amplitudes, self._phase = payloads.amplitudes, payloads.phase
        self._damping = payloads.fit_damping
        ports = {
            "windows": sink(payloads.look),
            "pulses": sink(payloads.pulse),
            "sums": sink(payloads.damped),
            "terms": source(payloads.term),
            "listed": source(payloads.pulse),
            "summaries": source(payloads.summary),
            "fitted": sink(payloads.fitted),
            "idle": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        names = ("length", "basis_shift", "step_drop", "coarsest", *["use_phases"] * p.has_phases)
        names += ("slope_shift",) if p.compact else ()
        store = configured(m, self, "store", ChannelStore(p, names, sparse=True))
        settings = store.settings.shape()(delayed(m, store.settings.as_value(), "settings"))
        entry = data.StructLayout({"amplitudes": self._amplitudes, "failed": 1, **self._phase})
        m.submodules.history = history = History(p, entry)
        window, fitted, pulse = (
            data_reg(self.windows.payload.shape(), "window"),
            self.fitted.payload,
            self.pulses.payload,
        )
        summaries, listed = fifo_to(m, self, "summaries", IN_FLIGHT), fifo_to(m, self, "listed", 2 * max(p.pulses, 8))
        pipeline = BinPipeline(m, self, window, settings)
        terms = fifo_to(m, self, "terms", WAITING_TERMS, slack=pipeline.last.depth)
        pipeline.last.send(terms.i)
        free, empty = self._track(m, taken(summaries.i) & ~(window.again if p.thorough else Const(0)))

        # A slot holds a pulse. They are in order of time: tails up to number `tails`, and the window's own from there.
        # Those before `oldest` have died out.
        oldest, count = data_reg(range(p.tails + 1), "oldest"), data_reg(len(window.count), "count")
        first, query, found = data_reg(pulse.shape(), "first"), history.query.payload, history.found.payload
        filled, filling = data_reg(pipeline.filled.shape(), "filled"), Signal(name="filling")
        m.d.sync += filling.eq(0)
        m.d.comb += [
            store.load.eq(delayed(m, taken(self.windows), "opened")),
            store.channel.eq(window.channel),
            query.channel.eq(window.channel),
            *(query.serial.eq(window.serial), query.distance.eq(first.gap)),
            query.limit.eq(first.offset + settings.length),
            history.add.valid.eq(taken(self.fitted)),
            *(history.add.payload[name].eq(fitted[name]) for name in ("channel", "serial", "gap")),
            *(history.add.payload.entry[name].eq(fitted[name]) for name in entry.members),
            *(pipeline.filling.eq(filling), pipeline.filled.eq(filled), listed.i.payload.eq(pulse)),
            *(summaries.i.payload[name].eq(window[name]) for name, _ in summaries.i.payload.shape()),
        ]
        m.d.sync += filled.amplitudes.eq(found.entry.amplitudes)

        def flag(which: Flag, condition: Value) -> None:
            with m.If(condition):
                m.d.sync += window.flags[which.bit_length() - 1].eq(1)

        def fill(slot: Value, onset: Value, source: data.View) -> None:
            m.d.sync += [filling.eq(1), filled.slot.eq(slot), filled.onset.eq(onset)]
            m.d.sync += [filled[name].eq(source[name]) for name in self._phase]

        flag(Flag.SINGULAR, pipeline.saturated)
        with m.If(pipeline.died):
            m.d.sync += oldest.eq(pipeline.dead + 1)
        starting = Signal(name="starting")
        carry = self._keep_carries(m, window.channel)
        self._issue(m, pipeline.step, terms.i.ready, self._bins(m, window, settings, first, carry, starting), oldest)
        with m.FSM():
            with m.State("wait"):
                m.d.comb += [self.windows.ready.eq(free), self.idle.eq(empty)]
                m.d.sync += [window.eq(self.windows.payload), oldest.eq(p.tails), count.eq(0)]
                with m.If(taken(self.windows)):
                    m.next = "list pulses"
            with m.State("list pulses"):
                m.d.comb += [listed.i.valid.eq(self.pulses.valid), self.pulses.ready.eq(listed.i.ready)]
                fill(p.tails + count, pulse.offset, pulse)
                with m.If(count == 0):
                    m.d.sync += first.eq(pulse)
                with m.If(taken(self.pulses)):
                    m.d.sync += count.eq(count + 1)
                    with m.If(count + 1 == window.count):
                        m.next = "load"
            with m.State("load"):
                m.next = "query"
            with m.State("query"):
                m.d.comb += history.query.valid.eq(1)
                m.next = "list tails"
            with m.State("list tails"):
                with m.If(history.found.valid):
                    fill(oldest - 1, first.offset - found.distance, found.entry)
                    m.d.sync += oldest.eq(oldest - 1)
                    flag(Flag.BAD_TAIL, found.entry.failed & (found.distance < settings.length))
                with m.If(history.query.ready):
                    spent = window.thorough & (found.distance >= settings.length[1:]) if p.thorough else Const(0)
                    flag(Flag.BAD_TAIL, history.forgotten & ~spent)
                    if p.is_wary:
                        flag(Flag.BAD_TAIL, carry.doubtful & (first.gap < settings.length[WARY_BITS:]))
                    m.d.comb += starting.eq(1)
                    m.next = "bins"
            with m.State("bins"):
                with m.If(terms.i.valid & terms.i.payload.last & terms.i.payload.bin_end):
                    m.next = "summarise"
            with m.State("summarise"):
                m.d.comb += summaries.i.valid.eq(1)
                with m.If(summaries.i.ready):
                    m.next = "wait"
        return with_readback(m, self)

    def _keep_carries(self, m: Module, channel: Value) -> data.View:
        """Return the baseline of the channel's last window, as a bin's `total`, and whether that is `doubtful`."""
        p, fitted = self.parameters, self.fitted.payload
        layout = data.StructLayout({"total": fitted.carry.shape(), "doubtful": 1})
        write, read = ram(m, "carries", layout.size, p.channels, in_luts=p.carry_bits < p.lut_ram_bits)
        m.d.comb += [
            write.en.eq(taken(self.fitted)),
            write.addr.eq(fitted.channel),
            write.data.eq(Cat(fitted.carry, fitted.failed | fitted.misfit)),
            read.addr.eq(channel),
        ]
        return layout(delayed(m, read.data, "carry"))

    def _bins(
        self, m: Module, window: data.View, settings: data.View, first: data.View, carry: data.View, start: Value
    ) -> stream.Interface:
        """Return a stream of the window's bins from `start` on. The first is empty, and only primes the pipeline."""
        p, fitted, stored = self.parameters, self.fitted.payload, self.sums.payload
        carried = data_reg(len(window.carried), "carried")
        layout = {**stored.shape().members, "total": fitted.carry.shape(), "priming": 1, "carried": 1}
        bins, more = stream.Signature(data.StructLayout(layout)).create(path=("bins",)), Signal(name="more")
        coming, carrying = data_reg(bins.payload.shape(), "coming"), delayed(m, carried.any(), "carrying")
        m.d.comb += [bins.payload.eq(coming), self.sums.ready.eq(more & ~bins.valid & ~carrying)]
        with m.If(bins.ready):
            m.d.sync += bins.valid.eq(0)
        with m.If(start):
            m.d.sync += [bins.valid.eq(1), more.eq(1), carried.eq(Mux(carry.doubtful, 0, window.carried))]
            m.d.sync += [coming.priming.eq(1), coming.carried.eq(0), coming.last.eq(0)]
            m.d.sync += coming.onset.eq(~first.offset.any())
        with m.Elif(more & ~bins.valid):
            longest = Cat(bit < settings.coarsest for bit in range(p.coarsest))
            m.d.sync += [coming.priming.eq(0), coming.carried.eq(carrying)]
            with m.If(carrying):
                m.d.sync += [coming.total.eq(carry.total), coming.extra.eq(longest), coming.onset.eq(0)]
                m.d.sync += [coming[name].eq(0) for name in self._damping]
                m.d.sync += [coming.last.eq(0), carried.eq(carried - 1), bins.valid.eq(1)]
            with m.Else():
                m.d.sync += [coming[name].eq(stored[name]) for name, _ in stored.shape()]
                m.d.sync += [bins.valid.eq(self.sums.valid), more.eq(~(self.sums.valid & stored.last))]
        return bins

    def _issue(self, m: Module, step: data.View, room: Value, bins: stream.Interface, oldest: Value) -> None:
        """Drive the steps of each bin while there is `room`: its tails, then the baseline, then the pulses begun."""
        p, coming = self.parameters, bins.payload
        current, time = data_reg(coming.shape(), "current"), data_reg(p.span_bits, "time")
        slot, vector = data_reg(len(step.slot), "slot"), Signal(range(p.basis_vectors), name="vector")
        begun, left = data_reg(len(step.begun), "begun"), data_reg(len(step.begun), "left")
        units = min(p.interpolators, p.basis_vectors)
        m.d.comb += [
            *(step.slot.eq(slot), step.vector.eq(vector), step.time.eq(time), step.primer.eq(current.priming)),
            *(step[name].eq(current[name]) for name in ("total", "extra", "last", "priming", *self._damping)),
            step.begun.eq(Mux(current.carried, 0, begun)),
        ]
        with m.If(bins.ready):
            m.d.sync += [current.eq(coming), slot.eq(oldest)]
        with m.If(taken(bins) & coming.priming):
            m.d.sync += [time.eq(0), begun.eq(coming.onset)]
        with m.Elif(taken(bins) & ~coming.carried):
            m.d.sync += [time.eq((Cat(1, time) + Cat(1, coming.extra))[1:]), begun.eq(begun + coming.onset)]

        def next_bin() -> None:
            m.d.comb += bins.ready.eq(1)
            with m.If(~bins.valid):
                m.next = "bin"
            with m.Elif(coming.carried | oldest[-1]):
                m.next = "baseline"
            with m.Else():
                m.next = "tails"

        with m.FSM(name="issue"):
            with m.State("bin"):
                next_bin()
            with m.State("tails"), m.If(room):
                m.d.comb += step.tail.eq(1)
                m.d.sync += vector.eq(vector + units)
                with m.If(vector >= p.basis_vectors - units):
                    m.d.sync += [vector.eq(0), slot.eq(slot + 1)]
                    with m.If(slot[:-1].all() if p.pulses <= p.tails else slot == p.tails - 1):
                        m.next = "baseline"
            with m.State("baseline"), m.If(room):
                m.d.comb += [step.baseline.eq(1), step.bin_end.eq(~step.begun.any())]
                m.d.sync += [slot.eq(p.tails), left.eq(begun)]
                m.next = "pulses"
                with m.If(step.bin_end):
                    m.next = "bin"
            with m.State("pulses"), m.If(room):
                # A pulse that starts as the bin ends has no share of it yet.
                newest, final = left == 1, vector == p.basis_vectors - 1
                m.d.comb += [step.own.eq(1), step.bin_end.eq(newest & final)]
                m.d.comb += step.primer.eq(newest & current.onset)
                m.d.sync += vector.eq(Mux(final, 0, vector + 1))
                with m.If(step.bin_end):
                    next_bin()
                with m.Elif(final):
                    m.d.sync += [slot.eq(slot + 1), left.eq(left - 1)]

    def _track(self, m: Module, summarising: Value) -> tuple[Value, Value]:
        """Track the channels of the windows in flight. Returns whether the next can start, and whether none is."""
        channels = Array(data_reg(self.fitted.payload.channel.shape(), f"in_flight_{n}") for n in range(IN_FLIGHT))
        waiting = Signal(IN_FLIGHT)
        newest = Signal(range(IN_FLIGHT))
        oldest = Signal(range(IN_FLIGHT))
        offered = self.windows.payload.channel
        free = Signal()
        summarised = Signal(range(IN_FLIGHT + 1))
        clash = Cat(waiting[n] & (channels[n] == offered) for n in range(IN_FLIGHT)).any()
        again = self.windows.payload.again if self.parameters.thorough else Const(0)
        m.d.sync += free.eq(self.windows.valid & ~self.windows.ready & (again | ~clash & ~waiting.all()))
        with m.If(taken(self.windows) & ~again):
            m.d.sync += [channels[newest].eq(offered), waiting.bit_select(newest, 1).eq(1), newest.eq(newest + 1)]
        returned = taken(self.fitted) & self.fitted.payload.last
        m.d.sync += summarised.eq(summarised + summarising - returned)
        m.d.comb += self.fitted.ready.eq(summarised != 0)
        with m.If(returned):
            m.d.sync += [waiting.bit_select(oldest, 1).eq(0), oldest.eq(oldest + 1)]
        return free, ~waiting.any()
