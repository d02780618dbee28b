"""The lineariser. `model.fixed.frontend.lineariser` gives its equations."""

from amaranth.hdl import Cat, Const, Module, Mux, Signal, signed
from amaranth.lib import stream
from amaranth.lib.wiring import Out

from ...model.spec.constants import DAMPING_BITS, LEVEL_STEP_BITS, LOWEST_VALUE, SLOPE_POWERS, UNDERSHOOT_BITS
from ...model.spec.parameters import Parameters
from ...model.spec.registers import tables
from ..lib.arithmetic import overflows, saturate, wire
from ..lib.beats import TABLE_LATENCY, Beats, Step
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.fifo import inlet
from ..lib.payloads import Payloads
from ..lib.pipeline import busy_with, fields
from ..lib.products import Product, multiply
from ..lib.storage import Table, configured, with_readback
from . import polynomials
from .resting_level import follow_rest
from .unwrap import UNWRAP_SETTINGS, unwrap, unwrap_state, upright

FOLDED_CYCLES = len(SLOPE_POWERS)
"""The cycles of a sample if the polynomials take turns."""
_RATES = {"w": "rate_0", "m": "rate_1", "s": "rate_2"}


def lineariser_cycles(parameters: Parameters) -> int:
    """Return the cycles that a sample takes. With too few `sample_cycles`, each polynomial has its own multipliers."""
    return FOLDED_CYCLES if parameters.sample_cycles >= FOLDED_CYCLES else 1


