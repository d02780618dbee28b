"""The specification of the core, to the bit, in plain numpy and Python. Start reading at `core`.

It is written to be read, and is slow. The Verilog and the compiled `fixed` engine are both checked against it. Each
block has the same path here as under `hdl/` and `model/engines/`, and shares no arithmetic with either.
"""
