"""Telemetry read with ccsdspy, from the layout in docs/reference/formats.md and with none of our own code."""

import io

import ccsdspy
import numpy as np
from ccsdspy import PacketArray, PacketField
from ccsdspy.utils import split_by_apid

EVENT_BITS = {"channel": 12, "flags": 8, "offset": 26, "height": 24, "variance": 12, "baseline": 20, "prior_level": 18}
AMPLITUDES = {0: (), 2: ("amplitude_2",), 3: ("amplitude_2", "amplitude_3")}
SECONDARY = [PacketField(name, "uint", bits) for name, bits in (("version", 4), ("kind", 4), ("high", 16), ("low", 32))]


def crc16(data):
    crc = 0xFFFF
    for bit in np.unpackbits(np.frombuffer(data, np.uint8)).tolist():
        crc = (crc << 1 & 0xFFFF) ^ (0x1021 if crc >> 15 != bit else 0)
    return crc


def parse(telemetry, apid=0x100):
    """Return the events as tuples of the core's output words, and the housekeeping counters as arrays."""
    assert all(crc16(packet) == 0 for packet in ccsdspy.utils.iter_packet_bytes(io.BytesIO(telemetry)))
    streams = split_by_apid(io.BytesIO(telemetry), valid_apids=[apid, apid + 1])
    body = PacketArray(name="body", data_type="uint", bit_length=8, array_shape="expand")
    layout = ccsdspy.VariableLength([*SECONDARY, body, PacketField("crc", "uint", 16)])
    packets, events = layout.load(streams[apid], include_primary_header=True), []
    assert packets["CCSDS_SEQUENCE_COUNT"].tolist() == list(range(len(packets["body"])))
    headers = zip(*(packets[name].tolist() for name in ("kind", "high", "low")), strict=True)
    for (kind, high, low), records in zip(headers, packets["body"], strict=True):
        widths = EVENT_BITS | dict.fromkeys(AMPLITUDES[kind], 24)
        for record in np.unpackbits(records.astype(np.uint8)).reshape(-1, sum(widths.values())):
            fields = {}
            for name, bits in zip(widths, np.split(record, np.cumsum([*widths.values()])[:-1]), strict=True):
                negative = name not in ("channel", "flags", "variance") and bits[0]
                fields[name] = int("".join(map(str, bits)), 2) - (1 << len(bits) if negative else 0)
            arrival = 256 * (high << 32 | low) + fields["offset"]
            names = ("height", "variance", "baseline", "prior_level", "flags", *AMPLITUDES[kind])
            events.append((arrival, *(fields[name] for name in names)))
    counts = {
        "channel": 16,
        "triggers": 32,
        "events": 32,
        "flagged": 32,
        "l0": 16,
        "lost": 32,
        "l1": 16,
        "live": 32,
        "corrected": 32,
        "uncorrected": 16,
        "restarts": 16,
        "crc": 16,
    }
    housekeeping = ccsdspy.FixedLength(
        [*SECONDARY, *(PacketField(name, "uint", bits) for name, bits in counts.items())]
    )
    return events, housekeeping.load(streams[apid + 1])
