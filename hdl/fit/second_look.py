"""Fits a window again if a pulse fails the χ² test. `model.fixed.fit.second_look` describes the rule."""

from amaranth.hdl import Cat, Module, Mux, Signal, Value
from amaranth.lib import data, stream
from amaranth.lib.wiring import Out

from ...model.spec.constants import SUSPECT_DAMPING
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, delayed, wire
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.memory import Banks
from ..lib.payloads import Payloads
from ..lib.storage import ChannelStore, configured, with_readback
from .columns import IN_FLIGHT

_READ_CYCLES = 2
"""From a new address to its word, in the memories that keep a window."""


class SecondLook(ConfigurableBlock):
    """Stands on both sides of the blocks that fit and test a window.

    It passes each of the `windows` on to `looks`, with its `pulses` to `listed` and its `sums` to `damped`. What comes
    back on `tested`, `solved` and `fitted_pulses` goes on to `verdicts`, `unknowns` and `reported`.

    A channel with `second_look` has the fit to itself: its window waits for every earlier verdict, and the next window
    for its own. If any pulse is over the limit, those results are dropped and the window is sent `again`, from a copy.
    So no window is fitted more than twice. A window takes 4 cycles here, and each bin of a second look 3.
    """

    windows: stream.Interface
    pulses: stream.Interface
    sums: stream.Interface
    looks: stream.Interface
    listed: stream.Interface
    damped: stream.Interface
    tested: stream.Interface
    solved: stream.Interface
    fitted_pulses: stream.Interface
    verdicts: stream.Interface
    unknowns: stream.Interface
    reported: stream.Interface
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        if not parameters.thorough:
            raise ValueError("these parameters have no second look")
        payloads = Payloads(parameters)
        ports = {
            "windows": sink(payloads.window),
            "pulses": sink(payloads.pulse),
            "sums": sink(payloads.summed),
            "looks": source(payloads.look),
            "listed": source(payloads.pulse),
            "damped": source(payloads.damped),
            "tested": sink(payloads.tested),
            "solved": sink(payloads.unknown),
            "fitted_pulses": sink(payloads.pulse),
            "verdicts": source(payloads.verdict),
            "unknowns": source(payloads.unknown),
            "reported": source(payloads.pulse),
            "idle": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        store = configured(m, self, "store", ChannelStore(p, ("second_look",), sparse=True))
        window = self.windows.payload  # It stays there until the window's last look has been sent.
        rise = delayed(m, store.settings.second_look, "rise")
        thorough = data_reg(1, "thorough")
        again = Signal(name="again")
        on_trial = Signal(name="on_trial")  # The next verdict is a first look's.
        untested = Signal(range(IN_FLIGHT + 3), name="untested")  # Windows that were sent, and have no verdict yet.
        sent = Signal(name="sent")
        close = Signal(p.pulses, name="close")  # Each pulse that comes too soon after the one before.
        suspects = self._pass_results(m, untested.any(), on_trial, close | close[1:])
        m.d.sync += untested.eq(untested + sent - taken(self.tested))
        with m.If(taken(self.tested)):
            m.d.sync += on_trial.eq(0)

        listing, binning = Signal(name="listing"), Signal(name="binning")
        pulse, listed = self._repeatable(m, "pulses", self.pulses, self.listed, p.pulses, listing, again)
        stored, _ = self._repeatable(m, "sums", self.sums, self.damped, p.rows, binning, again)
        rising = self._rising(m, stored, suspects, rise, pulse, listed)
        with m.If(taken(self.tested)):
            m.d.sync += close.eq(0)
        with m.Elif(taken(self.listed) & thorough):  # Another channel's window may follow before the verdict.
            m.d.sync += close.bit_select(listed, 1).eq(pulse.gap <= Mux(listed.any(), rise[2:], rise[1:]))
        m.d.comb += [
            store.channel.eq(window.channel),
            *(self.looks.payload[name].eq(window[name]) for name, _ in window.shape()),
            self.looks.payload.carried.eq(Mux(again, 0, window.carried)),
            self.looks.payload.thorough.eq(thorough),
            self.looks.payload.again.eq(again),
            self.listed.payload.eq(pulse),
            *(self.damped.payload[name].eq(stored[name]) for name, _ in stored.shape()),
        ]
        with m.If(again & rising):
            m.d.comb += self.damped.payload.damping.eq(SUSPECT_DAMPING)

        with m.FSM():
            with m.State("wait"):
                m.d.comb += self.idle.eq(~untested.any())
                with m.If(self.windows.valid):
                    m.d.comb += store.load.eq(1)
                    m.next = "load"
            with m.State("load"):
                m.d.sync += thorough.eq(store.settings.second_look.any())
                m.next = "offer"
            with m.State("offer"):
                m.d.comb += self.looks.valid.eq(~(thorough & untested.any()))
                with m.If(taken(self.looks)):
                    m.next = "pulses"
            with m.State("pulses"):
                m.d.comb += listing.eq(1)
                with m.If(taken(self.listed) & (listed + 1 == window.count)):
                    m.next = "bins"
            with m.State("bins"):
                m.d.comb += binning.eq(1)
                with m.If(taken(self.damped) & stored.last):
                    m.d.comb += sent.eq(1)
                    m.d.sync += on_trial.eq(thorough & ~again)
                    m.next = "decide"
            with m.State("decide"), m.If(~on_trial):
                repeats = thorough & ~again & suspects.any()
                m.d.sync += again.eq(repeats)
                with m.If(repeats):
                    m.next = "offer"
                with m.Else():
                    m.next = "release"
            with m.State("release"):
                m.d.comb += self.windows.ready.eq(1)
                m.next = "wait"
        return with_readback(m, self)

    def _repeatable(
        self, m: Module, name: str, given: stream.Interface, out: stream.Interface, most: int, now: Value, again: Value
    ) -> tuple[data.View, Value]:
        """Drive the handshake of `out` while `now`: from `given`, whose payloads are kept, or `again` from those.

        Return the payload, and its index in the window.
        """
        shape = given.payload.shape()
        kept = Banks(m, self.parameters, f"kept_{name}", shape, most)
        index = Signal(range(most), name=f"{name}_index")
        fetching = Signal(_READ_CYCLES, name=f"{name}_fetching")
        payload = Signal(shape, name=f"{name}_payload")
        m.d.sync += fetching.eq(Cat(taken(out) | ~now, fetching))
        with m.If(~now):
            m.d.sync += index.eq(0)
        with m.Elif(taken(out)):
            m.d.sync += index.eq(index + 1)
        m.d.comb += [
            kept.write.eq(taken(given)),
            kept.write_address.eq(index),
            kept.written.eq(given.payload),
            kept.wanted.eq(again & now),
            kept.address.eq(index),
            payload.eq(Mux(again, Value.cast(kept.word), Value.cast(given.payload))),
            out.valid.eq(now & Mux(again, ~fetching.any(), given.valid)),
            given.ready.eq(now & ~again & out.ready),
        ]
        return payload, index

    def _rising(
        self, m: Module, stored: data.View, suspects: Value, rise: Value, pulse: data.View, listed: Value
    ) -> Value:
        """Return whether the bin in hand starts within `rise` samples of a suspect's onset."""
        left = data_reg(len(rise), "left")  # The samples of that rise from the start of this bin.
        coming = data_reg(len(suspects), "coming")  # The suspects among the pulses that have not begun, next first.
        beyond = wire(m, left + ~Cat(stored.extra, 0).as_signed(), "beyond")  # Less the bin's `extra` + 1 samples.
        with m.If(taken(self.listed) & ~listed.any()):
            at_once = ~pulse.offset.any()
            m.d.sync += left.eq(Mux(at_once & suspects[0], rise, 0))
            m.d.sync += coming.eq(Mux(at_once, suspects[1:], suspects))
        with m.Elif(taken(self.damped)):
            m.d.sync += left.eq(Mux(stored.onset & coming[0], rise, Mux(beyond[-1], 0, beyond)))
            m.d.sync += coming.eq(Mux(stored.onset, coming[1:], coming))
        return left.any()

    def _pass_results(self, m: Module, due: Value, on_trial: Value, paired: Value) -> Value:
        """Pass on or drop each window's results. Return the suspects, which stand from a first verdict to the next."""
        p, tested = self.parameters, self.tested.payload
        suspects = Signal(p.pulses, name="suspects")
        dropping = data_reg(1, "dropping")
        unknowns = Signal(range(p.columns + p.pulses + 1), name="unknowns_left")
        pulses = Signal(range(p.pulses + 1), name="pulses_left")
        free = wire(m, due & ~unknowns.any() & ~pulses.any(), "free")
        fails = wire(m, on_trial & tested.over.any(), "fails")
        m.d.comb += [
            *(self.verdicts.payload[name].eq(tested[name]) for name, _ in self.verdicts.payload.shape()),
            self.verdicts.payload.misfits.eq(
                tested.misfits | (suspects | paired) & Cat(j < tested.report for j in range(p.pulses))
            ),
            self.verdicts.valid.eq(self.tested.valid & free & ~fails),
            self.tested.ready.eq(free & (fails | self.verdicts.ready)),
        ]
        for given, out, left in ((self.solved, self.unknowns, unknowns), (self.fitted_pulses, self.reported, pulses)):
            m.d.comb += out.payload.eq(given.payload)
            m.d.comb += out.valid.eq(given.valid & left.any() & ~dropping)
            m.d.comb += given.ready.eq(left.any() & (dropping | out.ready))
            with m.If(taken(given)):
                m.d.sync += left.eq(left - 1)
        with m.If(taken(self.tested)):
            # The baseline, and for each pulse its amplitudes and its variance.
            m.d.sync += unknowns.eq(sum([tested.report] * p.basis_vectors, tested.report + 1))
            m.d.sync += pulses.eq(tested.report)
            m.d.sync += dropping.eq(fails)
            m.d.sync += suspects.eq(Mux(fails, tested.over, 0))
        return suspects
