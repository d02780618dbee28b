"""The length of the default core's Verilog, and how much of it has the source's names: 10 seconds."""

import re

from bench.evidence.results import Result, Run
from multipulse.model import Parameters

from .verilog import VERILOG_SOURCES, declared, delivered, split_modules, stored

SOURCES = VERILOG_SOURCES

_MADE_UP = re.compile(r"(_(sum|difference|product|choice|shifted|test|part)|^link)(_\d+)?$")
"""The names that are made up for what has none in the source. A few of the source's own end like them too."""


def measure(run: Run) -> Result:
    verilog = delivered(Parameters())
    modules = split_modules(verilog).values()
    wires = [name for text in modules for name in declared(text, "wire")]
    share = sum(bool(_MADE_UP.search(name)) for name in wires) / sum(len(declared(text)) for text in modules)
    lines = verilog.count("\n")
    return Result(
        "The default core's Verilog is read as text. A wire counts as unnamed if it is named after its first user.",
        {"Under a tenth of all declarations are unnamed.": share < 0.1, "It has under 12,000 lines.": lines < 12_000},
        {},
        {
            "lines": f"{lines:,}",
            "modules": f"{len(modules)}",
            "stored": f"{sum(len(stored(text)) for text in modules):,}",
            "unnamed": f"{100 * share:.0f} %",
        },
    )
