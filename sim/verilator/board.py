"""A Verilated board behind a pseudo-terminal, which a host can use as it would a serial port."""

import os
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .toolchain import build_program

DIVISOR = 3
"""Cycles in a bit: the fewest that the UART takes, since a simulation's time goes by the cycle."""


@contextmanager
def simulated_board(top: str, key: str, verilog: Callable[[], str]) -> Iterator[str]:
    """The name of the port. The module `top` has the pins `rx` and `tx`, and `key` changes whenever it does."""
    import tty  # Not on Windows, where the rest of the package should still import.

    program = build_program(top, key, verilog, Path(__file__).with_name("board.cpp"))
    ours, theirs = os.openpty()
    try:
        tty.setraw(theirs)
        with subprocess.Popen([program, str(ours), str(DIVISOR)], pass_fds=[ours]) as process:
            try:
                yield os.ttyname(theirs)
            finally:
                process.kill()
    finally:
        os.close(ours)
        os.close(theirs)
