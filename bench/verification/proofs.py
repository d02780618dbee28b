"""Proofs by induction, in Yosys, of the default core's handshakes and of the bounds of its FIFOs: 5 minutes.

Memories and multipliers may give any value at all, so the proofs hold for every calibration and every stream.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from bench.evidence.results import Result, Run, Table
from multipulse.boards.tools import run_tool
from multipulse.hdl.export.verilog import TOP, to_verilog
from multipulse.model import Parameters
from multipulse.sim.benches.runner import BLOCKS

from .verilog import VERILOG_SOURCES, delivered, find_all, split_modules

SOURCES = (*VERILOG_SOURCES, "boards/tools.py", "sim/benches/runner.py")

_PORT = re.compile(r"^  (input|output) (\[\d+:0\] )?(\w+);", re.MULTILINE)
_AGE = """
  reg [1:0] proof_age = 0;
  always @(posedge clk) proof_age <= proof_age + (proof_age != 3);
  wire proof_on = proof_age == 3;
"""
_RESET = "always @* if (proof_age == 0) assume(rst); else assume(!rst);\n"
_UNCHECKED_FIFOS = {"windower": ["waiting_sums"], "judge": ["values", "bins"]}
"""For each block, the FIFOs whose writer goes by a level that is some cycles old, and not by `ready`."""
_TWO_CLOCK_FIFO = f"{TOP}_intake_fifo"
_FIFOS = 16
"""The number of FIFOs with one clock. They are found by their signals' names, so fewer means that one was missed."""


class Proof(NamedTuple):
    subject: str
    verilog: str
    top: str
    free: str = ""
    """A Yosys selection of further cells whose outputs may be anything."""


def _adding(module: str, lines: str) -> str:
    return module.removesuffix("endmodule") + lines + "\nendmodule\n"


def _held(rule: str, valid: str, ready: str, payload: list[tuple[str, str]]) -> str:
    """Return Verilog that asserts or assumes that what is offered and not taken is offered again, unchanged."""
    if not payload:
        raise LookupError(f"the stream of {valid} has no payload; has a name in hdl/ changed?")
    kept = "".join(f"reg {bits}past_{name}; always @(posedge clk) past_{name} <= {name};\n" for bits, name in payload)
    same = "".join(f" && {name} == past_{name}" for _, name in payload)
    waits = f"reg waits_{valid}; always @(posedge clk) waits_{valid} <= {valid} && !{ready};\n"
    return f"{kept}{waits}always @* if (proof_on && waits_{valid}) {rule}({valid}{same});\n"


def _always(claim: str) -> str:
    return f"{_AGE}always @* if (proof_on) assert({claim});\n"


def _lemma(name: str, body: str) -> str:
    """Return what induction cannot find for itself, in the names of the block's module. It is proved with the rest."""
    if name == "judge":
        return "fsm_state == 0 || (summaries__valid && scales__valid)"
    if name != "columns":
        return "1"
    # Steps enter in state 4, none follows a window's last, and state 5 ends as that leaves.
    stages = range(1, len(find_all(r"reg bin_\d+_valid;", body)) + 1)
    empty = [" && ".join(["1", *(f"!bin_{k}_valid" for k in stages[:count])]) for count in range(len(stages) + 1)]
    sends = [*(f"bin_{k}_finish && !bin_{k}_primer" for k in stages[:-1]), f"bin_{stages[-1]}_sends"]
    ends = (f"!(bin_{k}_valid && bin_{k}_last && {sends[k - 1]}) || (fsm_state == 5 && {empty[k - 1]})" for k in stages)
    return " && ".join(f"({claim})" for claim in (f"fsm_state == 4 || fsm_state == 5 || ({empty[-1]})", *ends))


def _block(name: str) -> Proof:
    """A block holds its outputs until they are taken, if its inputs do, and overfills none of `_UNCHECKED_FIFOS`."""
    modules = split_modules(to_verilog(BLOCKS[name](Parameters()), name))
    ports, rules = _PORT.findall(modules[name]), _AGE + _RESET
    for direction, _, valid in ports:
        stream = valid.removesuffix("_valid")
        if valid != stream and any(port == f"{stream}_ready" for *_, port in ports):
            payload = [
                (bits, port)
                for flow, bits, port in ports
                if flow == direction and port.startswith(f"{stream}_") and port != valid
            ]
            rules += _held("assert" if direction == "output" else "assume", valid, f"{stream}_ready", payload)
    if "assert(" not in rules:
        raise LookupError(f"{name} has no output stream; has a name in hdl/ changed?")
    modules[name] = _adding(modules[name], rules)
    body = modules[f"{name}_body"]
    modules[f"{name}_body"] = _adding(body, _always(_lemma(name, body)))
    for fifo in _UNCHECKED_FIFOS.get(name, ()):
        (module,) = find_all(rf"^\w+_{fifo}$", "\n".join(modules))
        modules[module] = _adding(modules[module], _always("!w_en || w_rdy"))
    return Proof(name, "\n".join(modules.values()), name)