class Lineariser(ConfigurableBlock):
    """Unwraps each channel's samples, and linearises those of a channel with `use_lineariser`.

    Every sample of a disabled channel is a break, and so is the first after it is enabled. Samples for a channel that
    the core does not have are discarded.

    It takes a sample from `i` every 6 cycles, but one channel's only every 12, and offers it on `o` 72 cycles later.
    With fewer `sample_cycles` it takes one a cycle, but one channel's only every 8.
    """

    i: stream.Interface
    o: stream.Interface
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        if not parameters.lineariser:
            raise ValueError("these parameters have no lineariser")
        payloads = Payloads(parameters)
        super().__init__(parameters, {"i": sink(payloads.sample), "o": source(payloads.linear), "idle": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        beats, head = Beats(m, self, lineariser_cycles(p), self.o), inlet(m, p, self.i)
        entered = beats.entrance(taken(head) & (head.payload.channel < p.channels), **fields(head.payload))
        unwrapped, ready = self._unwrap(m, beats, beats.next(entered))
        scaled = self._scale(beats, beats.read("scaling", follow_rest(m, p, beats, unwrapped)))
        driven = polynomials.evaluate(m, p, beats, self._damp(m, beats, scaled))
        steps = beats.steps(entered, self._add_up(m, beats, self._filter(beats, driven)))
        m.d.comb += head.ready.eq(beats.ending & ready & ~busy_with(m, head, steps[: beats.spacing]))
        m.d.comb += self.idle.eq(~Cat(step.valid for step in (head, self.o, *steps)).any())
        return with_readback(m, self)

    def _unwrap(self, m: Module, beats: Beats, now: Step) -> tuple[Step, Signal]:
        """Return the step with the unwrapped sample, and whether the states have been cleared after reset."""
        p, wraps = self.parameters, unwrap_state(self.parameters)
        store = beats.store("wraps", now, (*UNWRAP_SETTINGS, "use_lineariser"), {**wraps, "enabled": 1})
        begins = ~(now["enable"] & now["enabled"])
        coded = now.then(
            code=upright(p, now["sample"], fields(store.settings)),
            begins=begins,
            restart=now["restart"] | now["shed"] | begins,
            use=now["use_lineariser"],
            **{name: now[name] for name in ("enable", *wraps)},
        )
        last = coded.then(**unwrap(m, p, coded))
        beats.save(store, last, enabled=last["enable"])
        return beats.next(last, raw=(last["passed_on"] - LOWEST_VALUE)[: p.level_bits]), store.ready

    def _scale(self, beats: Beats, now: Step) -> Step:
        """Find the level `u`, the slope `d`, and the `direct` part of the output, which is g x."""
        p, bits = self.parameters, self.parameters.unit_fraction + 1
        store = beats.store("scales", now, (), {"x": signed(p.level_bits)})
        old = now.then_unless(p.shallow, above=now["raw"] - now["rest"], last_x=now["x"])
        old.has(x=saturate(old["above"], p.level_bits))
        limited = old.then(x=old["x"], last_x=Mux(old["restart"], old["x"], old["last_x"]))
        paired = limited.then_unless(
            p.shallow, both=limited["x"] + limited["last_x"], change=limited["x"] - limited["last_x"]
        )
        multiplied = paired.then(
            level=(paired["both"] * paired["level_scale"]).shift_right(p.level_scale_fraction),
            slope=(paired["change"] * paired["slope_scale"]).shift_right(p.slope_scale_fraction),
            direct=(paired["x"] * paired["gain"]).shift_right(p.gain_fraction - p.mean_fraction),
        )
        level, slope = multiplied["level"], multiplied["slope"]
        too_low = level[-1] & ~level[p.unit_fraction - UNDERSHOOT_BITS :].all()
        last = multiplied.then_unless(
            p.shallow,
            u=saturate(level, bits),
            d=saturate(slope, bits),
            beyond=overflows(level, bits) | overflows(slope, bits) | too_low,
        )
        beats.save(store, last)
        return beats.next(last, clipped=last["clipped"] | last["beyond"] & last["use"])

    def _damp(self, m: Module, beats: Beats, now: Step) -> Step:
        """Find the `damping` at the step's level."""
        p, u = self.parameters, now["u"]
        table = configured(m, self, "dampings", Table(p, tables(p)["dampings"]))
        m.d.comb += [
            table.advance.eq(beats.running),
            table.wanted.eq(now.valid & now["use"]),
            table.channel.eq(now["channel"]),
            table.index.eq(Mux(u[-1], 0, u[-1 - LEVEL_STEP_BITS : -1])),
        ]
        for _ in range(TABLE_LATENCY):
            now = now.then()
        now.has(damping=table.word[:DAMPING_BITS])
        return now

    def _filter(self, beats: Beats, now: Step) -> Step:
        """Find the filters' new states `w`, `m` and `s`. Calibration has shown that nothing overflows."""
        p, finer = self.parameters, self.parameters.filter_fraction - self.parameters.term_fraction
        bits = p.term_bits + finer
        store = beats.store("filters", now, (), dict.fromkeys(_RATES, signed(bits)))
        old = now.then(**{name: Mux(now["restart"], 0, now[name]) for name in _RATES})
        apart = old.then_unless(
            p.shallow,
            w_error=(old["m"] - old["w"])[:bits],
            m_error=(old["heating"].shift_left(finer) - old["w"])[:bits].as_signed(),
            s_error=(old["second"].shift_left(finer) - old["s"])[:bits].as_signed(),
        )
        errors = apart.then(
            w_error=Cat(apart["w_error"][:finer], apart["w_error"][finer:] + apart["fast"])[:bits].as_signed(),
            m_error=apart["m_error"],
            s_error=apart["s_error"],
        )
        products = {f"{name}_move": [Product(errors[f"{name}_error"], errors[rate])] for name, rate in _RATES.items()}
        last = multiply(errors, (), p.shallow, **products)
        new = {n: (last[n] + last[f"{n}_move"].shift_right(p.unit_fraction))[:bits].as_signed() for n in _RATES}
        beats.save(store, last, **new)
        return beats.next(last, w=new["w"], s=new["s"])

    def _add_up(self, m: Module, beats: Beats, now: Step) -> Step:
        """Send the output, and return the step before that."""
        p = self.parameters
        store = beats.store("remainders", now, (), {"left": p.mean_fraction})
        old = now.then_unless(
            p.shallow,
            left=Mux(now["restart"], 0, now["left"]),
            filters=(now["w"] + now["s"]).shift_right(p.filter_fraction - p.mean_fraction),
        )
        carried = old.then(direct=old["direct"] + old["left"])
        summed = carried.then_unless(p.shallow, total=carried["direct"] + carried["filters"])
        y = summed["total"].shift_right(p.mean_fraction)
        raised = summed.then(whole=y + summed["rest"], too_large=overflows(y, p.level_bits))
        whole, outside = raised["whole"], wire(m, raised["whole"][p.level_bits :].any(), "outside")
        limited = Mux(outside, (~whole[-1]).replicate(p.level_bits), whole[: p.level_bits])
        last = raised.then_unless(p.shallow, limited=limited, beyond=outside | raised["too_large"])
        beats.save(store, last, left=last["total"][: p.mean_fraction])
        linear = wire(m, (last["limited"] + Const(LOWEST_VALUE))[: len(last["value"])].as_signed(), "linear")
        beats.send(
            last,
            value=Mux(last["use"], linear, last["value"]),
            passed_on=Mux(last["use"], linear[: p.level_bits], last["passed_on"]),
            clipped=last["clipped"] | last["beyond"] & last["use"],
        )
        return last
