"""Whole builds, with a tiny design in place of the core, so that the real tools take seconds."""

import json
import time
from contextlib import nullcontext
from pathlib import Path

import pytest

from multipulse import build
from multipulse.api.building import describe_build
from multipulse.api.support.progress import Progress
from multipulse.boards import flow, project, tools
from multipulse.model import MultipulseError, Parameters

GUIDE = (Path(__file__).parents[2] / "docs/guides/boards.md").read_text("utf-8")
GUIDES_BOARD = GUIDE.partition("```toml\n")[2].partition("```")[0]
PROCESSOR = """
module multipulse(input clk, input signed [17:0] a, b, output reg signed [47:0] y, z);
  reg signed [17:0] p, q, word, words[0:1023];
  always @(posedge clk) begin
    p <= p + a; q <= b; words[p[9:0]] <= q; word <= words[q[9:0]];
    y <= (word ^ q) * (p ^ q);
    z <= z + p * q;
  end
endmodule
"""
BRIDGE = """
module multipulse_bridge(input clk, rst, rx, adc_clock, adc_frame, spi_cipo, input [15:0] adc_data,
                         output tx, adc_run, spi_selected, spi_sclk, spi_copi, output [2:0] leds);
  reg [23:0] count;
  always @(posedge clk) count <= rst ? 0 : count + rx;
  assign {leds, tx, adc_run, spi_selected, spi_sclk, spi_copi} = count[23:16];
endmodule
"""


class Steps(Progress):
    def __init__(self):
        self.titles = []

    def step(self, description, total=None):
        self.titles.append(description)
        return nullcontext()


@pytest.fixture(autouse=True)
def _tiny_designs(monkeypatch):
    monkeypatch.setattr(project, "to_verilog", lambda *_: BRIDGE)
    monkeypatch.setattr(flow, "processor_verilog", lambda _: PROCESSOR)


@pytest.fixture
def script(monkeypatch):
    """Stands in for the tools. Fill it with the MHz that each seed reaches, or None for one that runs out of time."""
    reached = {}

    def run_tool(tool, arguments, folder, *_):
        given = dict(zip(arguments, arguments[1:], strict=False))  # noqa: RUF007
        if tool == "ecppack":
            return (folder / given["--bit"]).write_text((folder / given["--input"]).read_text())
        for option in given.keys() & {"--log", "--textcfg"}:
            (folder / given[option]).write_text(given["--seed"])
        if (mhz := reached[int(given["--seed"])]) is None:
            raise tools.OutOfTime
        return (folder / given["--report"]).write_text(json.dumps({"fmax": {"clk": {"achieved": mhz}}}))

    def synthesise(family, sources, top, folder):
        (folder / "netlist.json").write_text('{"modules": {"m": {"attributes": {"top": 1}, "cells": {}}}}')
        return reached.get("cells", {})

    monkeypatch.setattr(flow, "run_tool", run_tool)
    monkeypatch.setattr(flow, "synthesise", synthesise)
    return reached


def names(folder):
    return {path.name for path in folder.iterdir()}


@pytest.mark.long
def test_an_ecp5_is_routed_at_the_clock_that_nextpnr_works_out_from_the_pll(tmp_path):
    report = build("ulx3s-85f", tmp_path, Parameters(), clock=90e6, progress=(steps := Steps()))
    (timing,) = json.loads((tmp_path / "timing.json").read_text())["fmax"].values()
    assert "Derived frequency constraint of 90.0 MHz" in (tmp_path / "routing.log").read_text()
    assert report["fmax_mhz"] == pytest.approx(timing["achieved"], abs=0.01)
    assert (report["seed"], report["clock_mhz"], len(report["attempts"])) == (1, 90, 1)
    assert steps.titles[-1].startswith("Seed 1 (try 1 of 3)") and "connections to go" in steps.titles[-1]
    logs = {"routing.log", "synthesis.log", "timing.json", "report.json"}
    assert names(tmp_path) == {"multipulse_board.bit", "multipulse_board.lpf", "multipulse_bridge.v", *logs}


