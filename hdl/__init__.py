"""The pulse processor as Amaranth components. Its interface to users is the generated Verilog."""

__all__: list[str] = []
