"""Whole builds take minutes each, so they are in bench/hardware/resources.py."""

import re
import subprocess
import sys

import pytest

from multipulse import build
from multipulse.boards.catalogue import BOARDS
from multipulse.boards.flow import check_timing, write_project
from multipulse.boards.tools import count_resources
from multipulse.model import MultipulseError, Parameters


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "megahertz", "pll", "pins"),
    [
        ("ulx3s-85f", 50, "EHXPLLL", "G2 M1 L4 R1"),
        ("ecp5-5g-evn", 60, "EHXPLLL", "A10 P2 P3 G2"),
        ("arty-a7-100", 50, "MMCME2_BASE", "E3 A9 D10 C2"),
        ("kcu105", 50, "MMCME3_BASE", "G10 G25 K26 AN8"),
    ],
)
def test_a_project_has_its_pll_and_its_clock_serial_and_reset_pins(tmp_path, name, megahertz, pll, pins):
    clock = BOARDS[name].pll.frequency(50e6)
    design = write_project(BOARDS[name], Parameters(channels=1, pulses=2), clock, 921_600, tmp_path)
    constraints = next(path for path in tmp_path.iterdir() if path.suffix in (".lpf", ".xdc")).read_text()
    assert clock == megahertz * 1e6
    assert pll in (tmp_path / design).read_text()
    assert set(pins.split()) <= set(re.findall(r"\w+", constraints))
    assert re.search("FREQUENCY PORT|create_clock", constraints)


@pytest.mark.parametrize(
    ("board", "options", "reason"),
    [
        ("ulx3s", {}, "choose one of ulx3s-85f"),
        (
            "ulx3s-85f",
            {"parameters": Parameters(channels=128)},
            r"does not fit ulx3s-85f: it needs at least [0-9]+ block rams",
        ),
        ("ulx3s-85f", {"sample_period": 1e-7, "clock": 50e6}, "need a 160 MHz clock"),
        ("ulx3s-85f", {"parameters": Parameters(lanes=2)}, "serves one lane"),
        ("ulx3s-85f", {"baud": 20_000_000}, "cannot make 20000000 baud"),
    ],
)
def test_a_build_that_cannot_work_is_refused_at_once(tmp_path, board, options, reason):
    with pytest.raises(MultipulseError, match=reason):
        build(board, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_listing_the_boards_loads_neither_amaranth_nor_numpy():
    program = "import sys, multipulse.boards.catalogue; print(*{'amaranth', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == []


def test_missing_timing_is_an_error():
    report = {"fmax": {"clk": {"achieved": 48.27, "constraint": 50}}}
    assert check_timing("ulx3s-85f", report, 48e6) == 48.27
    with pytest.raises(MultipulseError, match=r"misses timing on ulx3s-85f: it reaches 48\.3 MHz"):
        check_timing("ulx3s-85f", report, 50e6)


def test_cells_count_by_what_they_take():
    cells = {"LUT2": 5, "LUT6": 1, "RAM32M16": 1, "FDRE": 3, "FDSE": 1, "RAMB36E2": 2, "RAMB18E2": 1, "DSP48E2": 7}
    assert count_resources(BOARDS["kcu105"].family, cells) == {
        "luts": 14,
        "flip_flops": 4,
        "multipliers": 7,
        "block_rams": 5,
    }
