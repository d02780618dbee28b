"""The lineariser's polynomials, by Horner's rule. Each has a chain of multipliers, or they take turns in one."""

from collections.abc import Mapping
from functools import reduce

from amaranth.hdl import Cat, Module, Mux, Value, signed

from ...model.spec.constants import DEGREE, SLOPE_POWERS, TERMS
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg
from ..lib.beats import TABLE_LATENCY, Beats, Step
from ..lib.products import Product, multiply

_HEATING, _SECOND = len(SLOPE_POWERS) - 2, len(SLOPE_POWERS) - 1
"""These two each drive a filter of their own. The sum of those before them drives the fast one."""


def evaluate(m: Module, p: Parameters, beats: Beats, now: Step) -> Step:
    """Return the first step of a later beat, which has what drives each filter: `fast`, `heating` and `second`.

    `now` has the level `u` and the slope `d`.
    """
    if not beats.folded:
        last = _horner(p, beats, now, {f"sum_{slot}": slot for slot in range(len(SLOPE_POWERS))})
        a, b, c, d = (last[f"sum_{slot}"] for slot in range(_HEATING))
        paired = last.then_unless(p.shallow, low=_cut(p, a + b), high=_cut(p, c + d))
        drives = {"heating": paired[f"sum_{_HEATING}"], "second": paired[f"sum_{_SECOND}"]}
        return beats.next(paired, fast=_cut(p, paired["low"] + paired["high"]), **drives)

    given = {name: now[name] for name in ("channel", "use", "u", "d")}
    first = Step(m, "horner", beats.running, now.valid, **given, slot=beats.slot)
    read = reduce(lambda step, _: step.then(), range(TABLE_LATENCY), first)
    last = _horner(p, beats, read, {"sum": None})
    latency, spare = divmod(len(beats.steps(first, last)), beats.cycles)
    assert spare == 0, "the last polynomial must come out as a beat ends"
    slot, value = last["slot"], last["sum"]
    fast, heating = data_reg(signed(p.term_bits), "fast"), data_reg(signed(p.term_bits), "heating")
    with m.If(beats.running):
        m.d.sync += heating.eq(value)
        with m.If(slot == _SECOND):
            m.d.sync += fast.eq(0)
        with m.Elif(slot != _HEATING):
            m.d.sync += fast.eq(fast + value)
    for _ in range(latency):
        now = beats.next(now)
    return beats.next(now, fast=fast, heating=heating, second=value)


def _horner(p: Parameters, beats: Beats, step: Step, chains: Mapping[str, int | None]) -> Step:
    """Return a step with the value of each of the `chains`. That is its polynomial's, or with None the `slot`'s."""

    def term(number: int, at: Step, slot: int | None) -> Value:
        asking = at.back(TABLE_LATENCY)
        return beats.word(f"terms_{number}", asking, asking["slot"] if slot is None else slot)

    def factor(number: int, at: Step, slot: int | None) -> Value:
        """A polynomial's last factors are d, and the others u."""
        slots = [each for each, power in enumerate(SLOPE_POWERS) if number >= DEGREE - power]
        if slot is not None or not slots:
            return at["d" if slot in slots else "u"]
        # A multiplier's operand must come straight from a register, so it is chosen a step before.
        before = at.back(1)
        before.has(**{f"factor_{number}": Mux(Cat(before["slot"] == n for n in slots).any(), before["d"], before["u"])})
        return at[f"factor_{number}"]

    step.has(**{name: term(0, step, slot) for name, slot in chains.items()})
    for number in range(DEGREE):
        products = {name: [Product(step[name], factor(number, step, slot))] for name, slot in chains.items()}
        multiplied = multiply(step, (), p.shallow and not beats.folded, **products)
        step = multiplied.then_unless(True, **{n: _cut(p, multiplied[n].shift_right(p.unit_fraction)) for n in chains})
        if number + 1 < TERMS:
            step = step.then(**{n: _cut(p, step[n] + term(number + 1, step, slot)) for n, slot in chains.items()})
    return step


def _cut(p: Parameters, value: Value) -> Value:
    """Calibration has shown that no polynomial needs more bits."""
    return value[: p.term_bits].as_signed()
