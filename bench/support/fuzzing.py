"""Good files of every kind that the commands read, and seeded ways to damage them."""

import json
import re
import shutil
from dataclasses import asdict
from random import Random

import numpy as np

from bench.support.array_files import write_hdf5, write_records
from bench.support.detector_files import write_ljh, write_ljh3
from bench.support.event_tables import made_up_events
from bench.support.peer_parser import crc16
from multipulse import calibrate, correct, decode, fit, spectrum
from multipulse.ground import write_calibration, write_events
from multipulse.ground.files.core import read_parameters
from multipulse.model import Calibration, MultipulseError, Parameters

_CONTAINERS = ("stored.npz", "packed.npz", "plain.h5", "packed.h5", "tessim.fits", "xifusim.fits")
# Each file, and what a user would do with it. `path` is the damaged copy, and `data` is the folder of good files.
USES = {
    **dict.fromkeys(
        ("v20_chan0.ljh", "v21_chan0.ljh", "v22_chan0.ljh", "v3_chan0.ljh3", "samples.npy", *_CONTAINERS),
        lambda path, data, engine: fit(path, data / "cal.json", engine=engine, workers=1),
    ),
    **dict.fromkeys(
        ("pulses.npy", "volts.npy", "pulses_chan0.ljh"),
        lambda path, data, engine: calibrate(path, sample_period=12.8e-6, order=1, workers=1),
    ),
    "cal.json": lambda path, data, engine: fit(data / "v22_chan0.ljh", path, engine=engine, workers=1),
    "core.json": lambda path, data, engine: fit(
        data / "v22_chan0.ljh", data / "cal.json", engine=engine, parameters=read_parameters(path), workers=1
    ),
    "run_experiment_state.txt": lambda path, data, engine: fit(
        shutil.copy(data / "v22_chan0.ljh", path.with_name("run_chan0.ljh")),
        data / "cal.json",
        path.with_name("labelled.fits"),
        workers=1,
    ),
    **dict.fromkeys(
        ("events.csv", "events.parquet", "events.fits"),
        lambda path, data, engine: spectrum(_corrected(path, data)),
    ),
    "corrections.json": lambda path, data, engine: correct(data / "events.csv", corrections=path),
    "scale.json": lambda path, data, engine: spectrum(data / "events.csv", lines=1000, scale=path),
    "packets.bin": lambda path, data, engine: decode(path, data / "cal.json"),
}
_NUMBERS = (0, -1, 1, 2, 3, 63, 4096, 65535, 2**31, 2**63, 10**30, 0.5, 1e-9, 1e-300, 1e300, -1e300)
_VALUES = (*_NUMBERS, float("nan"), float("inf"), None, True, "", "é", [], {}, [[]])


def _corrected(path, data):
    output = path.with_name(f"corrected_{path.name}")
    correct(path, output, corrections=data / "corrections.json")
    return output


def write_good_files(folder, detector, calibration):
    samples, period = detector.observe(9000, rate=250).recording.samples, detector.sample_period
    starts = [0, 1000, 2000, 2900, 5000, 6000, 7000]
    for minor in range(3):
        write_ljh(folder / f"v2{minor}_chan0.ljh", samples, starts, 1000, version=f"2.{minor}.0", period=period)
    write_ljh3(folder / "v3_chan0.ljh3", samples, [(start, 1000) for start in starts], period)
    np.save(folder / "samples.npy", samples.astype("f4"))
    np.save(folder / "pulses.npy", samples.astype("u2"))
    np.save(folder / "volts.npy", (samples * 1e-4).astype("f4"))
    np.savez(folder / "stored.npz", chan0=samples.astype("u2"), firstFrameIndex=[0])
    np.savez_compressed(folder / "packed.npz", samples.astype("f4")[None])
    write_hdf5(folder / "plain.h5", {"run/samples": samples.astype("f4")})
    write_hdf5(folder / "packed.h5", {"chan0": samples.astype("u2")}, compression="gzip", chunks=(2000,))
    rows = [(start * period, samples[start : start + 1000], 0) for start in starts]
    write_records(folder / "tessim.fits", rows, DELTAT=period)
    extend = [0, 0, 0, 0, 300, 0, 0]
    write_records(folder / "xifusim.fits", rows, "1PJ", "TESRECORDS", extend, TCLOCK=period / 100, DEC_FAC=100)
    write_ljh(folder / "pulses_chan0.ljh", samples, starts, 1000, period=period)
    write_calibration(Calibration(channels=(calibration,)), folder / "cal.json")
    (folder / "core.json").write_text(json.dumps({"parameters": asdict(Parameters())}))
    (folder / "run_experiment_state.txt").write_text("# ns, label\n1000000000000, START\n1000050000000, Mn\n")
    events = made_up_events(400)[0]
    events["height"] *= 1 - 2e-6 * events["prior_level"]
    for suffix in ("csv", "parquet", "fits"):
        write_events(events, folder / f"events.{suffix}")
    events["height"] *= 1 + 1e-3 * events["time"]
    correct(events, save=folder / "corrections.json")
    spectrum(events, lines=[1000, 700], save=folder / "scale.json")
    (folder / "packets.bin").write_bytes(b"".join(_packet(n, bytes(15 * n)) for n in range(1, 6)))


