"""Proves the handshakes and the queues' bounds in the default core's Verilog, by induction in Yosys.

Memories and multipliers give any value at all, so the proofs hold for every calibration and every stream.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from upsets import delivered

from multipulse.boards.tools import run_tool
from multipulse.hdl.export.verilog import TOP, to_verilog
from multipulse.model import Parameters
from multipulse.sim.benches.runner import BLOCKS

_PORT = re.compile(r"^  (input|output) (\[\d+:0\] )?(\w+);", re.MULTILINE)
_AGE = """
  reg [1:0] proof_age = 0;
  always @(posedge clk) proof_age <= proof_age + (proof_age != 3);
  wire proof_on = proof_age == 3;
"""
_RESET = "always @* if (proof_age == 0) assume(rst); else assume(!rst);\n"
_BLIND = {"windower": ["waiting_sums"], "judge": ["values", "rows"]}
"""Queues whose writer goes by a level that is some cycles old, and not by `ready`."""


class Proof(NamedTuple):
    claim: str
    verilog: str
    top: str
    unknown: str = ""
    """Further cells whose outputs can be anything."""


def _modules(verilog: str) -> dict[str, str]:
    return {
        found[1]: found[0] for found in re.finditer(r"^module (\w+)\(.*?^endmodule", verilog, re.MULTILINE | re.DOTALL)
    }


def _adding(module: str, lines: str) -> str:
    return module.removesuffix("endmodule") + lines + "\nendmodule\n"


def _held(rule: str, valid: str, ready: str, payload: list[tuple[str, str]]) -> str:
    """What is offered and not taken is offered again, unchanged."""
    kept = "".join(f"reg {bits}past_{name}; always @(posedge clk) past_{name} <= {name};\n" for bits, name in payload)
    same = "".join(f" && {name} == past_{name}" for _, name in payload)
    waits = f"reg waits_{valid}; always @(posedge clk) waits_{valid} <= {valid} && !{ready};\n"
    return f"{kept}{waits}always @* if (proof_on && waits_{valid}) {rule}({valid}{same});\n"


def _always(claim: str) -> str:
    return f"{_AGE}always @* if (proof_on) assert({claim});\n"


def _lemma(name: str, body: str) -> str:
    """What induction cannot find for itself, in the names of the block's own module. It is proved with the rest."""
    if name == "judge":
        return "fsm_state == 0 || (summaries__valid && scales__valid)"
    if name != "columns":
        return "1"
    # Steps enter in state 4, none follows a window's last, and state 5 ends as that leaves.
    stages = range(1, len(re.findall(r"reg row_\d+_valid;", body)) + 1)
    empty = [" && ".join(["1", *(f"!row_{k}_valid" for k in stages[:count])]) for count in range(len(stages) + 1)]
    sends = [*(f"row_{k}_finish && !row_{k}_primer" for k in stages[:-1]), f"row_{stages[-1]}_sends"]
    ends = (f"!(row_{k}_valid && row_{k}_last && {sends[k - 1]}) || (fsm_state == 5 && {empty[k - 1]})" for k in stages)
    return " && ".join(f"({claim})" for claim in (f"fsm_state == 4 || fsm_state == 5 || ({empty[-1]})", *ends))


def _block(name: str) -> Proof:
    modules = _modules(to_verilog(BLOCKS[name](Parameters()), name))
    ports, rules, offered = _PORT.findall(modules[name]), _AGE + _RESET, []
    for direction, _, valid in ports:
        stream = valid.removesuffix("_valid")
        if valid != stream and any(port == f"{stream}_ready" for *_, port in ports):
            payload = [
                (bits, p) for d, bits, p in ports if d == direction and p.startswith(f"{stream}_") and p != valid
            ]
            rules += _held("assert" if direction == "output" else "assume", valid, f"{stream}_ready", payload)
            offered += [stream] * (direction == "output")
    modules[name] = _adding(modules[name], rules)
    body = modules[f"{name}_body"]
    modules[f"{name}_body"] = _adding(body, _always(_lemma(name, body)))
    for queue in _BLIND.get(name, ()):
        (module,) = (module for module in modules if module.endswith(f"_{queue}"))
        modules[module] = _adding(modules[module], _always("!w_en || w_rdy"))
    spills = "".join(f", and {queue} is never written when full" for queue in _BLIND.get(name, ()))
    return Proof(f"{name} holds {', '.join(offered)} until taken{spills}", "\n".join(modules.values()), name)


