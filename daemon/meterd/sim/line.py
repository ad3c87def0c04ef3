"""A simulated RS485 line: a request and its time in, what comes back and when out. No I/O, no clock."""

import math
from typing import NamedTuple

from meterd.config.site import Access, Bus
from meterd.modbus.framing import TCP
from meterd.modbus.pdu import EXCEPTION_FLAG
from meterd.sim.faults import Faults
from meterd.sim.meter import SimMeter
from meterd.sim.values import Values

_DEAF_FOR = 0.2


class Burst(NamedTuple):
    """Byte n has arrived at `start + (n + 1) * char_time`."""

    start: float
    data: bytes
    char_time: float


class SimLine:
    def __init__(
        self, bus: Bus, faults: Faults | None = None, values: Values | None = None, response_delay: float = 0.005
    ) -> None:
        self.bus, self.faults, self.response_delay = bus, faults or Faults(), response_delay
        self.meters = {meter.address: SimMeter(meter, values) for meter in bus.meters}
        self.last_byte_at = -math.inf  # whoever carries the bursts keeps this up to date
        self.requests = self.cut_silences = 0
        self.ignores_early_requests = True
        self._asked_at: dict[int, float] = {}
        self._last_gap = 0.0

    def request(self, wire: bytes, at: float, baud: int | None = None) -> list[Burst]:
        """`at` is when its first byte began; a meter set to another `baud` hears nothing."""
        framing = self.bus.port.framing
        frame = framing.unwrap(wire)
        meter = self.meters.get(frame.address) if frame else None
        access = meter.meter.access if meter else Access(None if framing is TCP else self.bus.serial)
        faults = self.faults.striking(meter.meter.name if meter else None)
        quiet, end = at - self.last_byte_at + 1e-9, at + len(wire) * access.char_time
        self.requests += 1
        self.cut_silences += quiet < max(access.gap, self._last_gap)
        self.last_byte_at, self._last_gap = end, access.gap
        bursts = [Burst(at, wire, access.char_time)] if "echo" in faults else []
        if frame is None or meter is None or (baud and access.serial and baud != access.serial.baud):
            return bursts
        since_asked, self._asked_at[frame.address] = at - self._asked_at.get(frame.address, -math.inf), at
        too_soon = quiet < access.gap or since_asked < max(access.spacing, _DEAF_FOR * ("deaf" in faults))
        asleep = since_asked > (meter.meter.keys.sleeps_after or math.inf)
        if (too_soon and self.ignores_early_requests) or asleep or "dead" in faults:
            return bursts
        transaction = int.from_bytes(wire[:2])
        reply = self._damage(frame.address, meter.answer(frame.pdu, faults), transaction, faults)
        return bursts + self._timed(reply, end + self.response_delay, access, faults)

    def _damage(self, address: int, pdu: bytes, transaction: int, faults: set[str]) -> bytes:
        random = self.faults.random
        if "wrong-address" in faults:
            address = next(other for other in range(247, 0, -1) if other not in self.meters)
        if "wrong-function" in faults:
            pdu = bytes([pdu[0] ^ 7]) + pdu[1:]
        if "wrong-length" in faults and not pdu[0] & EXCEPTION_FLAG and pdu[1] < 250:
            pdu = bytes([pdu[0], pdu[1] + 2]) + pdu[2:] + b"\x12\x34"
        wire = bytearray(self.bus.port.framing.wrap(address, pdu, transaction))
        if "swapped-crc" in faults:
            wire[-2:] = wire[:-3:-1]
        if "crc" in faults:
            wire[random.randrange(len(wire))] ^= 1 << random.randrange(8)
        if "truncated" in faults:
            del wire[random.randrange(1, len(wire)) :]
        if "junk" in faults:
            before, after = (bytes(random.choices(b"\x00\x00\xff\xfe", k=random.randrange(3))) for _ in range(2))
            wire = bytearray((before or b"\0" * (not after)) + wire + after)
        return bytes(wire)

    def _timed(self, reply: bytes, start: float, access: Access, faults: set[str]) -> list[Burst]:
        random, char_time = self.faults.random, access.char_time
        if "late" in faults:
            start += access.timeout * random.uniform(1.1, 3.5) - self.response_delay
        if "twin" in faults:
            return [Burst(start, reply, char_time), Burst(start + (len(reply) + 4) * char_time, reply, char_time)]
        if "pieces" not in faults or len(reply) < 2:
            return [Burst(start, reply, char_time)]
        cut = random.randrange(1, len(reply))
        resume = start + cut * char_time + random.uniform(0.016, 0.04)
        return [Burst(start, reply[:cut], char_time), Burst(resume, reply[cut:], char_time)]
