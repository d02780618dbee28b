"""A Verilated board behind a pseudo-terminal, which a host can use as it would a serial port."""

import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .toolchain import build_program

CLOCK = 50e6
"""The clock, in hertz, that the simulated board says it has."""
DIVISOR = 3
"""Clock cycles in a serial bit. This is the fewest that the UART allows, since every cycle takes time to simulate."""


@contextmanager
def simulated_board(top: str, key: str, verilog: Callable[[], str], samples: np.ndarray) -> Iterator[str]:
    """Run the Verilog module `top`, which has the ports of a bridge, and yield the name of its serial port.

    `key` must change whenever the Verilog does. Its ADCs play `samples`, which has a row for each channel.
    """
    import tty  # Not on Windows, where the rest of the package should still import.

    program = build_program(top, key, verilog, Path(__file__).with_name("board.cpp"))
    board_end, host_end = os.openpty()
    try:
        tty.setraw(host_end)
        with tempfile.NamedTemporaryFile(prefix="multipulse-") as file:
            samples.T.astype(np.uint16).tofile(file.name)
            arguments = map(str, (board_end, DIVISOR, len(samples), file.name))
            with subprocess.Popen([program, *arguments], pass_fds=[board_end]) as process:
                try:
                    yield os.ttyname(host_end)
                finally:
                    process.kill()
    finally:
        os.close(board_end)
        os.close(host_end)
