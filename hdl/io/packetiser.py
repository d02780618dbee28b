"""Events and counters as CCSDS space packets. `model.spec.packets` has the layout."""

from collections.abc import Mapping

from amaranth.hdl import Array, Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data, stream
from amaranth.lib.crc import catalog
from amaranth.lib.wiring import In, Out

from ...model.spec import flight, packets
from ...model.spec.events import FRACTIONS
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, delayed, one_of, overflows, wire
from ..lib.block import Block, sink, source, taken
from ..lib.fifo import Fifo
from ..lib.payloads import BODY, Payloads
from ..lib.pipeline import fields
from ..lib.steps import insist

_TIME_BYTES = packets.size(flight.PREFIX)


class Packetiser(Block):
    """Sends `events` and housekeeping counters as packets on `bytes`: events a byte a cycle, and all else at half that.

    An event packet closes when it is full, when an event is too far in time from its first, after `timeout` cycles, or
    on `flush`. An event takes a cycle for each of its bytes. `events` stalls once about two full packets wait.

    A round of housekeeping, one packet a channel, starts on `report` and every `period` cycles. Its packets take turns
    with event packets. `counts` must follow `channel` within 20 cycles.

    In a flight core it sends only each packet's body, and housekeeping ends in the channel's `checksum`. `backlog`
    then says that a packet is waiting.
    """

    events: stream.Interface
    bytes: stream.Interface
    apid: Signal
    first_channel: Signal
    timeout: Signal
    period: Signal
    flush: Signal
    report: Signal
    channel: Signal
    counts: data.View
    upsets: data.View
    idle: Signal
    checksum: Signal
    backlog: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads, self._event = Payloads(parameters), packets.event_part(parameters.extras)
        self._full = _TIME_BYTES + packets.MOST_EVENTS * packets.size(self._event)
        """The bytes in a full packet's body, which starts with its time."""
        ports = {
            "events": sink(payloads.event),
            "bytes": source(BODY if parameters.flight else data.StructLayout({"data": 8, "last": 1})),
            "apid": In(11),
            "first_channel": In(12),
            "timeout": In(32),
            "period": In(32),
            "flush": In(1),
            "report": In(1),
            "channel": Out(payloads.channel),
            "counts": In(payloads.counts),
            "upsets": In(payloads.upsets),
            "idle": Out(1),
        }
        ports |= {"checksum": In(flight.CHECKSUM["checksum"]), "backlog": Out(1)} if parameters.flight else {}
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        p, most_bytes = self.parameters, 2 * packets.MOST_EVENTS * packets.size(self._event)
        m.submodules.records = records = Fifo(p, data.StructLayout({"byte": 8}), most_bytes)
        m.submodules.closed = closed = Fifo(p, data.StructLayout({"size": range(self._full + 1)}), 16)
        gathering, sending = self._gather(m, records, closed), self._send(m, platform, records, closed)
        m.d.comb += self.idle.eq(~gathering & ~sending & closed.empty)
        if self.parameters.flight:
            m.d.sync += self.backlog.eq(sending | ~closed.empty)
        insist(m, platform, "rest", ~self.idle | records.empty)
        return m

    def _gather(self, m: Module, records: Fifo, closed: Fifo) -> Value:
        """Put each event packet's body into `records`, and then its size into `closed`. Returns whether one is open."""
        event, fraction = self.events.payload, FRACTIONS["arrival"]
        time = data_reg(self.parameters.time_bits, "time")
        offset = data_reg(signed(len(event.arrival)), "offset")
        own = {"time": time, "offset": offset, "channel": self.first_channel + event.channel}
        record = _bytes_of(flight.PREFIX | self._event, fields(event) | own)
        place = data_reg(len(record), "record_place")  # It has a bit for each byte.
        size = Signal(range(self._full + 1), name="size")
        is_open = wire(m, size.any(), "is_open")
        waited = data_reg(len(self.timeout), "waited")
        due = Signal(name="due")
        m.d.comb += records.i.payload.byte.eq(one_of(zip(place, record, strict=True)))
        m.d.comb += closed.i.payload.size.eq(size)
        m.d.sync += waited.eq(waited + 1)
        with m.If(self.flush | (waited >= self.timeout)):
            m.d.sync += due.eq(1)
        with m.If(~is_open):
            m.d.sync += waited.eq(0)
            m.d.sync += due.eq(0)
        with m.FSM(name="gather"):
            with m.State("wait"):
                m.d.sync += place.eq(0)
                m.d.sync += place[0].eq(~is_open)
                m.d.sync += place[_TIME_BYTES].eq(is_open)
                with m.If(~is_open):
                    m.d.sync += time.eq(event.arrival[fraction:])
                with m.If(due | (size == self._full)):
                    m.next = "close"
                with m.Elif(self.events.valid):
                    m.next = "subtract"
            with m.State("subtract"):
                m.d.sync += offset.eq(event.arrival - time.shift_left(fraction))
                m.next = "check"
            with m.State("check"):
                with m.If(overflows(offset, -packets.EVENT["offset"])):
                    m.next = "close"
                with m.Else():
                    m.next = "store"
            with m.State("store"), m.If(records.i.ready):
                m.d.comb += records.i.valid.eq(1)
                m.d.sync += place.eq(place.shift_left(1))
                m.d.sync += size.eq(size + 1)
                with m.If(place[-1]):
                    m.d.comb += self.events.ready.eq(1)
                    m.next = "wait"
            with m.State("close"):
                m.d.comb += closed.i.valid.eq(1)
                with m.If(closed.i.ready):
                    m.d.sync += size.eq(0)
                    m.d.sync += due.eq(0)
                    m.next = "wait"
        return is_open

    def _rounds(self, m: Module, counted: Value) -> tuple[Value, Value]:
        """Go through the channels, one each time that it is `counted`. Returns whether a round is asked for, and on."""
        since_round = Signal(len(self.period), name="since_round")
        asked = Signal(name="asked")
        reporting = Signal(name="reporting")
        m.d.sync += since_round.eq(since_round + 1)
        with m.If(asked & ~reporting):
            m.d.sync += asked.eq(0)
            m.d.sync += reporting.eq(1)
        with m.If(since_round >= self.period):
            m.d.sync += since_round.eq(1)
        with m.If(self.report | (self.period.any() & (since_round >= self.period))):
            m.d.sync += asked.eq(1)
        with m.If(counted):
            m.d.sync += self.channel.eq(self.channel + 1)
            with m.If(self.channel == self.parameters.channels - 1):
                m.d.sync += self.channel.eq(0)
                m.d.sync += reporting.eq(0)
        return asked, reporting

    def _housekeeping(self, m: Module, starting: Value, counted: Value) -> list[Value]:
        """Return the bytes of a body of housekeeping. Its time is of `starting`, and its counts of being `counted`."""
        cycle = Signal(packets.HEADER["time"], name="cycle")
        m.d.sync += cycle.eq(cycle + 1)
        with m.If(starting):
            time = delayed(m, cycle, "start_cycle")
        given = fields(self.counts) | {"channel": self.first_channel + self.channel}
        given |= fields(self.upsets) if self.parameters.harden else {}
        given |= {"checksum": self.checksum} if self.parameters.flight else {}
        with m.If(counted):
            held = {name: delayed(m, value, f"held_{name}") for name, value in given.items()}
        part = flight.PREFIX | packets.HOUSEKEEPING | (flight.CHECKSUM if self.parameters.flight else {})
        return _bytes_of(part, dict.fromkeys(packets.UPSET_COUNTS, 0) | held | {"time": time})

    def _header(self, m: Module, is_housekeeping: Value, kind: Value, size: Value, sent: Value) -> list[Value]:
        """Return the bytes that come before a body of that `size`. Once they are `sent`, the sequence count goes up."""
        # Housekeeping has its own APID and sequence count.
        counts = Array(Signal(packets.HEADER["sequence_count"], name=f"sequence_{n}") for n in range(2))
        count = wire(m, Value.cast(counts[is_housekeeping]), "sequence_count")
        with m.If(sent):
            m.d.sync += counts[is_housekeeping].eq(count + 1)
        own = {
            "apid": delayed(m, self.apid + is_housekeeping, "own_apid"),
            "sequence_count": count,
            "data_length": delayed(m, size + packets.data_length(-_TIME_BYTES), "data_length"),
            "kind": kind,
            "time": 0,
        }
        return _bytes_of(packets.HEADER, packets.FIXED | own)[:-_TIME_BYTES]

    def _crc(self, m: Module, starting: Value) -> Value:
        """Return the CRC of the bytes that were sent since `starting`."""
        m.submodules.crc = crc = catalog.CRC16_IBM_3740(data_width=8).create()
        m.d.comb += [
            crc.start.eq(starting),
            crc.valid.eq(taken(self.bytes)),
            crc.data.eq(self.bytes.payload.data),
        ]
        return crc.crc

    def _send(self, m: Module, platform: object, records: Fifo, closed: Fifo) -> Value:
        """Send the closed packets and the housekeeping. Returns whether it is busy."""
        out, is_bare = self.bytes, self.parameters.flight
        starting = Signal(name="starting")
        counted = Signal(name="counted")
        headed = Signal(name="headed")
        is_housekeeping = Signal(name="is_housekeeping")
        unsent = data_reg(len(closed.o.payload.size), "unsent")  # Bytes of the body.
        kind = Mux(is_housekeeping, packets.HOUSEKEEPING_KIND, packets.event_kind(self.parameters.extras))
        asked, reporting = self._rounds(m, counted)
        header = [] if is_bare else self._header(m, is_housekeeping, kind, unsent, headed)
        housekeeping = self._housekeeping(m, starting, counted)
        # Choosing among so many bytes takes a cycle, so one is sent only when none is on offer.
        place = data_reg(len(header + housekeeping), "place")
        chosen = delayed(m, one_of(zip(place, header + housekeeping, strict=True)), "chosen")
        with m.If(out.ready):
            m.d.sync += out.valid.eq(0)

        def send(byte: Value, last: Value | int = 0) -> None:
            m.d.sync += [
                out.valid.eq(1),
                out.payload.data.eq(byte),
                out.payload.last.eq(last),
                place.eq(place.shift_left(1)),
            ]

        def send_of_body(byte: Value) -> None:
            send(byte, last=is_bare & (unsent == 1))
            m.d.sync += unsent.eq(unsent - 1)
            with m.If(unsent == 1):
                m.next = "wait" if is_bare else "CRC"

        def start_body() -> None:
            with m.If(is_housekeeping):
                m.next = "housekeeping"
            with m.Else():
                m.next = "events"

        crc = None if is_bare else self._crc(m, starting)
        with m.FSM(name="send") as fsm:
            with m.State("wait"), m.If(~out.valid):
                m.d.comb += starting.eq(1)
                m.d.sync += place.eq(1)
                with m.If(closed.o.valid & (is_housekeeping | ~reporting)):
                    m.d.comb += closed.o.ready.eq(1)
                    m.d.sync += is_housekeeping.eq(0)
                    m.d.sync += unsent.eq(closed.o.payload.size)
                    m.next = "prepare"
                with m.Elif(reporting):
                    m.d.sync += is_housekeeping.eq(1)
                    m.d.sync += unsent.eq(len(housekeeping))
                    m.next = "prepare"
            with m.State("prepare"):
                if is_bare:
                    m.d.sync += out.payload.kind.eq(kind)
                    m.d.sync += out.payload.length.eq(unsent)
                    start_body()
                else:
                    m.next = "choose"
            with m.State("events"):
                m.d.comb += records.o.ready.eq(~out.valid | out.ready)
                with m.If(taken(records.o)):
                    send_of_body(records.o.payload.byte)
            with m.State("housekeeping"), m.If(~out.valid):
                m.d.comb += counted.eq(place[len(header) + _TIME_BYTES - 1])
                send_of_body(chosen)
            if crc is not None:
                with m.State("choose"):
                    m.next = "header"
                with m.State("header"), m.If(~out.valid):
                    send(chosen)
                    with m.If(place[len(header) - 1]):
                        m.d.comb += headed.eq(1)
                        start_body()
                with m.State("CRC"), m.If(~out.valid):
                    send(crc[8:])
                    m.next = "rest of CRC"
                # A CRC that has taken in its own first byte has its second in that place.
                with m.State("rest of CRC"), m.If(~out.valid):
                    send(crc[8:], last=1)
                    m.next = "wait"
        insist(m, platform, "records", ~(fsm.ongoing("events") & records.empty))
        return ~starting | asked | reporting


def _bytes_of(part: Mapping[str, int], values: Mapping[str, Value | int]) -> list[Value]:
    """Return the bytes of one part of a packet, in the order in which they are sent."""
    padded = [Cat(Value.cast(values[name]), Const(0, abs(bits)))[: abs(bits)] for name, bits in part.items()]
    joined = Cat(*reversed(padded))
    return [joined[low : low + 8] for low in reversed(range(0, len(joined), 8))]
