"""Arithmetic that takes a cycle or so a bit, for what is needed only once a pulse.

Each unit reads its operands in the cycle of `start`. `busy` is high from the next cycle until the result is right.
"""

from amaranth.hdl import Cat, Module, Mux, Signal, signed
from amaranth.lib.wiring import In, Out

from ...model.spec.parameters import Parameters
from .arithmetic import EXPONENT, data_reg, delayed, plus_or_minus, round_off, wire
from .block import Block

_STRIDE = 4


class Divider(Block):
    """Unsigned non-restoring division. It finds the first `steps` bits of the quotient, which must fit its width."""

    start: Signal
    dividend: Signal
    divisor: Signal
    steps: Signal
    quotient: Signal
    busy: Signal

    def __init__(self, parameters: Parameters, divisor_bits: int, quotient_bits: int) -> None:
        ports = {
            "start": In(1),
            "dividend": In(divisor_bits + quotient_bits),
            "divisor": In(divisor_bits),
            "steps": In(range(quotient_bits + 1)),
            "quotient": Out(quotient_bits),
            "busy": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        divisor = data_reg(len(self.divisor), "held_divisor")
        remainder = data_reg(len(divisor) + 1, "remainder")  # It is negative after a bit of 0, and is not restored.
        quotient = data_reg(len(self.quotient), "bits")
        left = data_reg(len(self.steps), "left")
        trial = wire(m, plus_or_minus(Cat(quotient[-1], remainder), divisor, ~remainder[-1], len(remainder)), "trial")
        m.d.comb += self.quotient.eq(quotient)
        with m.If(self.start):
            m.d.sync += [
                Cat(quotient, remainder).eq(self.dividend),
                divisor.eq(self.divisor),
                left.eq(self.steps),
                self.busy.eq(1),
            ]
        with m.Elif(self.busy):
            m.d.sync += [
                remainder.eq(trial),
                quotient.eq(Cat(~trial[-1], quotient)),
                left.eq(left - 1),
                self.busy.eq(left != 1),
            ]
        return m


class Multiplier(Block):
    """`product` is a signed `a` times an unsigned `b`, with `drop` bits rounded off. `a` must hold while it is busy."""

    start: Signal
    a: Signal
    b: Signal
    product: Signal
    busy: Signal

    def __init__(self, parameters: Parameters, a_bits: int, b_bits: int, drop: int) -> None:
        self._drop = drop
        ports = {
            "start": In(1),
            "a": In(signed(a_bits)),
            "b": In(b_bits),
            "product": Out(signed(a_bits + b_bits - drop + 1)),
            "busy": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, bits = Module(), len(self.b)
        high, low = data_reg(signed(len(self.a) + 1), "high"), data_reg(bits - self._drop, "low")
        addend, rest = data_reg(self.a.shape(), "addend"), data_reg(bits, "rest")
        left, adding = data_reg(range(bits + 1), "left"), data_reg(1, "adding")
        m.d.comb += self.product.eq(Cat(low, high))
        m.d.sync += [addend.eq(Mux(rest[0], self.a, 0)), rest.eq(rest[1:]), left.eq(left - 1)]
        m.d.sync += adding.eq(self.busy & (left != 0))
        with m.If(left == 0):
            m.d.sync += self.busy.eq(0)
        with m.If(adding):
            m.d.sync += Cat(low, high).eq(Cat(low[1:], high + addend))
        with m.If(self.start):
            m.d.sync += [high.eq(1 << self._drop - 1), rest.eq(self.b), left.eq(bits), self.busy.eq(1)]
        return m


class Scaler(Block):
    """`scaled` is `value` × 2^`exponent`, rounded, unless it `overflowed`. Its sign is then still right.

    It takes 2 cycles, and one more for each step. It steps to the right by 4 places, and then to the left by one.
    """

    start: Signal
    value: Signal
    exponent: Signal
    scaled: Signal
    overflowed: Signal
    busy: Signal

    def __init__(self, parameters: Parameters, bits: int) -> None:
        ports = {
            "start": In(1),
            "value": In(signed(bits)),
            "exponent": In(EXPONENT),
            "scaled": Out(signed(bits)),
            "overflowed": Out(1),
            "busy": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        # Below the value are a bit to round by, and the 3 that steps to the left can bring back.
        shifted = data_reg(signed(len(self.value) + _STRIDE), "shifted")
        left = data_reg(EXPONENT, "left")
        overflowed = data_reg(1, "lost")
        m.d.comb += self.scaled.eq(delayed(m, round_off(shifted, _STRIDE)[: len(self.scaled)], "rounded"))
        m.d.comb += self.overflowed.eq(overflowed)
        with m.If(self.start):
            m.d.sync += [
                shifted.eq(self.value.shift_left(_STRIDE)),
                left.eq(self.exponent),
                overflowed.eq(0),
                self.busy.eq(1),
            ]
        with m.Elif(~left.any()):
            m.d.sync += self.busy.eq(0)
        with m.Else():
            m.d.sync += left.eq(left + Mux(left[-1], _STRIDE, -1))
            with m.If(left[-1]):
                m.d.sync += shifted.eq(shifted.shift_right(_STRIDE))
            with m.Else():
                m.d.sync += shifted[:-1].eq(shifted.shift_left(1))
                m.d.sync += overflowed.eq(overflowed | (shifted[-1] != shifted[-2]))
        return m
