from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.support.peer_parser import crc16
from multipulse import decode
from multipulse.ground.files.telemetry import Packets
from multipulse.model import Calibration, Flag, MultipulseError
from multipulse.model.spec.packets import HOUSEKEEPING, HOUSEKEEPING_KIND


def packet(sequence, events=3, time=None, apid=256):
    """Events of channel 0 at samples 1000 × sequence + 0, -1, -2..., with height -2.5 and sigma 2."""
    fields = [(0, 12), (8, 8), (None, 26), (-160, 24), (5 * 128 + 128, 12), (4 * 4000, 20), (21, 18)]
    bits = "".join(f"{(-256 * n if v is None else v) % 2**w:0{w}b}" for n in range(events) for v, w in fields)
    body = b"\x10" + (1000 * sequence if time is None else time).to_bytes(6) + int(bits, 2).to_bytes(15 * events)
    start = (0x800 + apid).to_bytes(2) + (0xC000 + sequence % 2**14).to_bytes(2) + (len(body) + 1).to_bytes(2) + body
    return start + crc16(start).to_bytes(2)


def test_decodes_the_documented_layout(tmp_path, calibration):
    (tmp_path / "t.bin").write_bytes(packet(1) + packet(2, 1))
    telemetry = decode(tmp_path / "t.bin", Calibration(channels=(calibration.model_copy(update={"channel": 41}),)))
    assert telemetry.events["sample"].tolist() == [1000, 999, 998, 2000]
    assert telemetry.events[0].item() == pytest.approx((41, 1000, 12.8e-3, -2.5, 2, 4000, 10.5, 8), rel=0.003)
    assert (telemetry.packets, telemetry.missing_packets, telemetry.damaged_bytes) == (2, 0, 0)


def test_events_after_the_watchdog_restarted_a_lane_are_flagged_as_their_times_begin_again(tmp_path, caplog):
    def housekeeping(sequence, restarts):
        bits = "".join(f"{restarts * (name == 'restarts'):0{width}b}" for name, width in HOUSEKEEPING.items())
        body = bytes([0x10 + HOUSEKEEPING_KIND]) + bytes(6) + int(bits, 2).to_bytes(len(bits) // 8)
        start = (0x800 + 257).to_bytes(2) + (0xC000 + sequence).to_bytes(2) + (len(body) + 1).to_bytes(2) + body
        return start + crc16(start).to_bytes(2)

    (tmp_path / "t.bin").write_bytes(housekeeping(0, 0) + packet(5, 1) + housekeeping(1, 1) + packet(6, 1, time=40))
    assert (decode(tmp_path / "t.bin").events["flags"] & Flag.UPSET != 0).tolist() == [False, True]
    assert "restart" in caplog.text


@given(start=st.integers(0, 59), removed=st.integers(0, 60), junk=st.binary(max_size=80))
def test_damage_costs_only_the_damaged_packet(start, removed, junk):
    damaged = packet(6)[:start] + junk + packet(6)[start + removed :]
    found = Packets()
    found.read(packet(5) + damaged + packet(7) + packet(8)[:-1])
    survived = packet(6) in damaged
    assert set(found.words[0]["arrival"][::3] // 256_000) == {5, 7} | ({6} if survived else set())
    assert found.missing == (not survived)
    assert found.damaged_bytes == len(damaged) - 60 * survived + 59


def test_sequence_counts_wrap():
    found = Packets()
    found.read(b"".join(map(packet, [16382, 16383, 16384, 16387])))
    assert (found.count, found.missing, found.restarts) == (4, 2, 0)


@pytest.mark.parametrize("bits", [20, 40, 48])
def test_sample_numbers_go_on_through_rollovers_but_not_through_a_reset(bits):
    times = [(2**bits // 3) * n + 1 for n in range(8)] + [3 * 2**bits - 9, 3 * 2**bits + 1]
    found = Packets()
    found.read(b"".join(packet(n + 1, 3, time % 2**bits) for n, time in enumerate(times)) + packet(0, 1, 77))
    assert (found.words[0]["arrival"] // 256).tolist() == [time - n for time in times for n in range(3)] + [77]


@pytest.mark.parametrize("content", [b"", np.random.default_rng(0).bytes(100_000)], ids=["empty", "random"])
def test_a_file_without_packets_is_refused(tmp_path, content):
    (tmp_path / "t.bin").write_bytes(content)
    with pytest.raises(MultipulseError, match=r"t\.bin: holds no undamaged"):
        decode(tmp_path / "t.bin")


def foreign(apid, size):
    return apid.to_bytes(2) + b"\xc0\x00" + (size - 1).to_bytes(2) + bytes(size)


def test_other_packets_are_counted_apart_and_are_not_damage(tmp_path, caplog):
    between = foreign(0x7FF, 10) + packet(3, apid=77) + foreign(0x1812, 300)
    (tmp_path / "t.bin").write_bytes(between + packet(1) + packet(1, apid=258) + between + packet(2) + between)
    for apids, count, others in (((), 9, {}), (256, 6, {258: 1}), ([256, 258], 9, {})):
        found = decode(tmp_path / "t.bin", sample_period=1, apids=apids)
        assert (len(found.events), found.damaged_bytes, found.missing_packets) == (count, 0, 0)
        assert found.other_packets == {0x7FF: 3, 77: 3, 0x12: 3} | others
    assert "left out packets like ours with the APIDs [77]" in caplog.text
    assert "channel 0 comes from several of the APIDs" in caplog.text


def test_a_core_with_its_own_apid_needs_no_option_but_a_wrong_or_reserved_one_is_refused(tmp_path):
    (tmp_path / "t.bin").write_bytes(packet(1, apid=77))
    assert len(decode(tmp_path / "t.bin").events) == 3
    for apid, cause in ((78, r"but some with \[77\]"), (2039, "reserved"), (2047, "reserved"), (-1, "from 0")):
        with pytest.raises(MultipulseError, match=cause):
            decode(tmp_path / "t.bin", apids=apid)


@pytest.mark.parametrize(("vectors", "apids"), [(2, [256]), (3, [256]), (4, [256, 300])])
def test_another_parser_decodes_the_cores_packets_from_the_xtce_description(tmp_path, vectors, apids):
    parser = pytest.importorskip("space_packet_parser")
    path = Path(__file__).parents[1] / f"released/ab42545/files/packets-{vectors}.bin"
    ours = decode(path, sample_period=1, apids=apids, xtce=tmp_path / "packets.xml")
    description = parser.load_xtce(tmp_path / "packets.xml")
    parsed = [description.parse_bytes(packet) for packet in parser.ccsds_generator(path.read_bytes())]
    names = ("channel", "height", "baseline", "prior_level", "flags", "amplitude_2", "amplitude_3")[: 3 + vectors]
    events = [
        (packet["time"] + packet[f"event_{n}_offset"], *(packet[f"event_{n}_{name}"] for name in names))
        for packet in parsed
        for n in range(1, 65)
        if f"event_{n}_height" in packet
    ]
    assert sorted(events) == sorted(ours.events[["sample", *names]].tolist())
    assert [p["housekeeping_live"] for p in parsed if p["kind"] == 1] == ours.housekeeping["live"].tolist()
    assert len(events) > 5 and all("crc" in packet for packet in parsed)
