"""Interpolates calibration tables between their knots. `model.fixed.lib.curve` has the formula.

That formula is symmetric, so it is worked here from the interval's even knot towards its odd one, whichever is first:

    value = even + s × ((odd - even) + 4 × bend × (1 - s))        where s is the share of the way to the odd knot
"""

from collections.abc import Sequence
from functools import reduce
from operator import or_

from amaranth.hdl import Cat, Const, Module, Mux, Signal, Value, signed

from ...model.spec import grid
from ...model.spec.constants import PHASES
from ...model.spec.registers import tables
from .arithmetic import add_rounded, extended
from .block import ConfigurableBlock
from .pipeline import Stage
from .products import Product, multiply
from .storage import Table, configured


def _locate(m: Module, position: Value, steps: int, last: int, share_bits: int) -> tuple[Value, Value]:
    """The knot at or before a position up to `last`, and the share of the way from there to the next knot."""
    index, share = Signal(range(grid.intervals(last + 1, steps)), name="index"), Signal(share_bits, name="share")
    m.d.comb += index.eq(position)
    bits = steps.bit_length() - 1
    for power in range(1, grid.doublings(last, steps) + 1):
        with m.If(position[bits + power]):
            m.d.comb += index.eq(Cat(position[power:][:bits], Const(power + 1)))
            m.d.comb += share.eq(position[:power].shift_left(share_bits - power))
    return index, share


def interpolate(
    m: Module, block: ConfigurableBlock, stage: Stage, units: Sequence[Sequence[str]], carry: Sequence[str]
) -> tuple[Stage, Stage]:
    """Add tables to `block`, and stages that read them. Returns the last two stages, which have the values in `carry`.

    Each of the `units` names the tables that share one datapath. The last stage has `value_0` for the first, and so on.
    `stage` must have the `channel`, the `position` to read, and for each table a bit of the same name. That is high for
    at most one table of a unit, and only inside the table. With none high, the unit's value is 0.

    To read basis tables at a phase, `stage` also has `fine`. While it is high, the position counts phases.
    """
    p, registers, phased = block.parameters, tables(block.parameters), "fine" in stage.names
    span = p.table_end(p.template_length)
    names, last = [name for unit in units for name in unit], span * (PHASES if phased else 1) - 1
    grids = {p.steps_of(name) for name in names}
    bits = grid.doublings(last, min(grids))
    places = {}
    for steps in grids:
        places[f"index_{steps}"], places[f"share_{steps}"] = _locate(m, stage["position"], steps, last, bits)
    located = stage.then_unless(p.shallow, (*carry, *names, "channel", *["fine"] * phased), **places)

    requests: dict[str, Value] = {}
    for steps in grids:
        index, share = located[f"index_{steps}"], located[f"share_{steps}"]
        ends = [grid.intervals(end, steps) - 1 for end in (span, last + 1)]
        at_end = Mux(located["fine"], index == ends[1], index == ends[0]) if phased else index == ends[0]
        requests |= {
            f"even_{steps}": index[1:] + index[0],
            f"odd_{steps}": index[1:],
            f"bend_{steps}": Cat(index[: steps.bit_length()], index[steps.bit_length() :] - 1),
            f"towards_{steps}": Mux(index[0], (1 << bits) - share, share)[: bits + 1],
            f"back_{steps}": Mux(index[0], share, (1 << bits) - share)[: bits + 1],
        }
        # The knot that ends the last interval is 0, and is not stored.
        stored = {"even": ~(at_end & index[0]), "odd": ~at_end | index[0], "bend": index[steps.bit_length() :].any()}
        for name in (name for name in names if p.steps_of(name) == steps):
            requests |= {f"{name}_{part}": located[name] & wanted for part, wanted in stored.items()}
    asked = located.then((*carry, *names, "channel"), **requests)

    def word(name: str, part: str) -> Value:
        # Even and odd knots are in two memories, so that both ends of an interval come in one cycle.
        if part == "bend" and f"{name}_bends" not in registers:
            return Const(0, signed(1))
        held = Table(p, registers[f"{name}_bends"]) if part == "bend" else Table(p, registers[name], 2, part == "odd")
        table = configured(m, block, f"{name}_{part}", held)
        m.d.comb += [table.advance.eq(stage.advance), table.wanted.eq(asked[f"{name}_{part}"])]
        m.d.comb += [table.channel.eq(asked["channel"]), table.index.eq(asked[f"{part}_{p.steps_of(name)}"])]
        return table.word

    def share_of(unit: Sequence[str], side: str) -> Value:
        share = asked[f"{side}_{p.steps_of(unit[0])}"]
        for name in (name for name in unit if p.steps_of(name) != p.steps_of(unit[0])):
            share = Mux(asked[name], asked[f"{side}_{p.steps_of(name)}"], share)
        return share

    def each(*parts: str) -> list[str]:
        return [f"{part}_{n}" for part in parts for n in range(len(units))]

    shares = {f"{side}_{n}": share_of(unit, side) for side in ("towards", "back") for n, unit in enumerate(units)}
    read = asked.then(carry, **shares).then((*carry, *shares))
    words = {
        f"{part}_word_{n}": reduce(or_, (word(name, part) for name in unit))
        for part in ("even", "odd", "bend")
        for n, unit in enumerate(units)
    }
    fetched = read.then_unless(p.shallow, (*carry, *shares), **words)
    numbers, carry = range(len(units)), (*carry, *each("even_word"))
    bowed = multiply(
        fetched,
        (*carry, *each("towards", "odd_word")),
        p.shallow,
        **{f"bow_{n}": [Product(fetched[f"bend_word_{n}"], fetched[f"back_{n}"], 2)] for n in numbers},
    )
    risen = bowed.then_unless(
        p.shallow,
        (*carry, *each("towards", "bow")),
        **{f"rise_{n}": bowed[f"odd_word_{n}"] - bowed[f"even_word_{n}"] for n in numbers},
    )
    sloped = risen.then(
        (*carry, *each("towards")),
        **{
            f"slope_{n}": Cat(risen[f"bow_{n}"][:bits], risen[f"bow_{n}"].shift_right(bits) + risen[f"rise_{n}"])
            for n in numbers
        },
    )
    along = {f"along_{n}": [Product(sloped[f"slope_{n}"].as_signed(), sloped[f"towards_{n}"])] for n in numbers}
    multiplied = multiply(sloped, carry, p.shallow, **along)

    def value(n: int) -> Value:
        even = multiplied[f"even_word_{n}"]
        return extended(add_rounded(even, multiplied[f"along_{n}"], 2 * bits), len(even) + 1)

    return multiplied, multiplied.then(carry[: -len(units)], **{f"value_{n}": value(n) for n in numbers})
