"""Rounds each event to the words that leave the core."""

from amaranth.hdl import Cat, Module, Mux, Signal
from amaranth.lib import stream
from amaranth.lib.wiring import Out

from ...model.spec.constants import COARSE_VARIANCE_BITS
from ...model.spec.events import FRACTIONS, MANTISSA_BITS, WIDTHS, Flag
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, overflows, round_off, saturate, wire
from ..lib.block import Block, sink, source
from ..lib.payloads import Payloads

MOST_ROUNDING_CYCLES = 3 + Parameters.variance_bits + COARSE_VARIANCE_BITS - MANTISSA_BITS


class Rounder(Block):
    """Rounds each event from `i`, and packs its variance as an exponent and a mantissa.

    It offers an event on `o` after 3 cycles, and one more for each bit that its variance has beyond the mantissa's.
    """

    i: stream.Interface
    o: stream.Interface
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        super().__init__(parameters, {"i": sink(payloads.measured), "o": source(payloads.event), "idle": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m, p, fine, event = Module(), self.parameters, self.i.payload, self.o.payload
        mantissa = data_reg(len(fine.variance), "mantissa")
        exponent = data_reg(range(len(fine.variance) - MANTISSA_BITS), "exponent")
        units = {name: name for name in ("height", "baseline", "prior_level")} | dict.fromkeys(p.extras, "height")
        rounded = {
            name: wire(m, round_off(fine[name], p.amplitude_fraction - FRACTIONS[unit]), name)
            for name, unit in units.items()
        }
        too_high = Cat(overflows(rounded[name], WIDTHS["height"]) for name in ("height", *p.extras)).any()
        with m.FSM():
            with m.State("wait"):
                m.d.comb += self.idle.eq(1)
                m.d.sync += mantissa.eq(fine.variance)
                m.d.sync += exponent.eq(0)
                with m.If(self.i.valid):
                    m.next = "halve"
            with m.State("halve"):
                with m.If(mantissa[MANTISSA_BITS + 1 :].any()):
                    m.d.sync += mantissa.eq(mantissa[1:])
                    m.d.sync += exponent.eq(exponent + 1)
                with m.Else():
                    m.next = "round"
            with m.State("round"):
                m.d.comb += self.i.ready.eq(1)
                m.d.sync += [
                    *(event[name].eq(fine[name]) for name in ("channel", *Payloads(p).forced)),
                    event.arrival.eq(round_off(fine.arrival, p.time_fraction - FRACTIONS["arrival"])),
                    event.variance.eq(Cat(mantissa[:MANTISSA_BITS], exponent + mantissa[MANTISSA_BITS])),
                    event.flags.eq(fine.flags | Mux(too_high, Flag.SINGULAR.value, 0)),
                    *(event[name].eq(saturate(value, len(event[name]))) for name, value in rounded.items()),
                ]
                m.next = "send"
            with m.State("send"):
                m.d.comb += self.o.valid.eq(1)
                with m.If(self.o.ready):
                    m.next = "wait"
        return m
