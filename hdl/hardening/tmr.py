"""Triple modular redundancy (TMR): three copies of every flip-flop, and a majority vote.

Each copy's next value comes from the vote, so an upset lasts one cycle.
"""

from contextlib import AbstractContextManager, nullcontext
from itertools import combinations
from unittest import mock

from amaranth.back import rtlil
from amaranth.hdl._nir import FlipFlop

from ...model.spec.parameters import Parameters

_KEEP = {"keep": 1, "dont_touch": "true", "syn_preserve": 1}
"""Attributes that stop Yosys, Vivado and Synplify from merging the copies."""
_emit_one = rtlil.ModuleEmitter.emit_flip_flop


def triplicated(parameters: Parameters) -> AbstractContextManager[object]:
    """A context in which Amaranth writes each flip-flop of a hardened core as three.

    It acts as the netlist is written, so that it reaches the flip-flops of Amaranth's own library too.
    """
    return mock.patch.object(rtlil.ModuleEmitter, "emit_flip_flop", _emit_three) if parameters.harden else nullcontext()


def _emit_three(emitter: rtlil.ModuleEmitter, index: int, flip_flop: FlipFlop) -> None:
    module, voted, width = emitter.builder, emitter.cell_wires[index], len(flip_flop.data)
    copies = [module.wire(width, name=f"copy_{index}_{n}", attrs=_KEEP) for n in range(3)]
    for copy in copies:
        with mock.patch.dict(emitter.cell_wires, {index: copy}):
            _emit_one(emitter, index, flip_flop)
        next(reversed(module.contents.values())).attributes["keep"] = 1

    def gate(kind: str, a: rtlil.Wire, b: rtlil.Wire, result: rtlil.Wire | None = None) -> rtlil.Wire:
        output = result or module.wire(width)
        sizes = {"A_SIGNED": False, "B_SIGNED": False, "A_WIDTH": width, "B_WIDTH": width, "Y_WIDTH": width}
        module.cell(kind, ports={"A": a.name, "B": b.name, "Y": output.name}, parameters=sizes)
        return output

    first, second, third = (gate("$and", *pair) for pair in combinations(copies, 2))
    gate("$or", gate("$or", first, second), third, voted)
