"""Interpolates a calibration table between its knots. `model.fixed.lib.curve` has the formula."""

from collections.abc import Sequence

from amaranth.hdl import Const, Module, Mux, Signal, Value

from ...model.spec import grid
from ...model.spec.constants import PHASES
from ...model.spec.registers import tables
from .arithmetic import round_off
from .block import ConfigurableBlock
from .pipeline import Stage
from .storage import Table, configured


def interpolate(
    m: Module, block: ConfigurableBlock, stage: Stage, names: Sequence[str], carry: Sequence[str]
) -> tuple[Stage, Stage]:
    """Add the tables called `names` to `block`, and six stages that read them. Returns the last two stages.

    `stage` must have the `channel`, the `lag` in samples at which to read, and the `length` from which on the result
    is 0. The last stage has a value named after each table. All six have the values in `carry`.

    To read basis tables at a phase, `stage` also has `fine`, which is high if it does so, and the `position` to read:
    the lag with the phase below it, or else the lag alone.
    """
    p, registers, phased = block.parameters, tables(block.parameters), "fine" in stage.names
    lag, knots = (stage["position"], p.basis_knots) if phased else (stage["lag"], p.knots)
    most = grid.doublings(p.template_length * (PHASES if phased else 1) - 1, p.table_steps)
    bent = [name for name in names if f"{name}_bends" in registers]

    # `index` is the knot at or before the lag, and `share` is the fraction of the way from there to the next.
    index, share = Signal(range(knots + 1)), Signal(most)
    m.d.comb += index.eq(lag)
    for power in range(1, most + 1):
        with m.If(lag[p.table_steps.bit_length() - 1 + power :].any()):
            interval = lag[power:][: p.table_steps.bit_length()]
            m.d.comb += [index.eq(interval + power * p.table_steps), share.eq(lag[:power] << most - power)]
    inside = stage["lag"] < stage["length"]
    addressed = stage.then((*carry, "channel", *["fine"] * phased), index=index, share=share, inside=inside)
    end = Mux(addressed["fine"], knots - 1, p.knots - 1) if phased else knots - 1
    read = addressed.then((*carry, "index", "share", "inside"), at_end=addressed["index"] == end)

    def word(name: str, index: Value, *bank: int) -> Value:
        table = configured(m, block, "_".join([name, *map(str, bank[1:])]), Table(p, registers[name], *bank))
        m.d.comb += [table.load.eq(stage.advance), table.channel.eq(addressed["channel"]), table.index.eq(index)]
        return table.word

    words: dict[str, Value] = {}
    index, inside, share = read["index"], read["inside"], read["share"]
    for name in names:
        # Even and odd knots are in two memories, so that both ends of an interval come in one cycle.
        even, odd = word(name, (addressed["index"] + 1)[1:], 2, 0), word(name, addressed["index"][1:], 2, 1)
        words[f"{name}_left"] = Mux(inside, Mux(index[0], odd, even), 0)
        words[f"{name}_right"] = Mux(inside & ~read["at_end"], Mux(index[0], even, odd), 0)
        if name in bent:
            words[f"{name}_bend"] = Mux(inside, word(f"{name}_bends", addressed["index"] - 2 * p.table_steps), 0)
    fetched = read.then((*carry, "share"), arch=(share * (-share)[:most])[: 2 * most - 1], **words)
    lefts, bends = [f"{name}_left" for name in names], [f"{name}_bend" for name in bent]
    rises = {f"{name}_rise": fetched[f"{name}_right"] - fetched[f"{name}_left"] for name in names}
    ready = fetched.then((*carry, *lefts, *bends, "share", "arch"), **rises)
    multiplied = ready.then(
        (*carry, *lefts),
        **{f"{name}_line": ready[f"{name}_rise"] * ready["share"] for name in names},
        **{f"{name}_bow": ready[f"{name}_bend"] * ready["arch"] if name in bent else Const(0) for name in names},
    )

    def value(name: str) -> Value:
        left, line, bow = (multiplied[f"{name}_{part}"] for part in ("left", "line", "bow"))
        return (left + round_off(line.shift_left(most) + bow.shift_left(2), 2 * most))[: len(left) + 1].as_signed()

    return multiplied, multiplied.then(carry, **{name: value(name) for name in names})
