"""The trigger. `model.fixed.frontend.trigger` describes the rule."""

from typing import Any

from amaranth.hdl import Cat, Module, Mux, Signal
from amaranth.lib.wiring import Out

from ...model.spec.constants import LISTEN_EVERY, NOISE_COUNT_FRACTION, NOISE_COUNT_RISE, PEAK_BITS
from ...model.spec.parameters import Parameters
from ...model.spec.registers import ECHO_SETTINGS, tables
from ..lib.arithmetic import count_up, saturate, wire
from ..lib.block import Block, Payloads, sink, source, taken
from ..lib.pipeline import Pipeline, busy_with, fields, inlet, send
from ..lib.storage import ChannelStore, Table, configured, ram, with_readback

_KERNEL = ("enable", "signed_input", "invert", "trigger_length", "trigger_weight", "blank")
_PEAKS = ("threshold", "hold", "shadow", "fade", "guard", "delay")
_SINCE_BITS = (Parameters.echo_length - 1).bit_length() + 7
"""Samples since the last firing. At its limit this points to the echo's last word, whatever the stride."""


class Trigger(Block):
    """Turns samples upright, and marks the one on which each pulse fires.

    The kernel's weights lie on a line, so the convolution is two running sums, whatever its length.
    Takes a sample a cycle, but one channel's only every 5, and offers it 8 cycles later, with a note on `activity`.
    With `close_pairs` that is 9. Every sample of a disabled channel is a break, and so is the first after it is
    enabled. Samples for a channel that the core does not have are discarded.
    """

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        super().__init__(
            parameters,
            {
                **payloads.config_ports(),
                "i": sink(payloads.sample),
                "o": source(payloads.marked),
                "activity": source(payloads.activity, always_ready=True),
                "idle": Out(1),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, p = Module(), self.parameters
        slot_bits = p.trigger_length.bit_length()
        excess_bits = p.level_bits + 2 * slot_bits + 1
        layout = {
            "age": max(p.span_bits, slot_bits),  # Samples since the break. 0 only while disabled.
            "slot": slot_bits,
            "quarter": 2,  # Of the range, in which the last sample was.
            "total": p.sample_bits + slot_bits,  # Σ value[n - i], for i from 1 to m
            "moment": p.sample_bits + 2 * slot_bits,  # Σ i × value[n - i]
        }
        sums = configured(m, self, "sums", ChannelStore(p, _KERNEL, layout))
        head, advance = inlet(m, self.i), wire(m, ~self.o.valid | self.o.ready, "advance")
        line_write, line_read = ram(m, "line", p.sample_bits, p.channels << slot_bits)
        pipeline = Pipeline(m, "stage", advance)

        loaded = pipeline.start(taken(head) & (head.payload.channel < p.channels), **fields(head.payload)).then()
        loaded.has(**fields(sums.settings), slot=sums.state.slot)
        fresh = wire(m, loaded.restart | loaded.shed | (sums.state.age == 0) | ~loaded.enable, "fresh")
        read = loaded.then(
            restart=fresh,
            quarter=sums.state.quarter,
            value=loaded.sample ^ (loaded.signed_input << p.sample_bits - 1) ^ loaded.invert.replicate(p.sample_bits),
            **{name: Mux(fresh, 0, sums.state[name]) for name in ("age", "total", "moment")},
        )
        leap = Cat(read.quarter, read.value[-2:])
        held = read.then(
            oldest=Mux(read.age >= read.trigger_length, line_read.data, 0),
            wrapped=~read.restart & ((leap == 0b0011) | (leap == 0b1100)),
        )
        multiplied = held.then(
            newest_term=held.trigger_weight * held.value,
            total_term=Cat(1, held.trigger_length) * held.total,
            oldest_term=(held.trigger_length + 1) * held.oldest,
            tripled=(held.moment << 1) + held.moment,
            moment=(held.moment + held.total + held.value)[: layout["moment"]],
            total=(held.total + held.value - held.oldest)[: layout["total"]],
            counts=held.enable & (held.age >= held.blank),
        )
        convolved = (multiplied.newest_term - multiplied.total_term + multiplied.tripled)[:excess_bits].as_signed()
        m.d.comb += [
            head.ready.eq(advance & sums.ready & ~busy_with(head.payload.channel, (loaded, read, held, multiplied))),
            sums.load.eq(advance),
            sums.channel.eq(head.payload.channel),
            line_read.en.eq(advance),
            line_read.addr.eq(Cat((loaded.slot - loaded.trigger_length)[:slot_bits], loaded.channel)),
            line_write.en.eq(held.valid),
            line_write.addr.eq(Cat(held.slot, held.channel)),
            line_write.data.eq(held.value),
            sums.save.eq(multiplied.valid),
            sums.save_channel.eq(multiplied.channel),
            sums.updated.age.eq(Mux(multiplied.enable, count_up(multiplied.age), 0)),
            sums.updated.slot.eq(multiplied.slot + 1),
            sums.updated.quarter.eq(multiplied.value[-2:]),
            sums.updated.total.eq(multiplied.total),
            sums.updated.moment.eq(multiplied.moment - multiplied.oldest_term),
        ]

        counters = dict.fromkeys(("waited", "faded", "recent"), p.span_bits)
        peak_bits = PEAK_BITS if p.close_pairs else excess_bits - 1
        layout = {"best": peak_bits, "spent": 1, "shade": peak_bits, **counters}
        layout |= {"peak": peak_bits, "since": _SINCE_BITS} if p.close_pairs else {}
        noise_count = {"noise_count": NOISE_COUNT_FRACTION + p.loudness_bits}
        peaks = configured(
            m, self, "peaks", ChannelStore(p, _PEAKS + ECHO_SETTINGS * p.close_pairs, layout | noise_count)
        )
        m.d.comb += [peaks.load.eq(advance), peaks.channel.eq(held.channel)]
        multiplied.has(**fields(peaks.settings))
        recalled = multiplied.then(
            excess=Mux(multiplied.counts, convolved, 0),
            flush=multiplied.restart & (peaks.state.recent != 0),
            noise_count=Mux(multiplied.enable, peaks.state.noise_count, 0),
            **{name: Mux(multiplied.restart, 0, peaks.state[name]) for name in layout},
        )
        waiting = [recalled]
        if p.close_pairs:
            waiting.append(recalled.then(expected=self._expected(m, multiplied, peaks.state, recalled, advance)))
            recalled = waiting[-1]
        excess = saturate(recalled.excess - recalled.expected, peak_bits + 1) if p.close_pairs else recalled.excess
        noise_level = recalled.noise_count[NOISE_COUNT_FRACTION:]
        raised = wire(
            m, recalled.threshold + Mux(noise_level[0], recalled.threshold[1:], 0) << noise_level[1:], "raised"
        )
        judged = recalled.then(
            excess=excess,
            bar=raised + recalled.shade,
            low_bar=raised[2:] + recalled.shade,
            cast=(recalled.best * recalled.shadow)[p.shadow_fraction :],
        )
        m.d.comb += [peaks.save.eq(judged.valid), peaks.save_channel.eq(judged.channel)]
        fire = self._pick_peak(m, judged, peaks.updated)
        if p.close_pairs:
            m.d.comb += [peaks.updated.peak.eq(judged.peak), peaks.updated.since.eq(count_up(judged.since))]
            with m.If(fire):
                casts, after = judged.use_echo & (judged.expected >= 0), peaks.updated
                m.d.comb += [after.peak.eq(Mux(casts, judged.best, 0)), after.since.eq(0), after.spent.eq(~casts)]
        done = judged.then(fire=fire, noise_level=Mux(fire, judged.noise_count[NOISE_COUNT_FRACTION:], 0))
        send(pipeline, done, self.o)
        note = self.activity.payload
        m.d.comb += [self.activity.valid.eq(taken(self.o)), note.live.eq(done.enable & ~done.shed)]
        m.d.comb += [note[name].eq(getattr(done, name)) for name in ("channel", "fire", "shed", "skipped")]
        stages = (head, loaded, read, held, multiplied, *waiting, judged, done)
        m.d.comb += self.idle.eq(~Cat(stage.valid for stage in stages).any())
        pipeline.finish()
        return with_readback(m, self)

    def _expected(self, m: Module, before: Any, state: Any, now: Any, advance: Any) -> Any:
        """What the last pulse adds to the output at the stage `now`. The table is read a stage `before`."""
        p = self.parameters
        echo = configured(m, self, "echo", Table(p, tables(p)["echo"]))
        index = wire(m, state.since >> before.echo_stride, "echo_index")
        m.d.comb += [
            echo.load.eq(advance & before.valid & before.enable & before.use_echo),
            echo.channel.eq(before.channel),
            echo.index.eq(Mux(index < p.echo_length, index, p.echo_length - 1)),
        ]
        return (now.peak * echo.word).shift_right(p.echo_fraction)

    @staticmethod
    def _pick_peak(m: Module, now: Any, updated: Any) -> Any:
        """Drive the peak finder's next state, and return whether it fires."""
        fire = Signal()
        waited, faded = wire(m, now.waited + 1, "waited"), wire(m, now.faded + 1, "faded")
        m.d.comb += [
            updated[name].eq(getattr(now, name)) for name in ("best", "spent", "shade", "waited", "noise_count")
        ]
        m.d.comb += [updated.faded.eq(faded), updated.recent.eq(now.recent - (now.recent != 0))]
        with m.If(now.best != 0):
            with m.If(now.excess > now.best):
                m.d.comb += [updated.best.eq(now.excess), updated.waited.eq(0)]
            with m.Else():
                m.d.comb += [updated.waited.eq(waited), fire.eq(waited == now.hold)]
        with m.Elif(now.spent):
            m.d.comb += updated.spent.eq((now.excess << 1) >= now.bar)
        with m.Else():
            with m.If(now.excess > now.bar):
                m.d.comb += [updated.best.eq(now.excess), updated.waited.eq(0)]
            with m.If(now.faded[: LISTEN_EVERY.bit_length() - 1].all()):
                risen = wire(m, now.noise_count + NOISE_COUNT_RISE, "risen")
                louder, quieter = (
                    risen[:-1] | risen[-1].replicate(len(now.noise_count)),
                    now.noise_count - now.noise_count.any(),
                )
                m.d.comb += updated.noise_count.eq(Mux(now.excess > now.low_bar, louder, quieter))

        with m.If(fire):
            m.d.comb += [
                updated.shade.eq(Mux(now.cast > now.shade, now.cast, now.shade)),
                updated.best.eq(0),
                updated.spent.eq(1),
                updated.faded.eq(0),
                updated.recent.eq(now.guard - 1),
            ]
        with m.Elif(faded == now.fade):
            m.d.comb += [updated.shade.eq(now.shade[1:]), updated.faded.eq(0)]
        return fire
