"""Triple modular redundancy (TMR): three copies of every register, and a majority vote.

The voted register is a Verilog module, which takes the place of each register as a hardened core is written. So it
reaches those of Amaranth's own library too, and a user can exchange it for a vendor's own.

Data that only pass down a pipeline stay in their three copies, and are voted on where they are used.
"""

from collections.abc import Sequence

_KEEP = 'keep = 1, dont_touch = "true", syn_preserve = 1'
"""The attributes that stop Yosys, Vivado and Synplify from merging the copies."""

_MODULE = """\
// {job}
// An upset in one copy is outvoted, and ends when the copies are next loaded.
// Source: hdl/hardening/tmr.py
module {name} #(
  parameter WIDTH = 1{parameter}
) (
  input wire clk,{port}
  input wire [WIDTH - 1:0] {inputs},
  output wire [WIDTH - 1:0] {outputs}
);

  (* {attributes} *) reg [WIDTH - 1:0] copy_0, copy_1, copy_2;

  assign q = (copy_0 & copy_1) | (copy_0 & copy_2) | (copy_1 & copy_2);{taps}

  (* keep = 1 *) always @(posedge clk{edge}) begin
    {behaviour}
  end
endmodule
"""
_LOAD = "copy_0 <= {0}; copy_1 <= {0}; copy_2 <= {0};"


class Voting:
    """The Amaranth platform of a writer that gives each register of a hardened core its three copies."""


def voted_modules(prefix: str) -> dict[str, str]:
    """Return the Verilog of each kind of voted register by its name."""
    register = {
        "job": "A register in three copies, loaded in every cycle.",
        "attributes": _KEEP,
        "behaviour": _LOAD.format("d"),
    }
    passing = register | {
        "job": "A register in three copies, for data on its way through. It is loaded only while `enable` is high.",
        "port": "\n  input wire enable,",
        "behaviour": f"if (enable) begin {_LOAD.format('d')} end",
    }
    stage = passing | {
        "job": "A register in three copies, each of which can pass to the next register's with no vote between.",
        "inputs": "d_0, d_1, d_2",
        "outputs": "q, q_0, q_1, q_2",
        "taps": "".join(f"\n  assign q_{n} = copy_{n};" for n in range(3)),
        "behaviour": "if (enable) begin copy_0 <= d_0; copy_1 <= d_1; copy_2 <= d_2; end",
    }
    synchroniser = {
        "job": "A stage of a synchroniser in three copies, with an asynchronous reset.",
        "attributes": f'{_KEEP}, ASYNC_REG = "TRUE"',
        "parameter": ",\n  parameter [WIDTH - 1:0] RESET = 0",
        "port": "\n  input wire rst,",
        "edge": " or posedge rst",
        "behaviour": f"if (rst) begin {_LOAD.format('RESET')} end\n    else begin {_LOAD.format('d')} end",
    }
    kinds = {"register": register, "data": passing, "stage": stage, "synchroniser": synchroniser}
    kinds = {f"{prefix}_voted_{kind}": parts for kind, parts in kinds.items()}
    plain = dict.fromkeys(("parameter", "port", "edge", "taps"), "") | {"inputs": "d", "outputs": "q"}
    return {name: _MODULE.format(name=name, **plain | parts) for name, parts in kinds.items()}


def voted_register(prefix: str, kind: str, name: str, values: Sequence[object], **ports: str) -> str:
    """Return an instance of one `kind` of `voted_modules`, with those `values` of its parameters."""
    joined = ", ".join(f".{port}({net})" for port, net in ports.items())
    return f"{prefix}_voted_{kind} #({', '.join(map(str, values))}) {name} ({joined});"
