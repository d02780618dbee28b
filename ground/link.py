"""The host's end of the serial link to a board. `model.spec.link` has the protocol."""

import secrets
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from itertools import pairwise, zip_longest

import numpy as np
import serial

from ..model.engines.streaming import feed, words_to_events
from ..model.fixed.io.image import load_sequence
from ..model.spec import link, packets, registers
from ..model.spec.calibration import ChannelCalibration
from ..model.spec.errors import MultipulseError
from ..model.spec.events import EXTRAS, WORDS, Table, extended
from ..model.spec.link import Command
from ..model.spec.parameters import OPTIONAL, Parameters
from ..model.spec.stream import Advance, Block, Recording
from .files.telemetry import Packets

PATIENCE = 10.0
"""Seconds of silence after which a board counts as gone."""


class _RefusedError(MultipulseError):
    """The board understood a command, but its core refused it."""


@contextmanager
def connect(port: str, baud: int = link.BAUD) -> Iterator["Link"]:
    """Open the serial port, reset the board, and yield the link to it."""
    try:
        device = serial.Serial(port, baud, timeout=PATIENCE, write_timeout=PATIENCE, exclusive=True)
    except (serial.SerialException, ValueError) as error:
        raise MultipulseError(f"{port}: cannot be opened as a serial port ({error})") from None
    try:
        with device:
            yield Link(device)
    except serial.SerialException as error:
        raise MultipulseError(f"{port}: the link failed ({error})") from None


