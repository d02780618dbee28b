"""Sums whitened samples into bins, and cuts them into windows. `model.fixed.frontend.windower` has the rule."""

from amaranth.hdl import Cat, Module, Mux, Signal, Value, signed
from amaranth.lib import data, stream, wiring
from amaranth.lib.wiring import Out

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import count_up, wire
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, busy_with, fields, inlet
from ..lib.storage import ChannelStore, configured, with_readback
from .replay import Replay


class Windower(ConfigurableBlock):
    """Sends each window's header on `windows` and its bins on `sums`, in the order in which the windows closed.

    It takes a sample a cycle from `i`, but one channel's only every 5. A closed window is copied to a FIFO, a bin a
    cycle. Meanwhile `i` stalls at that channel's next sample, or when another window closes, so nothing is lost.
    `crowded` says that half the room for waiting windows is taken.
    """

    i: stream.Interface
    windows: stream.Interface
    sums: stream.Interface
    crowded: Signal
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        ports = {
            "i": sink(payloads.whitened),
            "windows": source(payloads.window),
            "sums": source(payloads.summed),
            "crowded": Out(1),
            "idle": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        m.submodules.replay = replay = Replay(p)
        wiring.connect(m, replay.windows, wiring.flipped(self.windows))
        wiring.connect(m, replay.sums, wiring.flipped(self.sums))
        head, advance = inlet(m, self.i), wire(m, ~replay.jobs.valid | replay.jobs.ready, "advance")
        entered = Stage(m, "stage", advance, taken(head), **fields(head.payload))
        loaded = entered.then(entered.names)
        ready = self._sum(m, head, loaded, replay.write)
        stages = self._cut(m, head, loaded, replay.jobs)
        copying = replay.copying & (replay.channel == head.payload.channel)
        m.d.comb += [
            head.ready.eq(advance & ready & ~busy_with(head.payload.channel, stages) & ~copying),
            self.crowded.eq(replay.crowded),
            self.idle.eq(~Cat(stage.valid for stage in (head, *stages)).any() & replay.idle),
        ]
        return with_readback(m, self)

    def _sum(self, m: Module, head: stream.Interface, now: Stage, write: stream.Interface) -> Value:
        """Add the sample to its channel's open bin, or store that and begin another. Returns whether reset is over."""
        p = self.parameters
        layout = {
            "total": signed(p.whitened_bits + p.coarsest),
            "extra": p.coarsest,  # Samples in the open bin, less one.
            "room": p.coarsest,  # The value of `extra` at which the bin is full.
            "slot": range(p.rows),
            "counted": p.rows.bit_length(),  # Bins so far.
            **dict.fromkeys(("since_break", "since_onset", "since_clip"), p.span_bits),
        }
        store = configured(m, self, "open_bins", ChannelStore(p, ("coarsest",), layout))
        state, updated = store.state, store.updated
        now.has(**fields(store.settings), **{name: state[name] for name in layout if name.startswith("since")})
        now.has(edge=now["restart"] | now["onset"] | (state.extra == state.room))
        longest = wire(m, Cat(bit < now["coarsest"] for bit in range(p.coarsest)), "longest")
        doubling = state.since_onset == (state.room + 1) * 2 * p.steps
        grown = Mux(doubling, Cat(1, state.room) & longest, state.room)
        m.d.comb += [
            store.load.eq(now.advance),
            store.channel.eq(head.payload.channel),
            store.save.eq(now.valid),
            store.save_channel.eq(now["channel"]),
            write.valid.eq(now.valid & now["edge"]),
            write.payload.channel.eq(now["channel"]),
            write.payload.slot.eq(state.slot),
            write.payload.bin.total.eq(state.total),
            write.payload.bin.extra.eq(state.extra),
            updated.total.eq(Mux(now["edge"], 0, state.total) + now["value"]),
            updated.extra.eq(Mux(now["edge"], 0, state.extra + 1)),
            updated.room.eq(Mux(now["restart"], longest, Mux(now["onset"], 0, grown))),
            updated.slot.eq(Mux(now["edge"], Mux(state.slot == p.rows - 1, 0, state.slot + 1), state.slot)),
            updated.counted.eq(state.counted + now["edge"]),
            updated.since_break.eq(Mux(now["restart"], 1, count_up(state.since_break))),
            updated.since_onset.eq(Mux(now["restart"], p.far, Mux(now["onset"], 1, count_up(state.since_onset)))),
            updated.since_clip.eq(Mux(now["clipped"], 1, Mux(now["restart"], p.far, count_up(state.since_clip)))),
        ]
        now.has(slot=updated.slot, counted=updated.counted)
        return store.ready

    def _cut(self, m: Module, head: stream.Interface, loaded: Stage, jobs: stream.Interface) -> tuple[Stage, ...]:
        """Keep the list of pulses not yet reported, and close windows. Returns the stages."""
        p, span = self.parameters, self.parameters.span_bits
        phase = Payloads(p).phase
        entry = data.StructLayout({"onset": span, "bin": p.rows.bit_length(), **phase})
        layout = {
            "pending": data.ArrayLayout(entry, p.pulses),
            "count": range(p.pulses + 1),
            "lead": range(p.rows + 1),  # Stored bins before the first pending pulse.
            "gap": span,
            "serial": range(p.tails),
            "onset_noise": p.loudness_bits,  # The noise level at the last onset.
        }
        store = configured(m, self, "pulses", ChannelStore(p, ("lead_rows", "reach", "settle", "guard"), layout))
        m.d.comb += [store.load.eq(loaded.advance), store.channel.eq(head.payload.channel)]
        loaded.has(**fields(store.settings), **fields(store.state))

        pending = layout["pending"](loaded["pending"])
        sample = ("channel", "time", "origin", "restart", "onset", "noise_level", *phase)
        binning = ("edge", "slot", "counted", "coarsest", "since_break", "since_onset", "since_clip")
        passed = (*sample, *binning, *layout, "lead_rows")
        aged = loaded.then(
            (*passed, "settle", "reach"),
            ages=Cat((loaded["time"][:span] - pulse.onset)[:span] for pulse in pending),
            later_bins=(loaded["counted"] - pending[0].bin)[: len(loaded["counted"])],
            clear=loaded["edge"] & (loaded["since_onset"] >= loaded["guard"]),
            full=loaded["onset"] & (loaded["count"] == p.pulses),
        )
        ages = [aged["ages"].word_select(j, span) for j in range(p.pulses)]
        due = [
            (age >= aged["settle"]) | aged["restart"] | (aged["full"] if j < p.pulses // 2 else 0)
            for j, age in enumerate(ages)
        ]
        ends = aged["restart"] | aged["full"] | (aged["clear"] & (ages[0] >= aged["reach"]))
        passed += ("ages", "later_bins")
        decided = aged.then(
            passed,
            close=(aged["count"] != 0) & ends,
            due=Cat((j < aged["count"]) & (due[j] | (j == 0)) for j in range(p.pulses)),
        )
        # Older pulses fall due first, so the bits of `due` that are set are a run from bit 0.
        report = Signal(range(p.pulses + 1))
        for j in range(p.pulses):
            with m.If(decided["close"] & decided["due"][j]):
                m.d.comb += report.eq(j + 1)
        counted = decided.then((*passed, "close"), report=report, left=(decided["count"] - report)[: len(report)])

        now, updated = counted, store.updated
        # The list moves down by one place less than `report`, so that the last reported pulse is at hand for the gap.
        shifted = Signal(data.ArrayLayout(entry, p.pulses + 1))
        with m.Switch(now["report"]):
            for report_count in range(p.pulses + 1):
                with m.Case(report_count):
                    m.d.comb += shifted.eq(now["pending"].shift_left(entry.size * (1 - report_count)))
        lead_grows = now["edge"] & (now["count"] == 0) & (now["lead"] < now["lead_rows"])
        gap = Mux(now["close"], shifted[1].onset - shifted[0].onset, now["gap"])
        newest = Cat(now["time"][:span], now["counted"], *(now[name] for name in phase))
        if phase:
            now.has(phases=Cat(pulse.phase for pulse in layout["pending"](now["pending"])))
        m.d.comb += [
            store.save.eq(now.valid),
            store.save_channel.eq(now["channel"]),
            updated.count.eq(now["left"] + now["onset"]),
            updated.serial.eq(now["serial"] + now["report"]),
            updated.onset_noise.eq(Mux(now["onset"], now["noise_level"], now["onset_noise"])),
            updated.lead.eq(Mux(now["close"] | now["restart"], 0, now["lead"] + lead_grows)),
            updated.gap.eq(Mux(now["left"] == 0, now["since_onset"], gap)),
            *(updated.pending[j].eq(Mux(now["left"] == j, newest, shifted[j + 1])) for j in range(p.pulses)),
            jobs.valid.eq(now.valid & now["close"]),
            *(target.eq(now[name]) for name, target in fields(jobs.payload).items()),
        ]
        return loaded, aged, decided, counted
