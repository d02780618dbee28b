"""The ECP5's carry chains. Yosys's own models of the cells say what each netlist does."""

import json

import pytest

from multipulse.boards.carries import merge_into_carries
from multipulse.boards.tools import run_tool

DESIGN = """
    module top (input [7:0] a, b, c, input s, t, output [7:0] gated, chosen, signs, counted, first, second, both, kept);
      wire [7:0] shared = s ? b : 0;
      assign gated = a + (t ? c : 0), chosen = (s ? a : b) + c, signs = b + (c ^ {8{t}}), counted = (t ? a : c) - 1;
      assign first = a + shared, second = c - shared, both = (a & b) + (c | {8{s}}), kept = a ^ c;
    endmodule
"""


def luts(module):
    return sum(cell["type"] == "LUT4" for cell in module["cells"].values())


def agree(folder, before, after):
    (folder / "both.json").write_text(json.dumps({"modules": {"before": before, "after": after}}))
    script = "read_json both.json; read_verilog -defer +/lattice/cells_sim_ecp5.v; miter -equiv before after miter; "
    script += "hierarchy -top miter; proc; flatten -wb; tee -q -o sat.log sat -prove trigger 0 miter"
    run_tool("yosys", ["-q", "-p", script], folder)
    return "SUCCESS" in (folder / "sat.log").read_text()


@pytest.mark.slow
def test_logic_before_an_adder_takes_no_luts_and_still_does_the_same(tmp_path):
    (tmp_path / "top.v").write_text(DESIGN)
    run_tool("yosys", ["-q", "-p", "read_verilog top.v; synth_ecp5 -nowidelut -json top.json"], tmp_path)
    before, after = (json.loads((tmp_path / "top.json").read_text())["modules"]["top"] for _ in range(2))
    merge_into_carries(after)
    assert luts(before) >= 7 * 8 and luts(after) < 2 * 8  # Only `kept` needs one for each bit.
    assert agree(tmp_path, before, after)
    next(cell for cell in after["cells"].values() if cell["type"] == "CCU2C")["parameters"]["INIT0"] = "0" * 16
    assert not agree(tmp_path, before, after)