class Link:
    """Sends commands to a board, and gathers the telemetry that comes back between the replies.

    Commands go out without waiting for replies, as far as the board's buffer allows. Every reply's CRC is checked.
    """

    def __init__(self, device: serial.Serial) -> None:
        self._device = device
        self._unanswered: deque[bytes] = deque()
        self._values: deque[int] = deque(maxlen=link.RECORD_SAMPLES // 2)
        self.telemetry = bytearray()
        self._reset()
        self._map = registers.register_map(Parameters())
        if self.read("identity") != registers.IDENTITY:
            raise self._error("the board's firmware is of another release; build and load it again")
        self.parameters = Parameters(**{field.name: self._size(field.name) for field in fields(Parameters)})

    def _size(self, name: str) -> int:
        try:
            return self.read(f"size_{name}")
        except _RefusedError:
            if name in OPTIONAL:
                return OPTIONAL[name]
            raise

    def _error(self, cause: str) -> MultipulseError:
        return MultipulseError(f"{self._device.port}: {cause}")

    def _reset(self) -> None:
        """Reset the board, and discard whatever it sends before the reply, which repeats our random nonce."""
        nonce = secrets.token_bytes(4)
        command = bytes([Command.RESET, 0, 0, 0]) + nonce
        self._device.write(bytes(link.COMMAND_BYTES + 2 * link.MOST_SAMPLES) + command)
        reply = bytes([link.DONE]) + nonce + packets.crc(command).to_bytes(2)
        if not self._device.read_until(reply).endswith(reply):
            raise self._error("no multipulse board answers; check the bitstream, the port and --baud")

    def _receive(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            if not (more := self._device.read(count - len(data))):
                raise self._error("the board has stopped answering")
            data += more
        return data

    def _await_reply(self) -> None:
        """Check the reply to the oldest unanswered command, and keep any telemetry packets that come before it."""
        damaged = self._error("bytes were damaged on the link; check the cable, or build with a lower --baud")
        while (first := self._receive(1))[0] not in (link.DONE, link.REFUSED):
            packet = first + self._receive(packets.PRIMARY_BYTES - 1)
            length = int.from_bytes(packet[-2:])
            if length > packets.data_length(packets.MOST_EVENTS * packets.size(packets.event_part(EXTRAS))):
                raise damaged
            packet += self._receive(length + 1)
            if packets.crc(packet):
                raise damaged
            self.telemetry += packet
        reply, command = self._receive(link.REPLY_BYTES - 1), self._unanswered.popleft()
        if int.from_bytes(reply[4:]) != packets.crc(command):
            raise damaged
        if first[0] == link.REFUSED:
            what = f"{Command(command[0]).name} {int.from_bytes(command[1:4]):#x}"
            raise _RefusedError(f"{self._device.port}: the board refused {what}")
        self._values.append(int.from_bytes(reply[:4]))

    def send(self, code: Command, target: int, value: int = 0, data: bytes = b"") -> None:
        command = bytes([code]) + target.to_bytes(3) + value.to_bytes(4) + data
        while len(command) + sum(map(len, self._unanswered)) > link.BUFFER_BYTES:
            self._await_reply()
        self._device.write(command)
        self._unanswered.append(command)

    def write(self, name: str, value: int) -> None:
        self.send(Command.WRITE, 4 * self._map[name].address, value)

    def _await_all(self) -> None:
        while self._unanswered:
            self._await_reply()

    def ask(self, code: Command, target: int, value: int = 0) -> int:
        self.send(code, target, value)
        self._await_all()
        return self._values[-1]

    def read(self, name: str) -> int:
        return self.ask(Command.READ, 4 * self._map[name].address)

    def load(self, calibrations: Sequence[ChannelCalibration]) -> None:
        try:
            writes = load_sequence(calibrations, self.parameters)
        except MultipulseError as error:
            raise self._error(str(error)) from None
        for address, value in writes:
            self.send(Command.WRITE, address, value)

    def stream(self, slot: int, block: Block) -> None:
        """Send samples to the core's channel number `slot`. A command can mark a break only at its first sample."""
        for first, last in pairwise(sorted({0, *np.flatnonzero(block.breaks).tolist(), len(block.samples)})):
            for start in range(first, last, link.MOST_SAMPLES):
                samples = block.samples[start : min(start + link.MOST_SAMPLES, last)]
                value = int(block.breaks[start]) << 8 | len(samples)
                self.send(Command.SAMPLES, slot, value, samples.astype(">u2").tobytes())

    def most_channels(self, source: str) -> int:
        return min(self.parameters.channels, link.CONVERTER_INPUTS) if source == "spi" else self.parameters.channels

    def listen(self, source: str, channels: int, sample_period: float) -> None:
        """Start the input "pins" or "spi", which gives each of so many `channels` a sample every `sample_period`."""
        if source not in ("pins", "spi"):
            raise MultipulseError(f"there is no source {source!r}; choose pins or spi")
        if not 1 <= channels <= self.most_channels(source):
            raise self._error(f"the source {source} has 1 to {self.most_channels(source)} channels, not {channels}")
        try:
            clock, value = self.ask(Command.INPUT, link.Input.BUILT_IN), 0
            if source == "spi":
                value = channels - 1 << 24 | self._interval(clock, channels, sample_period)
            self.ask(Command.INPUT, link.Input[source.upper()], value)
        except _RefusedError:
            raise self._error(f"the board has no source {source}, or its firmware is older; build it again") from None

    def _interval(self, clock: int, channels: int, sample_period: float) -> int:
        """Return the cycles between two conversions. A period that they cannot make would give wrong times."""
        cycles, least = sample_period * clock / channels, link.CONVERTER_HALVES * link.converter_half(clock)
        nearest = round(min(cycles, (1 << 24) - 1)) if cycles > least else least
        if not abs(nearest - cycles) <= 1e-6 * nearest:
            raise self._error(
                f"with {channels} channels the converter cannot make a sample period of {sample_period * 1e6:g}us; "
                f"the nearest is {nearest * channels / clock * 1e6:.8g}us"
            )
        return nearest

    def record(self, channel: int) -> np.ndarray:
        """Return the next `RECORD_SAMPLES` samples of a channel."""
        self.ask(Command.RECORD, channel, 1)
        filled, moved = 0, time.monotonic()
        while (now := self.ask(Command.RECORD, channel)) < link.RECORD_SAMPLES:
            filled, moved = now, self._last_moved(now > filled, moved, channel)
        for pair in range(link.RECORD_SAMPLES // 2):
            self.send(Command.FETCH, pair)
        self._await_all()
        return np.array(self._values, ">u4").view(">u2").astype(np.uint16)

    def _last_moved(self, moving: bool, before: float, channel: int) -> float:
        if not moving and time.monotonic() > before + PATIENCE:
            raise self._error(f"no samples come for channel {channel}; check the ADC's clock and its frame mark")
        return time.monotonic() if moving else before

    def counts(self, channels: int, seconds: float) -> Iterator[np.ndarray]:
        """Yield, about every `seconds`, a row for each channel with its triggers and its samples so far."""
        widths, totals = packets.HOUSEKEEPING, np.zeros((channels, 3), np.int64)
        names, moved = ("triggers", "live", "lost"), time.monotonic()
        moduli = np.array([1 << min(widths[name], registers.DATA_BITS) for name in names])
        while True:
            due, before = time.monotonic() + seconds, totals.copy()
            while time.monotonic() < due:  # Telemetry is read only between replies.
                self.read("idle")
            for channel in range(channels):
                self.write("channel", channel)
                totals[channel] += ([self.read(name) for name in names] - totals[channel]) % moduli
            samples = (totals - before)[:, 1:].sum(axis=1)
            moved = self._last_moved(bool(samples.all()), moved, int(samples.argmin()))
            yield np.column_stack([totals[:, 0], totals[:, 1:].sum(axis=1)])

    def finish(self, channels: int) -> None:
        """Stop the input, close each channel's last window with a break, and gather the events and the counters."""
        self.ask(Command.INPUT, link.Input.BUILT_IN)
        self.drain()
        self.write("use_adc", 0)
        for slot in range(channels):
            self.stream(slot, Block(np.zeros(1, int), np.ones(1, bool)))
        self._report()

    def _report(self) -> None:
        self.drain()
        self.write("send_housekeeping", 1)
        self.drain()

    def drain(self) -> None:
        """Wait until the board has sent all that it can."""
        deadline = time.monotonic() + 6 * PATIENCE
        while not self.read("idle"):
            if time.monotonic() > deadline:
                raise self._error("the board does not finish")
            self.write("flush", 1)

    def collect(self, recordings: Sequence[Recording]) -> list[Table]:
        """Return each recording's events, once the board's housekeeping counters confirm that nothing is missing."""
        self._report()
        received = Packets()
        received.read(bytes(self.telemetry))
        words, counters = received.words, {row["channel"]: row for row in received.housekeeping}
        events = []
        for slot, recording in enumerate(recordings):
            own, counts = words.get(slot, np.zeros(0, extended(WORDS, self.parameters.extras))), counters.get(slot)
            if counts is None or (counts["live"], counts["triggers"]) != (len(recording) + 1, len(own)):
                raise self._error(f"the board's counts for {recording.name} do not match what was sent and received")
            events.append(words_to_events(own, recording, self.parameters))
        return events

    def replay(self, channels: Sequence[tuple[Recording, ChannelCalibration]], advance: Advance | None) -> list[Table]:
        """Load the calibrations, send the recordings, and collect their events."""
        self.load([calibration for _, calibration in channels])
        for blocks in zip_longest(*(feed(*channel, advance) for channel in channels)):
            for slot, block in enumerate(blocks):
                if block is not None:
                    self.stream(slot, block)
        return self.collect([recording for recording, _ in channels])
