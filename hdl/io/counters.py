"""Each channel's housekeeping counters."""

from amaranth.hdl import Array, Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import data, stream
from amaranth.lib.wiring import In, Out

from ...model.spec.packets import HOUSEKEEPING
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import below, delayed, wire
from ..lib.block import Block, sink
from ..lib.memory import ram
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, fields
from ..lib.storage import ChannelStore

_BACKLOG_BITS, _SCAN = 12, 2


class Counters(Block):
    """Counts each channel's triggers and its lost and live samples from `activity`, and its `events`.

    Neither stream may bring the same channel twice within 4 cycles, and `activity` comes no faster than the whitener
    takes samples. Two readers take turns: each one's `counts` follow its `channel` within 12 cycles.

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
        # Readers use the cycles that counting leaves. Where samples can come in every cycle, they have a copy instead.
        copied = p.whitener_cycles == 1
        turn = Signal(range(3))
        scanned = Signal.like(self.asked, name="scanned")
        free = wire(m, ~self.events.valid & (1 if copied else ~self.activity.valid), "free")
        with m.If(free):
            m.d.sync += turn.eq(Mux(turn == _SCAN, 0, turn + 1))
        with m.If(free & (turn == _SCAN)):
            m.d.sync += scanned.eq(Mux(scanned == p.channels - 1, 0, scanned + 1))
        watched = wire(m, Array([*self.channel, scanned])[turn], "watched")
        by_sample = {"triggers": note.fire, "lost": Cat(note.shed, note.skipped), "live": note.live}
        by_event = {"events": self.events.valid, "flagged": flagged}
        seen = self._tally(m, "by_sample", self.activity, by_sample, watched, copied)
        seen |= self._tally(m, "by_event", self.events, by_event, watched, copied=False)
        asked = Stage(m, "reader", Const(1), free, turn=turn, channel=scanned)
        answered = asked.then(asked.names).then(asked.names)
        for reader, counts in enumerate(self.counts):
            with m.If(answered.valid & (answered["turn"] == reader)):
                m.d.sync += [counts[name].eq(value) for name, value in seen.items()]

        write, read = ram(m, "greedy", 1, p.channels, domain="comb")
        scan = answered.branch("scan", answered["turn"] == _SCAN)
        scan = scan.then(("channel",), backlog=(seen["triggers"] - seen["events"])[:_BACKLOG_BITS])
        m.d.comb += [write.en.eq(scan.valid), write.addr.eq(scan["channel"]), read.addr.eq(self.asked)]
        m.d.comb += [write.data.eq(~below(scan["backlog"], max(2 * p.pulses, 8) + 1)), self.greedy.eq(read.data)]
        return m

    def _tally(
        self, m: Module, name: str, port: stream.Interface, steps: dict[str, Value], watched: Value, copied: bool
    ) -> dict[str, Value]:
        """Add counters that rise by `steps` for each payload on `port`. Returns those of `watched`, 2 cycles late.

        A step's lowest bit is the adder's carry, and any bits above it are a further number to add.
        """
        layout = {counter: HOUSEKEEPING[counter] for counter in steps}
        stores = [ChannelStore(self.parameters, (), layout, checked=True) for _ in range(1 + copied)]
        entered = Stage(m, name, Const(1), port.valid, channel=port.payload.channel, **steps)
        loaded = entered.then(entered.names).then(entered.names)
        recalled = loaded.then(loaded.names, **{f"{counter}_before": stores[0].state[counter] for counter in steps})
        risen = {counter: (Cat(1, recalled[f"{counter}_before"]) + recalled[counter])[1:] for counter in steps}
        for number, store in enumerate(stores):
            m.submodules[f"{name}_{number}"] = store
            wanted = watched if number else Mux(port.valid, port.payload.channel, watched)
            m.d.comb += [store.load.eq(1), store.save.eq(recalled.valid), store.save_channel.eq(recalled["channel"])]
            m.d.comb += [store.updated[counter].eq(value) for counter, value in risen.items()]
            m.d.comb += store.channel.eq(delayed(m, wanted, f"{name}_{number}_channel"))
        return fields(stores[-1].state)
