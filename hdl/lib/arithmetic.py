"""Rounding, saturation, scaling and division, as hardware."""

from amaranth.hdl import Cat, Const, Module, Mux, ShapeLike, Signal, Value, signed
from amaranth.lib.wiring import In, Out

from ...model.spec.parameters import Parameters
from .block import Block

EXPONENT = signed(8)
"""The shape of a power of two by which a value is scaled."""


def round_off(value: Value, bits: Value | int) -> Value:
    """Drop the low `bits` of a signed value, rounding to the nearest, with halves going up."""
    kept = (value << 1).shift_right(bits) if isinstance(bits, int) else (value << 1) >> bits
    return (kept + 1).shift_right(1)


def round_column(value: Value, bits: int, to_even: Value) -> Value:
    """The same, but halves go to the even neighbour while `to_even` is high."""
    return value.shift_right(bits) + (value[bits - 1] & (value[: bits - 1].any() | value[bits] | ~to_even))


def overflows(value: Value, bits: int) -> Value:
    """Whether a signed value needs more than `bits`."""
    top = value[bits - 1 :]
    return top.any() & ~top.all()


def saturate(value: Value, bits: int) -> Value:
    """Limit a signed value to the range that `bits` can hold."""
    limit = Mux(value[-1], 1 << bits - 1, (1 << bits - 1) - 1)
    return Mux(overflows(value, bits), limit, value[:bits]).as_signed()


def count_up(counter: Value) -> Value:
    """The counter plus one, saturating at all ones."""
    return counter + ~counter.all()


def data_reg(shape: ShapeLike, name: str) -> Signal:
    """A register with no reset, for data that is written before it is used. This keeps the reset net small."""
    return Signal(shape, name=name, reset_less=True)


def wire(m: Module, value: Value, name: str) -> Signal:
    """Give an expression a name, so that it is built once however often it is used."""
    signal = Signal(value.shape(), name=name)
    m.d.comb += signal.eq(value)
    return signal


def magnitude_bits(m: Module, value: Value) -> Value:
    """The number of bits that a signed value needs beside its sign, found by binary search."""
    stages = (len(value) - 1).bit_length()
    rest, found = Signal((1 << stages) - 1, name="magnitude"), []
    m.d.comb += rest.eq(Mux(value[-1], ~value[:-1], value[:-1]))
    for stage in reversed(range(1, stages)):
        half = 1 << stage
        found.insert(0, wire(m, rest[half - 1 :].any(), f"width_{stage}"))
        rest = wire(m, Mux(found[0], rest[half:], rest[: half - 1]), f"rest_{stage}")
    return Cat(rest, *found)


def rescale(m: Module, value: Value, exponent: Value, most: int, enable: Value | int = 1) -> Value:
    """`value` × 2^`exponent`, rounded, 2 enabled cycles later. An exponent above `most` counts as `most`."""
    held, drop = data_reg(value.shape(), "unscaled"), Signal(range(len(value) + most + 2))
    halves = data_reg(signed(len(value) + most + 1), "halves")
    with m.If(enable):
        m.d.sync += [
            held.eq(value),
            drop.eq(Mux(exponent > most, 0, Mux(exponent < -len(value), len(value) + most + 1, most - exponent))),
            halves.eq(held.shift_left(most + 1) >> drop),
        ]
    return wire(m, round_off(halves, 1), "rescaled")


class Divider(Block):
    """Unsigned restoring division, one quotient bit a cycle.

    The operands are read in the cycle of `start`, and the quotient must fit its width. `busy` is high from the next
    cycle until `quotient` is right.
    """

    start: Signal
    dividend: Signal
    divisor: Signal
    quotient: Signal
    busy: Signal

    def __init__(self, parameters: Parameters, divisor_bits: int, quotient_bits: int) -> None:
        ports = {
            "start": In(1),
            "dividend": In(divisor_bits + quotient_bits),
            "divisor": In(divisor_bits),
            "quotient": Out(quotient_bits),
            "busy": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, bits = Module(), len(self.quotient)
        divisor, remainder = data_reg(len(self.divisor), "held_divisor"), data_reg(len(self.divisor), "remainder")
        quotient = data_reg(bits, "bits")
        left = Signal(range(bits + 1))
        brought_down = Cat(quotient[-1], remainder)
        trial = Signal(signed(len(divisor) + 2))
        m.d.comb += [self.quotient.eq(quotient), self.busy.eq(left != 0), trial.eq(brought_down - divisor)]
        with m.If(self.start):
            m.d.sync += [
                Cat(quotient, remainder).eq(self.dividend),
                divisor.eq(self.divisor),
                left.eq(Const(bits)),
            ]
        with m.Elif(self.busy):
            m.d.sync += [
                remainder.eq(Mux(trial[-1], brought_down, trial)),
                quotient.eq(Cat(~trial[-1], quotient)),
                left.eq(left - 1),
            ]
        return m
