import re

import pytest

from multipulse.hdl.export.verilog import to_verilog
from multipulse.hdl.fit.solver import Solver
from multipulse.hdl.timing import check_rate
from multipulse.model import MultipulseError, Parameters


@pytest.mark.slow
def test_the_solver_is_a_ring_of_like_cells_joined_only_to_their_neighbours():
    verilog = to_verilog(Solver(Parameters(cells=5)), "solver")
    cells = re.findall(r"^module solver_cell_\d+ \((.*?)^endmodule", verilog, re.MULTILINE | re.DOTALL)
    assert len(cells) == 5
    assert len({tuple(sorted(re.findall(r" ([*+<>&|^-]+) ", cell))) for cell in cells}) == 1
    users = {}
    for index, ports in re.findall(r"solver_cell_(\d+) cell_\d+ \((.*?)\);", verilog, re.DOTALL):
        for port, net in re.findall(r"\.(\S+)\((.*?)\)", ports):
            if port not in ("clk", "rst"):
                users.setdefault(net, []).append(int(index))
    assert sum(len(cells) == 2 for cells in users.values()) == 3 * 4
    assert all(max(cells) - min(cells) <= 1 for cells in users.values())


def test_too_many_channels_for_the_clock_are_refused():
    check_rate(Parameters(channels=85), 5.12e-6, 100e6)
    check_rate(Parameters(channels=1024, lanes=2, sample_cycles=1), 5.12e-6, 100e6)
    with pytest.raises(MultipulseError, match="need a 101 MHz clock at 6 cycles a sample"):
        check_rate(Parameters(channels=86), 5.12e-6, 100e6)
