"""Each channel's housekeeping counters."""

from amaranth.hdl import Array, Module, Mux, Signal, Value
from amaranth.lib import data, stream
from amaranth.lib.wiring import In, Out

from ...model.spec.packets import HOUSEKEEPING
from ...model.spec.parameters import Parameters
from ..lib.block import Block, sink
from ..lib.memory import ram
from ..lib.payloads import Payloads
from ..lib.storage import ChannelStore

_BACKLOG_BITS = 12


class Counters(Block):
    """Counts each channel's triggers and its lost and live samples from `activity`, and its `events`.

    Neither stream may bring the same channel twice within 3 cycles. Two readers take turns: each one's `counts` follow
    its `channel` within 4 cycles.

    A third reader scans all channels for a backlog: more unreported pulses than two windows hold, and more than 8.
    `greedy` says whether the channel `asked` has one.
    """

    activity: stream.Interface
    events: stream.Interface
    channel: list[Signal]
    counts: list[data.View]
    asked: Signal
    greedy: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        ports = {
            "activity": sink(payloads.activity, always_ready=True),
            "events": sink(payloads.event, always_ready=True),
            "channel": In(payloads.channel).array(2),
            "counts": Out(payloads.counts).array(2),
            "asked": In(payloads.channel),
            "greedy": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p, note, flagged = Module(), self.parameters, self.activity.payload, self.events.payload.flags.any()
        self._turn, self._scanned = Signal(range(3), name="turn"), Signal.like(self.asked, name="scanned")
        m.d.sync += self._turn.eq(Mux(self._turn == 2, 0, self._turn + 1))
        by_sample = {"triggers": note.fire, "lost": note.skipped + note.shed, "live": note.live}
        triggers = self._tally(m, "by_sample", self.activity, by_sample).triggers
        events = self._tally(m, "by_event", self.events, {"events": self.events.valid, "flagged": flagged}).events

        write, read = ram(m, "greedy", 1, p.channels, domain="comb")
        backlog = Signal(_BACKLOG_BITS)
        m.d.sync += backlog.eq(triggers - events)
        m.d.comb += [write.en.eq(self._turn == 0), write.addr.eq(self._scanned)]
        m.d.comb += [write.data.eq(backlog > max(2 * p.pulses, 8)), read.addr.eq(self.asked), self.greedy.eq(read.data)]
        with m.If(write.en):
            m.d.sync += self._scanned.eq(Mux(self._scanned == p.channels - 1, 0, self._scanned + 1))
        return m

    def _tally(self, m: Module, name: str, port: stream.Interface, steps: dict[str, Value]) -> data.View:
        """Add counters that rise by `steps` for each payload on `port`. Returns what the current reader sees."""
        layout = {counter: HOUSEKEEPING[counter] for counter in steps}
        m.submodules[name] = store = ChannelStore(self.parameters, (), layout, watched=True)
        m.d.comb += [store.load.eq(1), store.channel.eq(port.payload.channel)]
        m.d.sync += [store.save.eq(port.valid), store.save_channel.eq(port.payload.channel)]
        for counter, step in steps.items():
            held = Signal(len(step), name=f"{counter}_step")
            m.d.sync += held.eq(step)
            m.d.comb += store.updated[counter].eq(store.state[counter] + held)
        m.d.comb += store.watch.eq(Array([self.channel[1], self._scanned, self.channel[0]])[self._turn])
        for reader in range(2):
            with m.If(self._turn == reader):
                m.d.sync += [self.counts[reader][counter].eq(store.watched[counter]) for counter in steps]
        return store.watched
