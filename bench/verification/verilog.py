"""The delivered Verilog as text, for the checks that read or alter it."""

import re
from pathlib import Path

from multipulse.hdl.export.verilog import processor_verilog
from multipulse.model import Parameters
from multipulse.sim.verilator.toolchain import cached, design_key

VERILOG_SOURCES = ("hdl", "model/spec", "bench/verification/verilog.py")


def delivered(lane: Parameters) -> str:
    """Return the Verilog that `generate` writes. It is cached until the source changes."""

    def write(folder: Path) -> Path:
        (folder / "lane.v").write_text(processor_verilog(lane))
        return folder / "lane.v"

    return cached("lane.v", design_key(lane), write).read_text()


def split_modules(verilog: str) -> dict[str, str]:
    """Return each module's text, from `module` to `endmodule`, by its name."""
    found = re.finditer(r"^module (\w+) .*?^endmodule", verilog, re.MULTILINE | re.DOTALL)
    return {module[1]: module[0] for module in found}


def declared(module: str, kind: str = "reg|wire") -> list[str]:
    """Return the names of a module's ports, registers, memories and wires, or of those of one `kind`."""
    lists = re.findall(rf"\b(?:{kind}) (?:\[[^]]+\] )?(\w+(?:,\s+(?!input |output )\w+)*)", module)
    return re.findall(r"\w+", " ".join(lists))


def stored(module: str) -> list[str]:
    """Return the names of the registers and memories that a clock edge writes."""
    cases = "".join(re.findall(r"^  always @\* begin.*?^  end$", module, re.MULTILINE | re.DOTALL))
    return [name for name in declared(module, "reg") if not re.search(rf"\b{name}(\[\S+\])? = ", cases)]


def find_all(pattern: str, text: str) -> list[str]:
    """Return a pattern's matches. To find none is an error, so that a renamed signal cannot turn a check off."""
    if not (found := re.findall(pattern, text, re.MULTILINE)):
        raise LookupError(f"nothing in the Verilog matches {pattern!r}; has a name in hdl/ changed?")
    return found
