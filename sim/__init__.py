"""Simulated detectors, and the Verilog simulated in Verilator under cocotb benches or C++ drivers."""

import lazy_loader

# `__init__.pyi` lists the public names. Each is imported when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
