"""Sums whitened samples into rows, and cuts them into windows. `model.fixed.frontend.windower` has the rule."""

from typing import Any

from amaranth.hdl import Cat, Module, Mux, Signal, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import Out

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import count_up, wire
from ..lib.block import Block, Payloads, sink, source, taken
from ..lib.pipeline import Pipeline, busy_with, fields, inlet
from ..lib.storage import ChannelStore, configured, with_readback
from .replay import Replay


class Windower(Block):
    """Each window goes out on `windows` and its rows on `sums`, in the order in which they closed.

    Takes a sample a cycle, but one channel's only every 5. A closed window is copied to a queue, a row a cycle.
    Meanwhile `i` stalls at that channel's next sample, or when another window closes. Nothing is lost.
    """

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        super().__init__(
            parameters,
            {
                **payloads.config_ports(),
                "i": sink(payloads.whitened),
                "windows": source(payloads.window),
                "sums": source(payloads.summed),
                "crowded": Out(1),
                "idle": Out(1),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, p = Module(), self.parameters
        m.submodules.replay = replay = Replay(p)
        wiring.connect(m, replay.windows, wiring.flipped(self.windows))
        wiring.connect(m, replay.sums, wiring.flipped(self.sums))
        head, advance = inlet(m, self.i), wire(m, ~replay.jobs.valid | replay.jobs.ready, "advance")
        pipeline = Pipeline(m, "stage", advance)
        loaded = pipeline.start(taken(head), **fields(head.payload)).then()
        ready = self._sum(m, head, advance, loaded, replay.write)
        stages = self._cut(m, head, advance, loaded, replay.jobs)
        copying = replay.copying & (replay.channel == head.payload.channel)
        m.d.comb += [
            head.ready.eq(advance & ready & ~busy_with(head.payload.channel, stages) & ~copying),
            self.crowded.eq(replay.crowded),
            self.idle.eq(~Cat(stage.valid for stage in (head, *stages)).any() & replay.idle),
        ]
        pipeline.finish()
        return with_readback(m, self)

    def _sum(self, m: Module, head: Any, advance: Any, now: Any, write: Any) -> Any:
        """Add the sample to its channel's open row, or store that and begin another."""
        p = self.parameters
        layout = {
            "total": signed(p.whitened_bits + p.coarsest),
            "extra": p.coarsest,  # Samples in the open row, less one.
            "room": p.coarsest,  # The most that this can be.
            "slot": range(p.rows),
            "counted": p.rows.bit_length(),  # Rows so far.
            **dict.fromkeys(("since_break", "since_onset", "since_clip"), p.span_bits),
        }
        store = configured(m, self, "open_rows", ChannelStore(p, ("coarsest",), layout))
        state, updated = store.state, store.updated
        now.has(**fields(store.settings), **{name: state[name] for name in layout if name.startswith("since")})
        now.has(edge=now.restart | now.onset | (state.extra == state.room))
        longest = wire(m, Cat(bit < now.coarsest for bit in range(p.coarsest)), "longest")
        doubling = state.since_onset == (state.room + 1) * 2 * p.steps
        m.d.comb += [
            store.load.eq(advance),
            store.channel.eq(head.payload.channel),
            store.save.eq(now.valid),
            store.save_channel.eq(now.channel),
            write.valid.eq(now.valid & now.edge),
            write.payload.channel.eq(now.channel),
            write.payload.slot.eq(state.slot),
            write.payload.row.total.eq(state.total),
            write.payload.row.extra.eq(state.extra),
            updated.total.eq(Mux(now.edge, 0, state.total) + now.value),
            updated.extra.eq(Mux(now.edge, 0, state.extra + 1)),
            updated.room.eq(
                Mux(now.restart, longest, Mux(now.onset, 0, Mux(doubling, Cat(1, state.room) & longest, state.room)))
            ),
            updated.slot.eq(Mux(now.edge, Mux(state.slot == p.rows - 1, 0, state.slot + 1), state.slot)),
            updated.counted.eq(state.counted + now.edge),
            updated.since_break.eq(Mux(now.restart, 1, count_up(state.since_break))),
            updated.since_onset.eq(Mux(now.restart, p.far, Mux(now.onset, 1, count_up(state.since_onset)))),
            updated.since_clip.eq(Mux(now.clipped, 1, Mux(now.restart, p.far, count_up(state.since_clip)))),
        ]
        now.has(slot=updated.slot, counted=updated.counted)
        return store.ready

    def _cut(self, m: Module, head: Any, advance: Any, loaded: Any, jobs: Any) -> tuple[Any, ...]:
        """Keep the list of pulses not yet reported, and close windows. Returns the stages."""
        p, span = self.parameters, self.parameters.span_bits
        entry = data.StructLayout({"onset": span, "row": p.rows.bit_length()})
        layout = {
            "pending": data.ArrayLayout(entry, p.pulses),
            "count": range(p.pulses + 1),
            "lead": range(p.rows + 1),  # Stored rows before the first of them.
            "gap": span,
            "serial": range(p.tails),
            "heard": p.loudness_bits,  # The noise_level at the last onset.
        }
        store = configured(m, self, "pulses", ChannelStore(p, ("lead_rows", "reach", "settle", "guard"), layout))
        m.d.comb += [store.load.eq(advance), store.channel.eq(head.payload.channel)]
        loaded.has(**fields(store.settings), **fields(store.state))

        def pending(stage: Any) -> Any:
            return layout["pending"](stage.pending)

        aged = loaded.then(
            ages=Cat((loaded.time[:span] - pulse.onset)[:span] for pulse in pending(loaded)),
            later_rows=(loaded.counted - pending(loaded)[0].row)[: len(loaded.counted)],
            clear=loaded.edge & (loaded.since_onset >= loaded.guard),
            full=loaded.onset & (loaded.count == p.pulses),
        )
        ages = [aged.ages.word_select(j, span) for j in range(p.pulses)]
        due = [
            (age >= aged.settle) | aged.restart | (aged.full if j < p.pulses // 2 else 0) for j, age in enumerate(ages)
        ]
        judged = aged.then(
            close=(aged.count != 0) & (aged.restart | aged.full | (aged.clear & (ages[0] >= aged.reach))),
            due=Cat((j < aged.count) & (due[j] | (j == 0)) for j in range(p.pulses)),
        )
        # Older pulses fall due first, so the marks are a run from the first.
        report = Signal(range(p.pulses + 1))
        for j in range(p.pulses):
            with m.If(judged.close & judged.due[j]):
                m.d.comb += report.eq(j + 1)
        counted = judged.then(report=report, left=(judged.count - report)[: len(report)])

        now, updated = counted, store.updated
        # One place less than `report`, so that the last reported pulse is at hand for the gap.
        shifted = Signal(data.ArrayLayout(entry, p.pulses + 1))
        with m.Switch(now.report):
            for report_count in range(p.pulses + 1):
                with m.Case(report_count):
                    m.d.comb += shifted.eq(now.pending.shift_left(entry.size * (1 - report_count)))
        m.d.comb += [
            store.save.eq(now.valid),
            store.save_channel.eq(now.channel),
            updated.count.eq(now.left + now.onset),
            updated.serial.eq(now.serial + now.report),
            updated.heard.eq(Mux(now.onset, now.noise_level, now.heard)),
            updated.lead.eq(
                Mux(now.close | now.restart, 0, now.lead + (now.edge & (now.count == 0) & (now.lead < now.lead_rows)))
            ),
            updated.gap.eq(
                Mux(now.left == 0, now.since_onset, Mux(now.close, shifted[1].onset - shifted[0].onset, now.gap))
            ),
            *(
                updated.pending[j].eq(Mux(now.left == j, Cat(now.time[:span], now.counted), shifted[j + 1]))
                for j in range(p.pulses)
            ),
            jobs.valid.eq(now.valid & now.close),
            *(target.eq(getattr(now, name)) for name, target in fields(jobs.payload).items()),
        ]
        return loaded, aged, judged, counted