def _packet(sequence, body, kind=0):
    body = bytes([0x10 + kind]) + sequence.to_bytes(6) + body
    start = b"\x09\x00" + (0xC000 + sequence).to_bytes(2) + (len(body) + 1).to_bytes(2) + body
    return start + crc16(start).to_bytes(2)


def _damage_bytes(content, random):
    """Cut, insert or overwrite bytes, mostly near either end, where the headers and footers are."""
    reach = min(random.choice([200, 1000, 7000, len(content)]), len(content))
    at = random.randrange(reach + 1)
    at, size = at if random.random() < 0.7 else len(content) - at, random.choice([1, 1, 2, 4, 8, 100])
    patch = random.choice([random.randbytes(size), bytes(size), b"\xff" * size, b"\x7f" * size])
    return random.choice(
        [
            content[:at],
            content[:at] + content[at + size :],
            content[:at] + patch + content[at:],
            *[content[:at] + patch + content[at + size :]] * 3,
        ]
    )


def _change_a_number(content, random):
    """Replace a number in a header or a table. It is padded to the old length, as some formats count their bytes."""
    found = list(re.finditer(rb"[0-9][-+.e0-9]*", content[: random.choice([400, 7000])]))
    if not found:
        return content
    number = random.choice(found)
    new = str(random.choice((*_NUMBERS, "nan", "inf"))).encode().rjust(len(number[0]))
    return content[: number.start()] + new + content[number.end() :]


def _change_a_value(node, random):
    """Change or delete a value in a JSON tree. Each key is as likely as its neighbours, however long its array is."""
    if not node or not isinstance(node, dict | list) or random.random() < 0.04:
        if type(node) in (int, float) and random.random() < 0.5:
            return type(node)(node * random.choice([-1, 0.01, 0.5, 2, 30, 1000]))
        return random.choice(_VALUES)
    key = random.choice(list(node) if isinstance(node, dict) else range(len(node)))
    key = next((name for name in ("channels", "parameters") if name in node and random.random() < 0.9), key)
    if random.random() < 0.04:
        del node[key]
    else:
        node[key] = _change_a_value(node[key], random)
    return node


def mutated(name, content, random):
    """Return a damaged copy of a file's content."""
    if name.endswith(".json") and random.random() < 0.85:
        return json.dumps(_change_a_value(json.loads(content), random)).encode()
    if name == "packets.bin" and random.random() < 0.5:
        # Damage that the CRC does not show.
        kind = random.randrange(2)
        return content + _packet(random.randrange(1 << 14), bytes(2) + random.randbytes((13, 32)[kind]), kind)
    for _ in range(random.choice([1, 1, 2, 5])):
        content = random.choice([_damage_bytes, _change_a_number])(content, random)
    return content


def try_mutation(name, seed, data, scratch):
    """Return the message with which a damaged copy is refused, or None if it is used. Other errors pass through."""
    random = Random(f"{name} {seed}")
    (scratch / name).write_bytes(mutated(name, (data / name).read_bytes(), random))
    try:
        USES[name](scratch / name, data, random.choice(["float", "fixed"]))
    except MultipulseError as error:
        return str(error)
    return None
