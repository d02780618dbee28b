"""Building the Verilog in Verilator, and the C++ drivers that feed it."""
