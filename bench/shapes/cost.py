"""What each core takes of an ECP5-85, by synthesis, and how many events it can fit."""

from pathlib import Path
from tempfile import TemporaryDirectory

from multipulse.boards.flow import find_board, write_project
from multipulse.boards.tools import count_resources, synthesise
from multipulse.model import Parameters, link

BOARD, CLOCK = find_board("ulx3s-85f"), 50e6


def hardware_cost() -> None:
    for size, close in ((2, 1), (4, 1)):
        with TemporaryDirectory() as folder:
            source = write_project(
                BOARD, Parameters(basis_vectors=size, close_pairs=close), CLOCK, link.BAUD, Path(folder)
            )
            cells = synthesise(BOARD.family, source, source.partition(".")[0], Path(folder), "")
        print(f"K = {size}, close pairs {close}:", count_resources(BOARD.family, cells), flush=True)
