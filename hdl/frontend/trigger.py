"""The trigger. `model.fixed.frontend.trigger` describes the rule."""

from functools import reduce
from operator import or_

from amaranth.hdl import Array, Cat, Const, Module, Mux, Shape, Signal, Value
from amaranth.lib import data, stream
from amaranth.lib.wiring import Out

from ...model.spec.constants import (
    BRISK_SMOOTHING,
    LISTEN_EVERY,
    MIDDLE_PHASE,
    MOST_SMOOTHING,
    NOISE_COUNT_FRACTION,
    NOISE_COUNT_RISE,
    PEAK_BITS,
    PHASE_BITS,
)
from ...model.spec.parameters import Parameters
from ...model.spec.registers import ECHO_SETTINGS, tables
from ..lib.arithmetic import below, count_up, plus_or_minus, saturate, wire
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.fifo import in_turns, inlet
from ..lib.memory import ram, suits_luts
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, busy_with, entrance, fields
from ..lib.products import Product, multiply
from ..lib.storage import ChannelStore, Table, configured, with_readback
from .faint import add_faint, count_guard
from .unwrap import UNWRAP_SETTINGS, unwrap, unwrap_state, upright

_KERNEL = ("trigger_length", "trigger_weight", "blank")
_PEAKS = ("threshold", "hold", "shadow", "fade", "delay")
_SINCE_BITS = (Parameters.echo_length - 1).bit_length() + 7
"""Width of the count of samples since the last firing. At its limit it reaches the retrigger table's last word."""


