"""The Verilog, and the other files that `multipulse generate` writes."""