def _interfaces(modules: dict[str, str]) -> Proof:
    """The telemetry stream and the bus's answers are held until they are taken."""
    widths = {name: bits for _, bits, name in _PORT.findall(modules[TOP])}
    channels = {"m_axis_t": ("data", "last"), "s_axil_b": ("resp",), "s_axil_r": ("data", "resp")}
    rules = _AGE + _RESET
    for prefix, fields in channels.items():
        payload = [(widths[prefix + field], prefix + field) for field in fields]
        rules += _held("assert", f"{prefix}valid", f"{prefix}ready", payload)
    verilog = "\n".join((modules | {TOP: _adding(modules[TOP], rules)}).values())
    free = find_all(rf"^{TOP}_(?:core|intake|counters)$", "\n".join(modules))
    return Proof("the AXI outputs", verilog, TOP, " ".join(f"t:{module}" for module in free))


def _fifos(modules: dict[str, str]) -> Iterator[Proof]:
    """Each FIFO's level and pointers agree, and stay within its depth."""
    for name, module in modules.items():
        depth = re.search(r"^  reg \[\d+:0\] storage \[(\d+):0\];", module, re.MULTILINE)
        if depth and name != _TWO_CLOCK_FIFO:
            slots, level = int(depth[1]) + 1, "inner_level" if "inner_level" in module else "level"
            head, tail = "w_port__addr", "r_port__addr"
            bounded = f"{level} <= {slots} && {head} < {slots} && {tail} < {slots}"
            apart = f"({tail} + {level} == {head} + 0 || {tail} + {level} == {head} + {slots})"
            yield Proof(name, _adding(module, _always(f"{bounded} && {apart}") + _RESET), name)


def _broken(proof: Proof, pattern: str, fault: str) -> Proof:
    find_all(pattern, proof.verilog)
    return proof._replace(subject=f"{proof.subject}, with a fault", verilog=re.sub(pattern, fault, proof.verilog))


def holds(proof: Proof, folder: Path) -> bool:
    (folder / "proof.v").write_text(proof.verilog)
    # With -noautowire, a name that the design does not have is an error and not a new wire.
    script = [
        f"read_verilog -noautowire -formal proof.v; hierarchy -top {proof.top}; proc -norom",
        *([f"cutpoint {proof.free}"] if proof.free else []),
        "flatten; opt_expr; memory_collect; cutpoint t:$mul t:$mem_v2",
        "async2sync; chformal -lower; opt -keepdc -nodffe -nosdff",
        "select -assert-min 1 t:$assert",
        "tee -o proof.log sat -tempinduct -prove-asserts -set-assumes -maxsteps 16",
    ]
    run_tool("yosys", ["-q", "-p", "; ".join(script)], folder)
    proved = "Induction step proven: SUCCESS!" in (folder / "proof.log").read_text()
    print(f"{'proved' if proved else 'not proved'}: {proof.subject}", flush=True)
    return proved


def measure(run: Run) -> Result:
    modules = split_modules(delivered(Parameters()))
    blocks, fifos = {name: _block(name) for name in BLOCKS if name != "core"}, list(_fifos(modules))
    if len(fifos) != _FIFOS:
        raise LookupError(f"found {len(fifos)} FIFOs with one clock, and not {_FIFOS}; has hdl/ changed?")
    properties = {
        "A block holds what it offers, unchanged, until it is taken, if its inputs do": [
            proof for name, proof in blocks.items() if name not in _UNCHECKED_FIFOS
        ],
        "So does a block that writes FIFOs without looking at `ready`, and they are never full then": [
            blocks[name] for name in _UNCHECKED_FIFOS
        ],
        "`m_axis` and the bus's answers are held until they are taken": [_interfaces(modules)],
        "A single-clock FIFO's level and pointers agree, and stay within its depth": fifos,
    }
    rows, claims = [], {}
    for statement, proofs in properties.items():
        proved = [holds(proof, run.folder) for proof in (proofs[-1:] if run.quick else proofs)]
        rows.append((statement, f"{sum(proved)} of {len(proved)}"))
        claims[f"{statement}."] = all(proved)
    # These would expose proofs that hold whatever the design does.
    controls = (
        _broken(blocks["rounder"], "o_valid && !o_ready", "o_valid"),
        _broken(fifos[-1], "assign w_rdy = .*", "assign w_rdy = 1;"),
    )
    claims["Two proofs with a fault put in fail."] = not any(holds(proof, run.folder) for proof in controls)
    return Result(
        "Yosys proves these by induction on the default core's Verilog. Memories and multipliers may give any value, "
        "so the proofs hold for every calibration and every stream. Two more have a fault put in, and must fail.",
        claims,
        {"proved": Table(("Property", "Proved"), rows)},
    )