class Trigger(ConfigurableBlock):
    """Unwraps samples, with pulses going up, and marks the one on which each pulse fires.

    The kernel's weights lie on a line, so the convolution is two running sums, whatever its length. Every sample of a
    disabled channel is a break, and so is the first after it is enabled. Samples for a channel that the core does not
    have are discarded. In a core with a lineariser, that has already unwrapped them.

    It takes samples as fast as the whitener, but one channel's only every 7 cycles, or 11 with the retrigger
    correction. It offers each on `o` 8 cycles later, and 5 more with that, 2 with `smoothing`, 3 with phases and 5 with
    the faint trigger. As each sample leaves, `activity` tells the housekeeping counters of it.
    """

    i: stream.Interface
    o: stream.Interface
    activity: stream.Interface
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        ports = {
            "i": sink(payloads.linear if parameters.lineariser else payloads.sample),
            "o": source(payloads.marked),
            "activity": source(payloads.activity, always_ready=True),
            "idle": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        slot_bits = p.trigger_length.bit_length()
        excess_bits = p.level_bits + 2 * slot_bits + 1
        wraps, value = (
            {} if p.lineariser else unwrap_state(p),
            Shape(p.sample_bits + 2 * p.full_range, bool(p.full_range)),
        )
        inputs = ("enable",) if p.lineariser else UNWRAP_SETTINGS
        layout = {
            "age": max(p.span_bits, slot_bits),  # Samples since the break. 0 only while disabled.
            "slot": slot_bits,
            "total": Shape(value.width + slot_bits, value.signed),  # Σ value[n - i], for i from 1 to m
            "moment": excess_bits
            if p.full_range
            else p.sample_bits + 2 * slot_bits,  # Σ i × value[n - i], modulo its range
            **wraps,
        }
        sparse = p.whitener_cycles > 1
        sums = configured(m, self, "sums", ChannelStore(p, (*inputs, *_KERNEL), layout, sparse=sparse))
        head, advance = inlet(m, p, self.i), wire(m, ~self.o.valid | self.o.ready, "advance")
        depth = p.channels << slot_bits
        line_write, line_read = ram(m, "line", value, depth, in_luts=suits_luts(p, depth * value.width))

        entered = entrance(
            m, p, "stage", advance, taken(head) & (head.payload.channel < p.channels), **fields(head.payload)
        )
        loaded = entered.then(entered.names)
        loaded.has(**fields(sums.settings), slot=sums.state.slot)
        # An empty stage behind each sample keeps the later stores sparse too.
        offered = in_turns(m, p, head.valid & ~loaded.valid if sparse else head.valid)
        fresh = wire(m, loaded["restart"] | loaded["shed"] | (sums.state.age == 0) | ~loaded["enable"], "fresh")
        # Every later stage carries these, and those added below.
        passed = ("channel", "shed", "skipped", "enable", *Payloads(p).damping)
        kernel = ("slot", "trigger_length", "trigger_weight", "blank")
        if p.lineariser:
            given = {name: loaded[name] for name in ("value", "passed_on", "clipped")} | {"wrapped": Const(0)}
        else:
            given = {name: sums.state[name] for name in wraps}
            given["code"] = upright(p, loaded["sample"], fields(sums.settings))
        read = loaded.then(
            (*passed, *kernel),
            restart=fresh,
            **given,
            **{name: Mux(fresh, 0, sums.state[name]) for name in ("age", "total", "moment")},
        )
        passed += ("restart",)
        held = read.then(
            (*passed, *kernel, "age", "total", "moment"),
            oldest=Mux(read["age"] >= read["trigger_length"], line_read.data, 0),
            **({name: read[name] for name in given} if p.lineariser else unwrap(m, p, read)),
        )
        passed += ("passed_on", "clipped", "wrapped")
        with_newest = wire(m, held["total"] + held["value"], "with_newest")
        multiplied = held.then(
            (*passed, *wraps, "slot", "age"),
            newest_term=held["trigger_weight"] * held["value"],
            total_term=Cat(1, held["trigger_length"]) * held["total"],
            oldest_term=(held["trigger_length"] + 1) * held["oldest"],
            tripled=(held["moment"] << 1) + held["moment"],
            moment=(held["moment"] + with_newest)[: layout["moment"]],
            total=(with_newest - held["oldest"])[: len(sums.state.total)],
            may_fire=held["enable"] & (held["age"] >= held["blank"]),
        )
        convolved = multiplied["newest_term"] - multiplied["total_term"] + multiplied["tripled"]
        m.d.comb += [
            sums.load.eq(advance & offered),
            sums.channel.eq(head.payload.channel),
            line_read.en.eq(advance),
            line_read.addr.eq(Cat((loaded["slot"] - loaded["trigger_length"])[:slot_bits], loaded["channel"])),
            line_write.en.eq(held.valid),
            line_write.addr.eq(Cat(held["slot"], held["channel"])),
            line_write.data.eq(held["value"]),
            sums.save.eq(multiplied.valid),
            sums.save_channel.eq(multiplied["channel"]),
            sums.updated.age.eq(Mux(multiplied["enable"], count_up(multiplied["age"]), 0)),
            sums.updated.slot.eq(multiplied["slot"] + 1),
            *(sums.updated[name].eq(multiplied[name]) for name in wraps),
            sums.updated.total.eq(multiplied["total"]),
            sums.updated.moment.eq(multiplied["moment"] - multiplied["oldest_term"]),
        ]

        # `excess` is the trigger's output: how far a sample lies above the line through those before, smoothed.
        front, excess = [held, multiplied], Mux(multiplied["may_fire"], convolved[:excess_bits].as_signed(), 0)
        if p.smoothing:
            excess = self._smooth(m, front, passed, excess)
        before, now = front[-2:]

        # The peak finder.
        peak_bits = PEAK_BITS if p.has_echo else excess_bits - 1
        layout = {
            "best": peak_bits,  # The highest output of the peak that has yet to fire, or 0 if there is none.
            "disarmed": 1,  # It has fired, and the output has not yet fallen below half the threshold.
            "lift": peak_bits,  # What earlier peaks add to the threshold: the share `shadow` of their height.
            "waited": p.span_bits,  # Samples for which `best` has stood.
            "faded": p.span_bits,  # Samples since `lift` was set or halved.
        }
        # The last trigger to decide counts the samples still to come before the last pulse has `guard` of them.
        layout |= {} if p.thorough else {"recent": p.span_bits}
        guard = () if p.thorough else ("guard",)
        # The retrigger correction needs the last pulse's peak, and the samples since it fired.
        layout |= {"peak": peak_bits, "since": _SINCE_BITS} if p.has_echo else {}
        fraction = NOISE_COUNT_FRACTION + (MOST_SMOOTHING - BRISK_SMOOTHING) * p.smoothing
        noise_count = {"noise_count": fraction + p.loudness_bits}
        names = _PEAKS + guard + ECHO_SETTINGS * p.has_echo
        peaks = configured(m, self, "peaks", ChannelStore(p, names, layout | noise_count, sparse=sparse))
        m.d.comb += peaks.load.eq(advance & before.valid)
        m.d.comb += peaks.channel.eq(before["channel"])
        now.has(**fields(peaks.settings))
        passed += ("delay",)
        picking = (*guard, *["use_echo"] * p.has_echo)
        limits = ("threshold", "shadow", "hold", "fade")
        recalled = now.then(
            (*passed, *picking, *limits, *["noise_step"] * p.smoothing, *["echo_stride"] * p.has_echo),
            excess=excess,
            flush=Const(0) if p.thorough else now["restart"] & peaks.state.recent.any(),
            noise_count=Mux(now["enable"], peaks.state.noise_count, 0),
            **{name: Mux(now["restart"], 0, peaks.state[name]) for name in layout},
        )
        waiting = [recalled]
        if p.has_echo:
            recalled = self._previous_response(m, recalled)
            waiting += recalled.since(waiting[0])
            picking += ("expected",)
        threshold, noise_level = recalled["threshold"], recalled["noise_count"][fraction:]
        # Each step of the noise level raises the threshold by about √2.
        raised = wire(m, threshold + Mux(noise_level[0], threshold[1:], 0) << noise_level[1:], "raised")
        step = recalled["noise_step"] if p.smoothing else Const(1)
        rise = reduce(or_, (Mux(bit, NOISE_COUNT_RISE << place, 0) for place, bit in enumerate(step)))
        waited = wire(m, (recalled["waited"] + 1)[: p.span_bits], "waited")
        faded = wire(m, (recalled["faded"] + 1)[: p.span_bits], "faded")
        compared = recalled.then(
            (*passed, *picking, *layout, "noise_count", "flush", "excess"),
            standing=recalled["best"].any(),
            higher=recalled["excess"] > recalled["best"],
            next_waited=waited,
            next_faded=faded,
            held_long=waited == recalled["hold"],
            fading=faded == recalled["fade"],
            limit=raised + recalled["lift"],
            risen=recalled["noise_count"] + rise,
            fallen=recalled["noise_count"] - step,
            noise_limit=raised[2:] + recalled["lift"],
            new_lift=(recalled["best"] * recalled["shadow"])[p.shadow_fraction :],
        )
        m.d.comb += [peaks.save.eq(compared.valid), peaks.save_channel.eq(compared["channel"])]
        fire = self._pick_peak(m, compared, peaks.updated)
        if not p.thorough:
            count_guard(m, compared, fire, peaks.updated.recent)
        if p.has_echo:
            m.d.comb += [peaks.updated.peak.eq(compared["peak"]), peaks.updated.since.eq(count_up(compared["since"]))]
            with m.If(fire):
                corrects, after = compared["use_echo"] & (compared["expected"] >= 0), peaks.updated
                m.d.comb += [
                    after.peak.eq(Mux(corrects, compared["best"], 0)),
                    after.since.eq(0),
                    after.disarmed.eq(~corrects),
                ]
        noise_at_firing = Mux(fire, compared["noise_count"][fraction:], 0)
        back = [compared.then((*passed, "flush"), fire=fire, noise_level=noise_at_firing)]
        if p.has_phases:
            self._find_phase(m, recalled, compared, back)
        if p.thorough:
            back += add_faint(m, self, back[-1])
        done = back[-1]
        done.has(value=done["passed_on"])
        done.send(self.o)
        note = self.activity.payload
        m.d.comb += [self.activity.valid.eq(taken(self.o)), note.live.eq(done["enable"] & ~done["shed"])]
        m.d.comb += [note[name].eq(done[name]) for name in ("channel", "fire", "shed", "skipped")]
        stages = (head, loaded, read, *front, *waiting, compared, *back)
        # A channel's next sample must stay behind by the longest way from loading a state to having saved it.
        longest = max(multiplied.depth, compared.depth - before.depth) + 1
        m.d.comb += head.ready.eq(advance & offered & sums.ready & ~busy_with(m, head, stages[1 : 1 + longest]))
        m.d.comb += self.idle.eq(~Cat(stage.valid for stage in stages).any())
        return with_readback(m, self)

    def _smooth(self, m: Module, stages: list[Stage], passed: tuple[str, ...], output: Value) -> Value:
        """Append two `stages`, and return at the last of them the smoothed form of what was the `output` before."""
        before, now = stages[-2:]
        layout = {"smoothed": output.shape(), "left": MOST_SMOOTHING}  # What the last division left over.
        store = configured(m, self, "smoothing", ChannelStore(self.parameters, ("smoothing",), layout))
        state = {name: Mux(now["may_fire"], store.state[name], 0) for name in layout}
        recalled = now.then(passed, output=output, smoothing=store.settings.smoothing, **state)
        steps = (1 << MOST_SMOOTHING - max(k, BRISK_SMOOTHING) for k in range(MOST_SMOOTHING + 1))
        ready = recalled.then(
            (*passed, "smoothed", "smoothing"),
            change=(recalled["output"] - recalled["smoothed"] + recalled["left"])[: len(output) + 1].as_signed(),
            noise_step=Array(steps)[recalled["smoothing"]],
        )
        smoothed = (ready["smoothed"] + (ready["change"] >> ready["smoothing"]))[: len(output)].as_signed()
        smoothed = wire(m, smoothed, "smoothed")
        m.d.comb += [
            store.load.eq(now.advance),
            store.channel.eq(before["channel"]),
            store.save.eq(ready.valid),
            store.save_channel.eq(ready["channel"]),
            store.updated.smoothed.eq(smoothed),
            store.updated.left.eq(ready["change"] & Cat(bit < ready["smoothing"] for bit in range(MOST_SMOOTHING))),
        ]
        stages += [recalled, ready]
        return smoothed

    def _find_phase(self, m: Module, before: Stage, now: Stage, stages: list[Stage]) -> None:
        """Append `stages` that add the phase to a firing. `now` is the peak finder's, and the one stage so far follows.

        The phase is worked out on the sample after each peak, by non-restoring division, and kept until that fires.
        """
        (first,), p, excess = stages, self.parameters, now["excess"]
        layout = {"last": excess.shape(), "fall": Shape(len(excess) + 1, signed=True)}
        slopes = configured(m, self, "slopes", ChannelStore(p, ("use_phases",), layout))
        m.submodules.phases = phases = ChannelStore(p, (), {"phase": PHASE_BITS})
        peak = now.then(
            ("excess",),
            fall=slopes.state.last - excess,
            fall_before=slopes.state.fall,
            after_peak=now["standing"] & ~now["waited"].any(),
            use_phases=slopes.settings.use_phases,
        )
        halves = first.then(
            first.names,
            after_peak=peak["after_peak"],
            defined=peak["use_phases"] & (peak["fall_before"] <= 0) & (peak["fall"] != peak["fall_before"]),
            divisor=peak["fall"] - peak["fall_before"],
            remainder=peak["fall"] + peak["fall_before"],
        )

        def divide(at: Stage) -> Value:
            """The next remainder. Each bit of the phase is 1 if its remainder is not negative."""
            remainder = at["remainder"]
            return plus_or_minus(remainder.shift_left(1), at["divisor"], ~remainder[-1], len(remainder))

        carry = (*first.names, "after_peak", "defined", "divisor")
        last = halves.then(carry, remainder=divide(halves), top=halves["remainder"][-1])
        found = Mux(last["defined"], ~Cat(divide(last)[-1], last["remainder"][-1], last["top"]), MIDDLE_PHASE)
        phase = wire(m, Mux(last["after_peak"], found, phases.state.phase), "phase")
        m.d.comb += [
            *(store.load.eq(now.advance) for store in (slopes, phases)),
            slopes.channel.eq(before["channel"]),
            slopes.save.eq(first.valid),
            slopes.save_channel.eq(first["channel"]),
            slopes.updated.last.eq(peak["excess"]),
            slopes.updated.fall.eq(peak["fall"]),
            phases.channel.eq(halves["channel"]),
            phases.save.eq(last.valid),
            phases.save_channel.eq(last["channel"]),
            phases.updated.phase.eq(phase),
        ]
        stages += [halves, last, last.then(first.names, phase=Mux(last["fire"], phase, 0))]

    def _previous_response(self, m: Module, now: Stage) -> Stage:
        """Add stages after `now`. The last has its values, with the previous pulse's `expected` response taken off."""
        p = self.parameters
        table = configured(m, self, "retrigger", Table(p, tables(p)["echo"]))
        index = wire(m, now["since"] >> now["echo_stride"], "retrigger_index")
        asked = now.then(now.names, index=Mux(below(index, p.echo_length), index, p.echo_length - 1))
        m.d.comb += [
            *(table.advance.eq(now.advance), table.wanted.eq(asked.valid & asked["enable"] & asked["use_echo"])),
            *(table.channel.eq(asked["channel"]), table.index.eq(asked["index"])),
        ]
        read = asked.then(now.names).then(now.names)
        multiplied = multiply(read, now.names, False, response=[Product(read["peak"], table.word)])
        expected = multiplied["response"].shift_right(p.echo_fraction)
        return multiplied.then(
            now.names, expected=expected, excess=saturate(multiplied["excess"] - expected, PEAK_BITS + 1)
        )

    @staticmethod
    def _pick_peak(m: Module, now: Stage, updated: data.View) -> Value:
        """Drive the peak finder's next state, and return whether it fires."""
        fire = Signal()
        m.d.comb += [updated[name].eq(now[name]) for name in ("best", "disarmed", "lift", "waited", "noise_count")]
        m.d.comb += updated.faded.eq(now["next_faded"])
        with m.If(now["standing"]):
            with m.If(now["higher"]):
                m.d.comb += [updated.best.eq(now["excess"]), updated.waited.eq(0)]
            with m.Else():
                m.d.comb += [updated.waited.eq(now["next_waited"]), fire.eq(now["held_long"])]
        with m.Elif(now["disarmed"]):
            m.d.comb += updated.disarmed.eq((now["excess"] << 1) >= now["limit"])
        with m.Else():
            with m.If(now["excess"] > now["limit"]):
                m.d.comb += [updated.best.eq(now["excess"]), updated.waited.eq(0)]
            with m.If(now["faded"][: LISTEN_EVERY.bit_length() - 1].all()):
                bits = len(now["noise_count"])
                higher = now["risen"][:bits] | now["risen"][bits].replicate(bits)
                lower = Mux(now["fallen"] < 0, 0, now["fallen"])
                m.d.comb += updated.noise_count.eq(Mux(now["excess"] > now["noise_limit"], higher, lower))

        with m.If(fire):
            m.d.comb += [
                updated.lift.eq(Mux(now["new_lift"] > now["lift"], now["new_lift"], now["lift"])),
                updated.best.eq(0),
                updated.disarmed.eq(1),
                updated.faded.eq(0),
            ]
        with m.Elif(now["fading"]):
            m.d.comb += [updated.lift.eq(now["lift"][1:]), updated.faded.eq(0)]
        return fire
