import io
import os

import numpy as np
import pytest
import serial

from bench.support.detector_files import FAST_PULSES, fast_calibration, real
from multipulse import emulate, fit, self_test
from multipulse.ground import link
from multipulse.model import Calibration, MultipulseError, Parameters, fit_fixed
from multipulse.model.spec import packets, registers
from multipulse.model.spec.link import DONE, REFUSED, Command

BOARD = Parameters(channels=2, pulses=3)


@pytest.fixture(scope="module")
def port():
    with emulate(BOARD) as name:
        yield name


@pytest.mark.slow
def test_real_records_through_the_serial_link_give_the_models_events(port, tmp_path):
    # The whole file takes minutes, so that is in bench/verification/replay.py.
    calibration, path = Calibration(channels=(fast_calibration(),)), tmp_path / "start_chan1.ljh"
    path.write_bytes(real(FAST_PULSES).read_bytes()[: -270 * (6 + 2 * 1024)])
    events = fit(path, calibration, engine="board", port=port)
    assert len(events) >= 30
    np.testing.assert_array_equal(events, fit(path, calibration, engine="fixed", parameters=BOARD))


@pytest.mark.slow
def test_the_built_in_source_passes_the_self_test(port):
    assert self_test(port, frames=8000) >= 10


@pytest.mark.slow
def test_a_new_host_takes_over_from_one_that_stopped_in_mid_command(port, detector, calibration):
    with serial.Serial(port) as device:
        device.write(bytes([Command.SAMPLES, 0, 0, 0, 0, 0, 0, 200, 1, 2, 3]))
    recordings = [detector.observe(3000 + 500 * n, 400, channel=n).recording for n in range(2)]
    with link.connect(port) as board:
        assert board.parameters == BOARD
        tables = board.replay([(recording, calibration) for recording in recordings], None)
    for recording, events in zip(recordings, tables, strict=True):
        np.testing.assert_array_equal(events, fit_fixed(recording, calibration, BOARD))


@pytest.mark.slow
def test_a_byte_damaged_on_the_way_is_noticed(port):
    with link.connect(port) as board, pytest.raises(MultipulseError, match="damaged on the link"):
        write = board._device.write
        board._device.write = lambda command: write(command[:-1] + bytes([command[-1] ^ 1]))
        board.read("identity")


@pytest.mark.slow
def test_too_many_channels_for_the_board_are_refused(port, calibration):
    with link.connect(port) as board, pytest.raises(MultipulseError, match="3 channels to load, but the core has 2"):
        board.load([calibration] * 3)


def test_a_board_that_refuses_the_sizes_of_the_options_is_taken_to_lack_them():
    plain = Parameters(channels=5, smoothing=0, phases=0, full_range=0)
    words = {4 * register.address: register.reset for register in registers.controls(plain).values()}
    known = {address: word for address, word in words.items() if address <= 4 * 0x35}

    class Board(io.BytesIO):
        port = "board"

        def write(self, command):
            command = command[-8:]
            address = int.from_bytes(command[1:4])
            value = command[4:] if command[0] == Command.RESET else known.get(address, 0).to_bytes(4)
            self.seek(0)
            super().write(bytes([DONE if address in known else REFUSED]) + value + packets.crc(command).to_bytes(2))
            self.seek(0)

        def read_until(self, _):
            return self.read()

    assert link.Link(Board()).parameters == plain


def test_a_silent_or_missing_port_is_reported(monkeypatch, tmp_path):
    monkeypatch.setattr(link, "PATIENCE", 0.2)
    ends = os.openpty()
    for name, cause in (
        (os.ttyname(ends[1]), "no multipulse board answers"),
        (str(tmp_path / "tty"), "cannot be opened"),
    ):
        with pytest.raises(MultipulseError, match=f"{name}: {cause}"), link.connect(name):
            pass
    for end in ends:
        os.close(end)