@pytest.mark.long
def test_the_board_in_the_guides_file_gets_a_bitstream_for_its_own_device(tmp_path):
    (tmp_path / "mine.toml").write_text(GUIDES_BOARD)
    report = build(tmp_path / "mine.toml", tmp_path / "out", Parameters(channels=1))
    assert report["meets_clock"] and b"LFE5U-45F-7CABGA256" in (tmp_path / "out/multipulse_board.bit").read_bytes()


@pytest.mark.long
def test_certus_nx_is_routed_and_the_report_says_what_is_not_timed(tmp_path):
    report = build("certus-nx", tmp_path, Parameters())
    assert report["routed"] and report["meets_clock"] and report["resources"]["multipliers"] == 2
    assert "Not timed: paths through a multiplier that is fused with an adder (there are 1)" in describe_build(report)
    # The path from the block RAM through the plain multiplier is timed, and is the longest.
    path = json.loads((tmp_path / "timing.json").read_text())["critical_paths"][0]["path"]
    assert path[0]["from"]["port"].startswith("DO") and any("MULT18_CORE" in hop["to"]["cell"] for hop in path)


def test_a_tool_that_does_not_end_is_stopped_and_leaves_nothing(tmp_path, monkeypatch):
    source = (
        "import tempfile, time\ndef run(_):\n    print(tempfile.mkdtemp(), file=open('made', 'w'))\n    time.sleep(600)"
    )
    (tmp_path / "endless.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(tools._TOOLS, "endless", ("endless", "run"))
    start, looks = time.monotonic(), []
    with pytest.raises(tools.OutOfTime):
        tools.run_tool("endless", [], tmp_path, 1.5, lambda: looks.append(1))
    assert looks and time.monotonic() - start < 300
    assert not any(Path(made.read_text().strip()).exists() for made in tmp_path.glob("made") if made.read_text())


def test_further_seeds_are_tried_until_one_meets_timing(tmp_path, script):
    script |= {5: 79.999, 6: None, 7: 81.5}
    report = build("ulx3s-85f", tmp_path, Parameters(), clock=80e6, seed=5, seeds=4)
    assert [(tried["seed"], tried["fmax_mhz"]) for tried in report["attempts"]] == [(5, 79.99), (6, None), (7, 81.5)]
    assert (report["seed"], report["fmax_mhz"]) == (7, 81.5)
    assert {(tmp_path / name).read_text() for name in ("multipulse_board.bit", "routing.log")} == {"7"}


@pytest.mark.parametrize(
    ("reached", "reason"),
    [
        ({1: 48.25, 2: None}, "misses timing on ulx3s-85f at 50 MHz: seed 1 reached 48.25 MHz, seed 2 ran out of time"),
        ({1: None, 2: None}, "did not end: .* raise --route-minutes"),
    ],
)
def test_a_bitstream_that_no_seed_routes_in_time_is_refused(tmp_path, script, reached, reason):
    script |= reached
    with pytest.raises(MultipulseError, match=reason):
        build("ulx3s-85f", tmp_path / "out", Parameters(), clock=50e6, seeds=2)
    assert not names(tmp_path)


def test_a_slow_core_for_certus_nx_keeps_its_best_seed_and_is_said_to_miss(tmp_path, script, caplog):
    script |= {1: 40.0, 2: 45.0, 3: None}
    report = build("certus-nx", tmp_path, Parameters())
    assert (report["seed"], report["meets_clock"], (tmp_path / "routing.log").read_text()) == (2, False, "2")
    assert "misses timing" in caplog.text and "MISSES its clock of 50 MHz" in describe_build(report)


@pytest.mark.parametrize(
    ("lanes", "happens", "reason"),
    [
        (1, {"cells": {"MULT18X18": 57}}, "needs 57 multipliers, and there are 56"),
        (2, {}, "only one of the 2 lanes"),
        (1, dict.fromkeys((1, 2, 3)), "did not end"),
    ],
)
def test_a_core_that_certus_nx_cannot_route_still_gets_its_report(tmp_path, script, caplog, lanes, happens, reason):
    script |= happens
    report = build("certus-nx", tmp_path, Parameters(lanes=lanes))
    assert not report["routed"] and reason in report["not_routed"] and reason in caplog.text
    assert names(tmp_path) == {"multipulse.v", "report.json"}
