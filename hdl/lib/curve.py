"""Reads a table between its knots. `model.fixed.lib.curve` has the formula."""

from typing import Any

from amaranth.hdl import Const, Module, Mux, Signal

from ...model.spec import grid
from ...model.spec.registers import tables
from .arithmetic import round_off
from .block import Block
from .storage import Table, configured


def interpolate(m: Module, block: Block, stage: Any, advance: Any, lags: dict[str, str]) -> Any:
    """Six stages after `stage`, which has `channel` and `length`, a stage with a value named after each table.

    `lags` names, for each table, the stage's value at which to read it. From `length` on, the result is 0.
    """
    p, registers = block.parameters, tables(block.parameters)
    most, places = grid.doublings(p.template_length - 1, p.table_steps), {}
    for name in dict.fromkeys(lags.values()):
        lag = getattr(stage, name)
        index, share = Signal(range(p.knots + 1), name=f"{name}_index"), Signal(most, name=f"{name}_share")
        m.d.comb += index.eq(lag)
        for power in range(1, most + 1):
            with m.If(lag[p.table_steps.bit_length() - 1 + power :].any()):
                interval = lag[power:][: p.table_steps.bit_length()]
                m.d.comb += [index.eq(interval + power * p.table_steps), share.eq(lag[:power] << most - power)]
        places |= {f"{name}_index": index, f"{name}_share": share, f"{name}_inside": lag < stage.length}
    addressed = stage.then(**places)
    read = addressed.then()

    def word(name: str, index: Any, *bank: int) -> Any:
        table = configured(m, block, "_".join([name, *map(str, bank[1:])]), Table(p, registers[name], *bank))
        m.d.comb += [table.load.eq(advance), table.channel.eq(addressed.channel), table.index.eq(index)]
        return table.word

    words: dict[str, Any] = {}
    for name, lag in lags.items():
        # Even and odd knots are in two memories, so that both ends of an interval come in one cycle.
        index = getattr(addressed, f"{lag}_index")
        even, odd = word(name, (index + 1)[1:], 2, 0), word(name, index[1:], 2, 1)
        index, inside = getattr(read, f"{lag}_index"), getattr(read, f"{lag}_inside")
        words[f"{name}_left"] = Mux(inside, Mux(index[0], odd, even), 0)
        words[f"{name}_right"] = Mux(inside & (index != p.knots - 1), Mux(index[0], even, odd), 0)
        if f"{name}_bends" in registers:
            bend = word(f"{name}_bends", getattr(addressed, f"{lag}_index") - 2 * p.table_steps)
            words[f"{name}_bend"] = Mux(inside, bend, 0)
            share = getattr(read, f"{lag}_share")
            words[f"{lag}_arch"] = (share * (-share)[:most])[: 2 * most - 1]
    fetched = read.then(**words)
    ready = fetched.then(**{f"{n}_rise": getattr(fetched, f"{n}_right") - getattr(fetched, f"{n}_left") for n in lags})
    products: dict[str, Any] = {}
    for name, lag in lags.items():
        products[f"{name}_line"] = getattr(ready, f"{name}_rise") * getattr(ready, f"{lag}_share")
        bent = f"{name}_bend" in words
        products[f"{name}_bow"] = getattr(ready, f"{name}_bend") * getattr(ready, f"{lag}_arch") if bent else Const(0)
    multiplied = ready.then(**products)

    def value(name: str) -> Any:
        left, line, bow = (getattr(multiplied, f"{name}_{part}") for part in ("left", "line", "bow"))
        return (left + round_off(line.shift_left(most) + bow.shift_left(2), 2 * most))[: len(left) + 1].as_signed()

    return multiplied.then(**{name: value(name) for name in lags})