def _interfaces(modules: dict[str, str]) -> Proof:
    widths = {name: bits for _, bits, name in _PORT.findall(modules[TOP])}
    channels = {"m_axis_t": ("data", "last"), "s_axil_b": ("resp",), "s_axil_r": ("data", "resp")}
    rules = (
        _AGE
        + _RESET
        + "".join(
            _held("assert", f"{c}valid", f"{c}ready", [(widths[c + field], c + field) for field in payload])
            for c, payload in channels.items()
        )
    )
    verilog = "\n".join((modules | {TOP: _adding(modules[TOP], rules)}).values())
    unknown = " ".join(f"t:{TOP}_{part}" for part in ("core", "intake", "counters"))
    return Proof("m_axis and the bus's answers are held until taken", verilog, TOP, unknown)


def _queues(modules: dict[str, str]) -> Iterator[Proof]:
    for name, module in modules.items():
        depth = re.search(r"^  reg \[\d+:0\] storage \[(\d+):0\];", module, re.MULTILINE)
        if depth and not name.endswith("intake_queue"):  # That one has two clocks.
            slots, level = int(depth[1]) + 1, "inner_level" if "inner_level" in module else "level"
            head, tail = "w_port__addr", "r_port__addr"
            bounded = f"{level} <= {slots} && {head} < {slots} && {tail} < {slots}"
            apart = f"({tail} + {level} == {head} + 0 || {tail} + {level} == {head} + {slots})"
            verilog = _adding(module, _always(f"{bounded} && {apart}") + _RESET)
            yield Proof(f"{name} stays within its {slots} slots", verilog, name)


def holds(proof: Proof, folder: Path) -> bool:
    (folder / "proof.v").write_text(proof.verilog)
    script = [
        f"read_verilog -noautowire -formal proof.v; hierarchy -top {proof.top}; proc -norom",
        *([f"cutpoint {proof.unknown}"] if proof.unknown else []),
        "flatten; opt_expr; memory_collect; cutpoint t:$mul t:$mem_v2",
        "async2sync; chformal -lower; opt -keepdc -nodffe -nosdff",
        "select -assert-min 1 t:$assert",
        "tee -o proof.log sat -tempinduct -prove-asserts -set-assumes -maxsteps 16",
    ]
    run_tool("yosys", ["-q", "-p", "; ".join(script)], folder)
    return "Induction step proven: SUCCESS!" in (folder / "proof.log").read_text()


def measure(folder: Path) -> bool:
    modules = _modules(delivered(Parameters()))
    proofs, results = (
        [*map(_block, (name for name in BLOCKS if name != "core")), _interfaces(modules), *_queues(modules)],
        [],
    )
    for proof in proofs:
        results.append(holds(proof, folder))
        print(f"{'proved' if results[-1] else 'NOT PROVED'}: {proof.claim}", flush=True)
    # So that proofs which hold whatever the design does would show.
    hasty, deep = _block("rounder"), proofs[-1]
    for broken in (
        hasty._replace(verilog=hasty.verilog.replace("o_valid && !o_ready", "o_valid")),
        deep._replace(verilog=re.sub(r"assign w_rdy = .*", "assign w_rdy = 1;", deep.verilog)),
    ):
        results.append(not holds(broken, folder))
        print(f"{'fails' if results[-1] else 'STILL PROVED'}, with a fault put in: {broken.claim}", flush=True)
    return all(results)
