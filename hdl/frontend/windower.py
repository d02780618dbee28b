"""Sums whitened samples into bins, and cuts them into windows. `model.fixed.frontend.windower` has the rule."""

from amaranth.hdl import Cat, Module, Mux, Signal, Value, signed
from amaranth.lib import stream, wiring
from amaranth.lib.wiring import Out

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import count_up, wire
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.fifo import in_turns, inlet
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, busy_with, entrance, fields
from ..lib.storage import ChannelStore, configured, with_readback
from .replay import Replay, pulse_number_bits

_SETTINGS = ("coarsest", "lead_rows", "reach", "settle", "guard")


class Windower(ConfigurableBlock):
    """Sends each window's header on `windows`, its `pulses`, and its bins on `sums`, in the order in which they closed.

    It takes samples as fast as the whitener, but one channel's only every 7. A closed window goes to FIFOs, a bin a
    cycle. Meanwhile `i` stalls at that channel's next sample, or when another window closes, so nothing is lost.
    `crowded` says that several windows are waiting.
    """

    i: stream.Interface
    windows: stream.Interface
    pulses: stream.Interface
    sums: stream.Interface
    crowded: Signal
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        ports = {
            "i": sink(payloads.whitened),
            "windows": source(payloads.window),
            "pulses": source(payloads.pulse),
            "sums": source(payloads.summed),
            "crowded": Out(1),
            "idle": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p, span = Module(), self.parameters, self.parameters.span_bits
        m.submodules.replay = replay = Replay(p)
        for name in ("windows", "pulses", "sums"):
            wiring.connect(m, getattr(replay, name), wiring.flipped(getattr(self, name)))
        open_bin = {
            "total": signed(p.whitened_bits + p.coarsest),
            "extra": p.coarsest,  # Samples in the open bin, less one.
            "room": p.coarsest,  # The value of `extra` at which the bin is full.
            "slot": range(p.rows),
            **Payloads(p).damping,  # That of its first sample.
            **dict.fromkeys(("since_break", "since_onset", "since_clip"), span),
        }
        pending = {
            "seen": pulse_number_bits(p),  # Onsets so far.
            "lead": range(p.rows + 1),  # Stored bins before the first pending pulse.
            "onset_noise": p.loudness_bits,  # The noise level at the last onset.
            "fresh": 1,  # No window has closed since the first pending pulse came,
            "fresh_onset": p.age_bits,  # which was at this time.
        }
        store = configured(
            m, self, "store", ChannelStore(p, _SETTINGS, open_bin | pending, sparse=p.whitener_cycles > 1)
        )
        head, advance = inlet(m, p, self.i), wire(m, ~replay.jobs.valid | replay.jobs.ready, "advance")

        entered = entrance(m, p, "stage", advance, taken(head), **fields(head.payload))
        # From here on `damping` is the open bin's.
        loaded = entered.then(entered.names, **{f"next_{name}": entered[name] for name in Payloads(p).damping})
        recalled = loaded.then(
            loaded.names, **fields(store.settings), **fields(store.state), **fields(replay.left_over)
        )
        first_onset = Mux(recalled["fresh"], recalled["fresh_onset"], recalled["next_onset"])
        compared = recalled.then(
            recalled.names,
            edge=recalled["restart"] | recalled["onset"] | (recalled["extra"] == recalled["room"]),
            doubling=recalled["since_onset"] == (recalled["room"] + 1).shift_left(p.steps.bit_length()),
            guarded=recalled["since_onset"] >= recalled["guard"],
            count=(recalled["seen"] - recalled["serial"])[: p.pulses.bit_length()],
            age=(recalled["time"][: p.age_bits] - first_onset)[: p.age_bits],
            lead_grows=recalled["lead"] < recalled["lead_rows"],
        )
        full = wire(m, compared["onset"] & (compared["count"] == p.pulses), "full")
        due = compared["edge"] & compared["guarded"] & (compared["age"] >= compared["reach"])
        decided = compared.then(
            compared.names,
            full=full,
            close=compared["count"].any() & (compared["restart"] | full | due),
            first=compared["onset"] & ~compared["count"].any(),
            lead_grows=compared["edge"] & ~compared["count"].any() & compared["lead_grows"],
            **{f"new_{name}": value for name, value in self._next_bin(m, compared).items()},
        )
        saved = decided.then(("channel",))

        now, updated, copying = decided, store.updated, replay.copying & (replay.channel == head.payload.channel)
        m.d.comb += [
            store.load.eq(advance & in_turns(m, p, head.valid)),
            store.channel.eq(head.payload.channel),
            head.ready.eq(
                store.load & store.ready & replay.ready & ~copying & ~busy_with(m, head, saved.since(entered))
            ),
            *(replay.load.eq(advance), replay.load_channel.eq(head.payload.channel)),
            *(store.save.eq(now.valid), store.save_channel.eq(now["channel"])),
            *(updated[name].eq(now[f"new_{name}"]) for name in open_bin),
            updated.seen.eq(now["seen"] + now["onset"]),
            updated.lead.eq(Mux(now["close"] | now["restart"], 0, now["lead"] + now["lead_grows"])),
            updated.onset_noise.eq(Mux(now["onset"], now["noise_level"], now["onset_noise"])),
            updated.fresh.eq(now["first"] | now["fresh"] & ~now["close"]),
            updated.fresh_onset.eq(Mux(now["first"], now["time"], now["fresh_onset"])),
            self.crowded.eq(replay.crowded),
            self.idle.eq(~Cat(stage.valid for stage in (head, *saved.since(entered))).any() & replay.idle),
        ]
        now.branch("bin", now["edge"]).send(replay.bins)
        now.branch("onset", now["onset"]).send(replay.onsets)
        now.branch("job", now["close"]).send(replay.jobs)
        return with_readback(m, self)

    def _next_bin(self, m: Module, now: Stage) -> dict[str, Value]:
        """The open bin once it has this sample. At an `edge` the sample begins a new one."""
        p, edge, restart = self.parameters, now["edge"], now["restart"]
        longest = wire(m, Cat(bit < now["coarsest"] for bit in range(p.coarsest)), "longest")
        grown = Mux(now["doubling"], Cat(1, now["room"]) & longest, now["room"])

        def since(name: str, is_now: Value) -> Value:
            """A break makes it `far`. The choice comes before the adder, whose own LUTs can make it."""
            count = now[f"since_{name}"]
            return (Mux(is_now, 0, count | restart.replicate(len(count))) + (is_now | ~(restart | count.all())))[:-1]

        return {
            "total": (Mux(edge, 0, now["total"]) + now["value"])[: len(now["total"])],
            "extra": Mux(edge, 0, now["extra"] + 1)[: p.coarsest],
            "room": Mux(restart, longest, Mux(now["onset"], 0, grown))[: p.coarsest],
            "slot": Mux(edge & (now["slot"] == p.rows - 1), 0, now["slot"] + edge)[: len(now["slot"])],
            **{name: Mux(edge, now[f"next_{name}"], now[name]) for name in Payloads(p).damping},
            "since_break": Mux(restart, 1, count_up(now["since_break"])[: p.span_bits]),
            "since_onset": since("onset", now["onset"] & ~restart),
            "since_clip": since("clip", now["clipped"]),
        }
