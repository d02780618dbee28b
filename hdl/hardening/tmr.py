"""Triple modular redundancy (TMR): three copies of every register, and a majority vote.

The voted register is a Verilog module, which takes the place of each register as a hardened core is written. So it
reaches those of Amaranth's own library too, and a user can exchange it for a vendor's own.
"""

_KEEP = 'keep = 1, dont_touch = "true", syn_preserve = 1'
"""The attributes that stop Yosys, Vivado and Synplify from merging the copies."""

_MODULE = """\
// {job}
// Each copy's next value comes from the vote, so an upset lasts one cycle.
// Source: hdl/hardening/tmr.py
module {name} #(
  parameter WIDTH = 1{parameter}
) (
  input wire clk,{port}
  input wire [WIDTH - 1:0] d,
  output wire [WIDTH - 1:0] q
);

  (* {attributes} *) reg [WIDTH - 1:0] copy_0, copy_1, copy_2;

  assign q = (copy_0 & copy_1) | (copy_0 & copy_2) | (copy_1 & copy_2);

  (* keep = 1 *) always @(posedge clk{edge}) begin
    {behaviour}
  end
endmodule
"""
_LOAD = "copy_0 <= {0}; copy_1 <= {0}; copy_2 <= {0};"


def voted_modules(prefix: str) -> dict[str, str]:
    """Return the Verilog of the voted register and of the voted stage of a synchroniser, by their names."""
    register = {"job": "A register in three copies.", "attributes": _KEEP, "behaviour": _LOAD.format("d")}
    synchroniser = {
        "job": "A stage of a synchroniser in three copies, with an asynchronous reset.",
        "attributes": f'{_KEEP}, ASYNC_REG = "TRUE"',
        "parameter": ",\n  parameter [WIDTH - 1:0] RESET = 0",
        "port": "\n  input wire rst,",
        "edge": " or posedge rst",
        "behaviour": f"if (rst) begin {_LOAD.format('RESET')} end\n    else begin {_LOAD.format('d')} end",
    }
    kinds = {f"{prefix}_voted_register": register, f"{prefix}_voted_synchroniser": synchroniser}
    plain = dict.fromkeys(("parameter", "port", "edge"), "")
    return {name: _MODULE.format(name=name, **plain | parts) for name, parts in kinds.items()}


def voted_register(
    prefix: str, name: str, width: int, clock: str, d: str, q: str, reset: tuple[str, str] | None
) -> str:
    """Return an instance. Only a stage of a synchroniser has a `reset`, which is its signal and its value."""
    if reset is None:
        return f"{prefix}_voted_register #({width}) {name} (.clk({clock}), .q({q}), .d({d}));"
    ports = f".clk({clock}), .rst({reset[0]}), .q({q}), .d({d})"
    return f"{prefix}_voted_synchroniser #({width}, {reset[1]}) {name} ({ports});"
